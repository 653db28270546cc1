//! Opening a session on a server.

use mysql_async::prelude::Queryable;
use mysql_async::{ClientIdentity, Conn, DriverError, OptsBuilder, SslOpts, Value};

use super::endpoint::{Endpoint, TlsMode};
use super::failure::describe_failure;
use crate::binlog::event::MAX_EVENT_BYTES;
use crate::error::Result;
use crate::flavor::ServerVersion;

/// Results come unconverted and in UTC, whatever the server's defaults are.
const SESSION: &str = "SET NAMES utf8mb4; SET character_set_results = binary, time_zone = '+00:00', sql_mode = '', \
    autocommit = 1, sql_select_limit = 18446744073709551615, sql_quote_show_create = 1, \
    net_write_timeout = 3600, wait_timeout = 604800";

pub(super) async fn connect(endpoint: &Endpoint) -> Result<(Conn, ServerVersion)> {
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
    let text_at = |column: usize| match row.as_ref().and_then(|row| row.as_ref(column)) {
        Some(Value::Bytes(bytes)) => String::from_utf8_lossy(bytes),
        _ => "".into(),
    };
    let text = format!("{} {}", text_at(0), text_at(1));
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
