//! The HTTP client for the services beside a broker.

use std::path::Path;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ureq::Agent;
use ureq::http::Uri;
use ureq::tls::{PemItem, RootCerts, TlsConfig, TlsProvider};

use crate::base::{Error, Result};
use crate::sql::Secret;

pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// `key` is the config's. The address is not quoted, since it may hold a password.
pub(super) fn check_url(key: &str, url: &str) -> Result<()> {
    let is_usable = |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none();
    if url.contains(['@', ',']) || !url.parse().is_ok_and(is_usable) {
        return Err(Error::config(format!("{key} is not one plain HTTP address"))
            .remedy("write it as https://host:port/path, and a login as the keys username and password"));
    }
    Ok(())
}

/// The value of an `Authorization` header.
pub(super) fn basic_login(name: &str, password: &str) -> Secret {
    Secret(format!("Basic {}", STANDARD.encode(format!("{name}:{password}"))))
}

/// Whether a later request may get another answer.
pub(super) fn is_passing(status: u16) -> bool {
    matches!(status, 408 | 429 | 500..)
}

pub(super) fn is_untrusted(error: &ureq::Error) -> bool {
    error.to_string().contains("certificate verify failed")
}

/// It trusts the certificates in `ca_file`, or else the system's.
pub(super) fn agent(ca_file: Option<&Path>) -> Result<Agent> {
    let mut roots = RootCerts::PlatformVerifier;
    if let Some(path) = ca_file {
        let wrong = |why: &str| Error::config(format!("{}: {why}", path.display()));
        let pem = std::fs::read(path).map_err(|error| wrong(&error.to_string()))?;
        let certificates = Vec::from_iter(ureq::tls::parse_pem(&pem).filter_map(|item| match item {
            Ok(PemItem::Certificate(certificate)) => Some(certificate),
            _ => None,
        }));
        if certificates.is_empty() {
            return Err(wrong("it holds no certificate in PEM"));
        }
        roots = RootCerts::new_with_certs(&certificates);
    }
    let tls = TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(roots).build();
    let config = Agent::config_builder().tls_config(tls).timeout_global(Some(TIMEOUT)).http_status_as_error(false);
    // The login goes to the address in the config and to no other.
    Ok(config.proxy(None).max_redirects(0).build().into())
}
