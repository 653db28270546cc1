//! Where a server is, and how to log in to it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use crate::base::{Error, Password, Result};

/// Text that must never be printed.
#[derive(Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

/// The modes of the `mysql` client's `--ssl-mode`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TlsMode {
    Disabled,
    /// Encrypted if the server can, without verification.
    #[default]
    Preferred,
    Required,
    VerifyCa,
    VerifyIdentity,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TlsSettings {
    /// `verify-identity` when there is a `ca_file`, and `preferred` otherwise.
    pub mode: Option<TlsMode>,
    pub ca_file: Option<PathBuf>,
    /// A PKCS #12 file with fkrelay's own certificate and key.
    pub identity_file: Option<PathBuf>,
    pub identity_password: Option<Secret>,
}

impl TlsSettings {
    pub fn mode(&self) -> TlsMode {
        self.mode.unwrap_or(if self.ca_file.is_some() { TlsMode::VerifyIdentity } else { TlsMode::Preferred })
    }
}

#[derive(Clone, Debug)]
pub struct Endpoint {
    /// The path of a Unix socket, if it begins with a slash.
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: Password,
    pub tls: TlsSettings,
    /// How long a server may take to accept a connection, or stay silent when it must answer.
    pub timeout: Duration,
}

impl Endpoint {
    /// Reads `mysql://user:password@host:port`. Errors never quote the URL: it holds a password.
    ///
    /// The last `@` ends the password, so `@`, `#`, `/` and `:` need no escape in it.
    pub fn parse(url: &str) -> Result<Self> {
        let malformed = |what: &str| {
            Error::config(format!("the source URL {what}")).remedy("write it as mysql://user:password@host:3306")
        };
        let rest = ["mysql://", "mariadb://"]
            .iter()
            .find_map(|scheme| url.trim().strip_prefix(scheme))
            .ok_or_else(|| malformed("does not begin with mysql://"))?;
        let (login, address) = rest.rsplit_once('@').ok_or_else(|| malformed("names no user"))?;
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let address = address.trim_end_matches('/');
        if address.contains(['/', '?']) {
            return Err(malformed("has a database or options after the host, but fkrelay follows the whole server"));
        }
        let (host, port) = split_address(address).ok_or_else(|| malformed("has no valid host and port"))?;
        let decode = |text: &str| percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), String::from);
        Ok(Self {
            host: Some(decode(&host)).filter(|path| path.starts_with('/')).unwrap_or(host),
            port,
            user: decode(user),
            password: Password::new(&decode(password), None),
            tls: TlsSettings::default(),
            timeout: Duration::from_secs(30),
        })
    }

    pub(crate) fn has_address_of(&self, other: &Self) -> bool {
        (&self.host, self.port) == (&other.host, other.port)
    }

    /// The same login at another `host:port`.
    pub fn at(&self, address: &str) -> Result<Self> {
        let (host, port) = split_address(address)
            .filter(|_| !address.contains(['@', '/']))
            .ok_or_else(|| Error::config("a failover address is not of the form host:port"))?;
        Ok(Self { host, port, ..self.clone() })
    }
}

fn split_address(address: &str) -> Option<(String, u16)> {
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if !address.ends_with(']') => (host, port.parse().ok()?),
        _ => (address, 3306),
    };
    let host = host.trim_start_matches('[').trim_end_matches(']');
    (!host.is_empty()).then(|| (host.to_owned(), port))
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}:{}", self.user, self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_keep_their_punctuation() {
        for (written, meant) in [("p@ss#1", "p@ss#1"), ("100%", "100%"), ("a%40b%25", "a@b%"), ("a:/?b", "a:/?b")] {
            let endpoint = Endpoint::parse(&format!("mysql://me:{written}@[::1]:3307")).unwrap();
            assert_eq!(
                (endpoint.password.text().as_str(), endpoint.host.as_str(), endpoint.port),
                (meant, "::1", 3307)
            );
        }
    }

    #[test]
    fn errors_never_quote_the_url() {
        for url in ["me:hunter2@host", "mysql://me:hunter2", "mysql://me:hunter2@host:x", "mysql://me:hunter2@h/db"] {
            assert!(!Endpoint::parse(url).unwrap_err().to_string().contains("hunter2"));
        }
    }
}
