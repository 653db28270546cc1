//! A blocking connection over `mysql_async`.

use std::panic::AssertUnwindSafe;
use std::str::FromStr;
use std::time::Duration;

use futures_util::FutureExt;
use mysql_async::prelude::Queryable;
use mysql_async::{ClientIdentity, Conn, DriverError, OptsBuilder, SslOpts, Value};
use tokio::runtime::Runtime;

use super::endpoint::{Endpoint, TlsMode};
use crate::binlog::event::MAX_EVENT_BYTES;
use crate::binlog::{GtidState, SourcePosition};
use crate::error::{Error, Kind, Result, Setback};
use crate::flavor::ServerVersion;
use crate::stop::Stop;

/// Results come unconverted and in UTC, whatever the server's defaults are.
const SESSION: &str = "SET NAMES utf8mb4; SET character_set_results = binary, time_zone = '+00:00', sql_mode = '', \
    autocommit = 1, sql_select_limit = 18446744073709551615, sql_quote_show_create = 1, \
    net_write_timeout = 3600, wait_timeout = 604800";

pub struct Connection {
    conn: Conn,
    runtime: Runtime,
    version: ServerVersion,
    stop: Stop,
}

/// One row of a text result. Text is in its column's own character set.
#[derive(Debug)]
pub struct Row(mysql_async::Row);

/// Where the server's binlog ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BinlogStatus {
    pub position: SourcePosition,
    /// MySQL's executed set. Empty on MariaDB.
    pub executed: GtidState,
}

impl Row {
    /// `None` for NULL.
    #[inline]
    pub fn bytes(&self, column: usize) -> Option<&[u8]> {
        match self.0.as_ref(column) {
            Some(Value::Bytes(bytes)) => Some(bytes),
            _ => None,
        }
    }

    /// The empty string for NULL.
    pub fn text(&self, column: usize) -> String {
        String::from_utf8_lossy(self.bytes(column).unwrap_or_default()).into_owned()
    }

    pub fn number<T: FromStr>(&self, column: usize) -> Result<T> {
        let text = self.text(column);
        text.parse().map_err(|_| Error::new(Kind::Source, format!("the server sent {text:?} where a number belongs")))
    }

    pub fn columns(&self) -> usize {
        self.0.len()
    }
}

impl Connection {
    pub fn open(endpoint: &Endpoint) -> Result<Self> {
        Self::open_until(endpoint, &Stop::default())
    }

    /// A connection whose calls end with `Kind::Stopped` once `stop` is requested.
    pub fn open_until(endpoint: &Endpoint, stop: &Stop) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| Error::internal(format!("cannot start a runtime: {error}")))?;
        let (conn, version) = block_on(&runtime, stop, async {
            tokio::time::timeout(endpoint.timeout, connect(endpoint))
                .await
                .unwrap_or_else(|_| Err(Error::passing(Setback::SourceAway, "no answer in time")))
        })
        .map_err(|error| {
            error
                .at(format!("cannot connect to {endpoint}"))
                .remedy("check that the server is running, and the address, user, password and TLS settings")
        })?;
        Ok(Self { conn, runtime, version, stop: stop.clone() })
    }

    pub fn version(&self) -> ServerVersion {
        self.version
    }

    pub fn id(&self) -> u32 {
        self.conn.id()
    }

    pub fn execute(&mut self, sql: &str) -> Result<()> {
        self.execute_bytes(sql.as_bytes())
    }

    /// For statements that are not UTF-8.
    pub fn execute_bytes(&mut self, sql: &[u8]) -> Result<()> {
        block_on(&self.runtime, &self.stop, async { self.conn.query_drop(sql).await.map_err(describe_failure) })
    }

    pub fn rows(&mut self, sql: &str) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        self.stream(sql, |row| {
            rows.push(row);
            Ok(())
        })?;
        Ok(rows)
    }

    /// The first row, which must exist.
    pub fn row(&mut self, sql: &str) -> Result<Row> {
        self.rows(sql)?.into_iter().next().ok_or_else(|| Error::new(Kind::Source, format!("`{sql}` returned no row")))
    }

    /// Hands over each row as it arrives. `visit` must not call into another connection.
    pub fn stream(&mut self, sql: &str, mut visit: impl FnMut(Row) -> Result<()>) -> Result<()> {
        block_on(&self.runtime, &self.stop, async {
            let mut result = self.conn.query_iter(sql).await.map_err(describe_failure)?;
            while let Some(row) = result.next().await.map_err(describe_failure)? {
                visit(Row(row))?;
            }
            result.drop_result().await.map_err(describe_failure)
        })
    }

    /// Whether the last statement left a transaction open.
    pub fn in_transaction(&self) -> bool {
        let in_transaction = mysql_async::consts::StatusFlags::SERVER_STATUS_IN_TRANS;
        self.conn.last_ok_packet().is_some_and(|ok| ok.status_flags().contains(in_transaction))
    }

    pub fn binlog_status(&mut self) -> Result<BinlogStatus> {
        let row = self.row(self.version.show_binlog_status())?;
        let executed = if self.version.is_mariadb() { GtidState::default() } else { GtidState::parse(&row.text(4))? };
        Ok(BinlogStatus { position: SourcePosition::new(&row.text(0), row.number(1)?), executed })
    }

    /// Each binlog file's end, oldest first.
    pub fn binlog_files(&mut self) -> Result<Vec<SourcePosition>> {
        self.rows("SHOW BINARY LOGS")?.iter().map(|row| Ok(SourcePosition::new(&row.text(0), row.number(1)?))).collect()
    }

    /// Says goodbye, so that the server does not count an aborted connection.
    pub fn close(self) {
        let Self { conn, runtime, .. } = self;
        let _ = runtime.block_on(async { tokio::time::timeout(Duration::from_secs(1), conn.disconnect()).await });
    }

    /// For the binlog dump, which takes the connection over.
    pub fn into_parts(self) -> (Conn, Runtime) {
        (self.conn, self.runtime)
    }
}

