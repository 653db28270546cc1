//! The driver's errors as fkrelay's.

use mysql_async::DriverError;

use crate::base::{Error, Kind, Setback};

const TLS_FAILED: &str = "TLS failed";

/// Whether the server's error says "not now", and not "never".
fn is_passing(code: u16, message: &str) -> bool {
    match code {
        // Out of connections, memory or threads, for all users or for this one.
        1040 | 1041 | 1135 | 1203 | 1226 => true,
        // Shutting down, in offline mode, or a Galera node that is not ready.
        1053 | 3032 | 1047 => true,
        // Network failures, and killed or idle connections.
        1152 | 1158..=1161 | 1317 | 1927 | 3169 | 4031 => true,
        // "Unknown error", which is how Aurora reports its restarts.
        1105 => message.contains("Please retry"),
        _ => false,
    }
}

/// Sorts the driver's errors into those worth a retry and the rest.
pub fn describe_failure(error: mysql_async::Error) -> Error {
    match error {
        mysql_async::Error::Server(error) => {
            let cause = format!("server error {}: {}", error.code, error.message);
            let passes = is_passing(error.code, &error.message);
            if passes { Error::passing(Setback::SourceAway, cause) } else { Error::new(Kind::Source, cause) }
                .with_server_code(error.code)
        }
        mysql_async::Error::Io(mysql_async::IoError::Tls(error)) => {
            let cause = format!("{TLS_FAILED}: {error}");
            let is_refusal = cause.contains("certificate") || cause.contains("PKCS");
            if is_refusal { Error::new(Kind::Source, cause) } else { Error::passing(Setback::SourceAway, cause) }
        }
        mysql_async::Error::Io(error) => Error::passing(Setback::SourceAway, error.to_string()),
        mysql_async::Error::Driver(DriverError::ConnectionClosed) => {
            Error::passing(Setback::SourceAway, "the connection closed")
        }
        mysql_async::Error::Driver(DriverError::UnknownAuthPlugin { name }) => {
            // MySQL names a plugin at random for a user that it does not know.
            let cause = format!("the account does not exist, or logs in by {name:.64}, which fkrelay does not support");
            Error::new(Kind::Source, cause)
                .remedy(
                    "check the user's name and host; if they are right, ALTER USER ... IDENTIFIED WITH caching_sha2_password BY '...' on MySQL 8 and later, and with \
                 mysql_native_password on others; MariaDB's ed25519 works too",
                )
        }
        other => Error::new(Kind::Source, other.to_string()),
    }
}

pub(super) fn is_of_tls(error: &Error) -> bool {
    error.cause().starts_with(TLS_FAILED)
}

/// Whether the account has as many connections as it may.
pub(super) fn is_out_of_connections(error: &Error) -> bool {
    matches!(error.server_code(), Some(1203 | 1226)) && error.cause().contains("max_user_connections")
}

/// For a statement on a table: whether the source could not reach another server that has its rows, as under FEDERATED.
pub fn is_of_remote_table(error: &Error) -> bool {
    matches!(error.server_code(), Some(1158..=1161 | 1296 | 1429..=1432))
        // MariaDB passes the other server's own code on.
        || (error.server_code().is_some() && error.cause().contains("Received error: "))
}

/// The source reports such a failure of its network as if it were of ours.
pub fn blame_remote_table(error: Error) -> Error {
    match error.server_code().filter(|_| is_of_remote_table(&error)) {
        Some(code) => Error::new(Kind::Source, error.cause())
            .with_server_code(code)
            .remedy("bring back the server that has the table's rows, or drop the table"),
        None => error,
    }
}
