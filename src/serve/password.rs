//! The RSA exchange of MySQL's two SHA-256 plugins, which use it on connections without TLS.

use openssl::error::ErrorStack;
use openssl::pkey::Private;
use openssl::rsa::{Padding, Rsa};

use super::protocol::{code, refusal};
use crate::base::{Error, Result};

/// The key that clients without TLS encrypt their password with, when the source expects it plain.
pub struct ExchangeKey {
    key: Rsa<Private>,
    pub public_pem: Vec<u8>,
}

impl ExchangeKey {
    pub fn generate() -> Result<Self> {
        let generated = Rsa::generate(2048).and_then(|key| Ok(Self { public_pem: key.public_key_to_pem()?, key }));
        generated.map_err(|error| Error::internal(format!("cannot make an RSA key: {error}")))
    }

    pub fn open(&self, sealed: &[u8], nonce: &[u8]) -> Result<Vec<u8>> {
        let mut masked = vec![0; self.key.size() as usize];
        let length = self.key.private_decrypt(sealed, &mut masked, Padding::PKCS1_OAEP).map_err(|_| {
            refusal(
                code::ACCESS_DENIED,
                "the password is not encrypted with this port's key: use TLS, or let the client ask for the public key",
            )
        })?;
        Ok(mask(&masked[..length], nonce))
    }
}

pub fn seal(password: &[u8], nonce: &[u8], public_pem: &[u8]) -> Result<Vec<u8>> {
    let encrypt = || -> Result<Vec<u8>, ErrorStack> {
        let key = Rsa::public_key_from_pem(public_pem)?;
        let mut sealed = vec![0; key.size() as usize];
        key.public_encrypt(&mask(password, nonce), &mut sealed, Padding::PKCS1_OAEP)?;
        Ok(sealed)
    };
    encrypt().map_err(|_| refusal(code::ACCESS_DENIED, "the password cannot be encrypted with the source's public key"))
}

fn mask(bytes: &[u8], nonce: &[u8]) -> Vec<u8> {
    bytes.iter().zip(nonce.iter().cycle()).map(|(byte, with)| byte ^ with).collect()
}