/// The driver panics on some malformed packets; here that becomes an error.
fn block_on<T>(runtime: &Runtime, stop: &Stop, work: impl Future<Output = Result<T>>) -> Result<T> {
    runtime.block_on(async {
        tokio::select! {
            biased;
            () = stop.requested() => Err(Error::stopped()),
            outcome = AssertUnwindSafe(work).catch_unwind() => {
                outcome.unwrap_or_else(|_| Err(Error::new(Kind::Source, "the server sent a malformed packet")))
            }
        }
    })
}

async fn connect(endpoint: &Endpoint) -> Result<(Conn, ServerVersion)> {
    let options = OptsBuilder::default()
        .ip_or_hostname(endpoint.host.as_str())
        .tcp_port(endpoint.port)
        .user(Some(&endpoint.user))
        .pass(Some(&endpoint.password.0).filter(|password| !password.is_empty()))
        .prefer_socket(false)
        .tcp_keepalive(Some(endpoint.timeout))
        .max_allowed_packet(Some(MAX_EVENT_BYTES))
        .wait_timeout(Some(604_800));
    let mut conn = match Conn::new(options.clone().ssl_opts(tls_options(endpoint))).await {
        Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer))
            if endpoint.tls.mode() == TlsMode::Preferred =>
        {
            Conn::new(options).await
        }
        other => other,
    }
    .map_err(describe_failure)?;
    conn.query_drop(SESSION).await.map_err(describe_failure)?;
    let row: Option<mysql_async::Row> =
        conn.query_first("SELECT VERSION(), @@version_comment").await.map_err(describe_failure)?;
    let text = row.map(Row).map(|row| format!("{} {}", row.text(0), row.text(1))).unwrap_or_default();
    Ok((conn, ServerVersion::parse(&text)))
}

fn tls_options(endpoint: &Endpoint) -> Option<SslOpts> {
    let tls = &endpoint.tls;
    let identity = tls.identity_file.clone().map(|file| {
        ClientIdentity::new(file.into()).with_password(tls.identity_password.clone().unwrap_or_default().0)
    });
    (tls.mode() != TlsMode::Disabled).then(|| {
        SslOpts::default()
            .with_root_certs(tls.ca_file.iter().map(|file| file.clone().into()).collect())
            .with_disable_built_in_roots(tls.ca_file.is_some())
            .with_client_identity(identity)
            .with_danger_accept_invalid_certs(matches!(tls.mode(), TlsMode::Preferred | TlsMode::Required))
            .with_danger_skip_domain_validation(tls.mode() != TlsMode::VerifyIdentity)
    })
}

/// Sorts the driver's errors into those worth a retry and the rest.
pub fn describe_failure(error: mysql_async::Error) -> Error {
    /// Too many connections, shutdown, network failures, and killed or idle connections.
    const TRANSIENT: &[u16] = &[1040, 1053, 1152, 1158, 1159, 1160, 1161, 1203, 1317, 1927, 3169, 4031];
    match error {
        mysql_async::Error::Server(error) => {
            let cause = format!("server error {}: {}", error.code, error.message);
            let passes = TRANSIENT.contains(&error.code);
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
