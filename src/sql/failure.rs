//! The driver's errors as fkrelay's.

use mysql_async::DriverError;

use crate::error::{Error, Kind, Setback};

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
            let cause = format!("TLS failed: {error}");
            let is_refusal = cause.contains("certificate") || cause.contains("PKCS");
            if is_refusal { Error::new(Kind::Source, cause) } else { Error::passing(Setback::SourceAway, cause) }
        }
        mysql_async::Error::Io(error) => Error::passing(Setback::SourceAway, error.to_string()),
        mysql_async::Error::Driver(DriverError::ConnectionClosed) => {
            Error::passing(Setback::SourceAway, "the connection closed")
        }
        other => Error::new(Kind::Source, other.to_string()),
    }
}
