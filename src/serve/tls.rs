//! TLS towards clients and towards the source.

use std::path::Path;

use native_tls::{Certificate, Identity};
use openssl::pkey::PKey;
use openssl::x509::X509;
use tokio_native_tls::{TlsAcceptor, TlsConnector};

use super::settings::ServerTls;
use crate::base::{Error, Result};
use crate::sql::{TlsMode, TlsSettings};

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|error| Error::config(format!("cannot read {}: {error}", path.display())))
}

fn unusable(path: &Path, what: &str) -> Error {
    Error::config(format!("{} does not hold {what}", path.display()))
}

/// `None` if no certificate is configured.
pub fn acceptor(settings: &ServerTls) -> Result<Option<TlsAcceptor>> {
    let (cert_file, key_file) = match (&settings.cert_file, &settings.key_file) {
        (Some(cert_file), Some(key_file)) => (cert_file, key_file),
        (None, None) if !settings.required => return Ok(None),
        _ => {
            return Err(Error::config("TLS for clients needs a certificate and its key")
                .remedy("set both serve.tls.cert_file and serve.tls.key_file"));
        }
    };
    let chain = read(cert_file)?;
    let public_key = X509::from_pem(&chain)
        .and_then(|certificate| certificate.public_key())
        .map_err(|_| unusable(cert_file, "a PEM certificate"))?;
    let key = PKey::private_key_from_pem_passphrase(&read(key_file)?, b"")
        .map_err(|_| unusable(key_file, "a PEM key without a passphrase"))?;
    if !public_key.public_eq(&key) {
        return Err(unusable(key_file, &format!("the key of {}", cert_file.display())));
    }
    // The servers write their keys as PKCS #1, which native-tls does not take.
    let key = key.private_key_to_pem_pkcs8().map_err(|error| Error::internal(error.to_string()))?;
    let acceptor = Identity::from_pkcs8(&chain, &key).and_then(native_tls::TlsAcceptor::new);
    acceptor.map(|acceptor| Some(acceptor.into())).map_err(|error| Error::config(format!("serve.tls: {error}")))
}

/// Verifies the source as fkrelay's own connections do. fkrelay's client certificate is one of its
/// credentials, so it is not shown on a client's behalf.
pub fn connector(settings: &TlsSettings) -> Result<TlsConnector> {
    let mut builder = native_tls::TlsConnector::builder();
    if let Some(path) = &settings.ca_file {
        let bytes = read(path)?;
        let roots =
            Certificate::from_der(&bytes).map(|root| vec![root]).or_else(|_| Certificate::stack_from_pem(&bytes));
        for root in roots.map_err(|_| unusable(path, "certificates"))? {
            builder.add_root_certificate(root);
        }
    }
    builder
        .disable_built_in_roots(settings.ca_file.is_some())
        .danger_accept_invalid_certs(matches!(settings.mode(), TlsMode::Preferred | TlsMode::Required))
        .danger_accept_invalid_hostnames(settings.mode() != TlsMode::VerifyIdentity);
    builder.build().map(Into::into).map_err(|error| Error::config(format!("source.tls: {error}")))
}
