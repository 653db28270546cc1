//! The packets of a login.

use std::ops::Range;

use mysql_common::constants::{CapabilityFlags as Flags, MariadbCapabilities};

use super::{terminated, until_zero};
use crate::base::{Error, Result};
use crate::binlog::Bytes;

/// The capabilities that do not change how packets are framed or where a response ends. From
/// `CLIENT_DEPRECATE_EOF` up, most do.
const FOLLOWED: u32 = (Flags::CLIENT_DEPRECATE_EOF.bits() - 1) & !Flags::CLIENT_COMPRESS.bits() & !TLS;
const FOLLOWED_MARIADB: u32 = MariadbCapabilities::MARIADB_CLIENT_STMT_BULK_OPERATIONS.bits()
    | MariadbCapabilities::MARIADB_CLIENT_EXTENDED_METADATA.bits();
const TLS: u32 = Flags::CLIENT_SSL.bits();
const NONCE_BYTES: usize = 20;

fn followed(capabilities: u32, tls: bool) -> u32 {
    capabilities & FOLLOWED | if tls { TLS } else { 0 }
}

/// The server's first packet.
pub struct Greeting<'a> {
    payload: &'a [u8],
    /// Where the lower half of the capabilities is.
    capabilities_at: usize,
    capabilities: u32,
    mariadb_capabilities: u32,
    pub connection_id: u32,
    pub nonce: Vec<u8>,
}

impl<'a> Greeting<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self> {
        let mut bytes = Bytes(payload);
        if bytes.u8()? != 10 {
            return Err(Error::unreadable("the source does not speak version 10 of the protocol"));
        }
        terminated(&mut bytes)?;
        let (connection_id, nonce_start, _) = (bytes.u32()?, bytes.take(8)?, bytes.u8()?);
        let capabilities_at = payload.len() - bytes.0.len();
        let (low, _, high, _) = (bytes.u16()?, bytes.take(3)?, bytes.u16()?, bytes.take(7)?);
        let mariadb_capabilities = bytes.u32()?;
        let nonce = [nonce_start, bytes.take(NONCE_BYTES - 8)?].concat();
        let capabilities = u32::from(high) << 16 | u32::from(low);
        Ok(Self { payload, capabilities_at, capabilities, mariadb_capabilities, connection_id, nonce })
    }

    pub fn offers_tls(&self) -> bool {
        self.capabilities & TLS != 0
    }

    /// The same greeting, offering only what fkrelay can follow. Compression is between it and the client alone.
    pub fn for_client(&self, tls: bool) -> Vec<u8> {
        let capabilities = (followed(self.capabilities, tls) | Flags::CLIENT_COMPRESS.bits()).to_le_bytes();
        let mut out = self.payload.to_vec();
        let fields = &mut out[self.capabilities_at..];
        fields[..2].copy_from_slice(&capabilities[..2]);
        fields[5..7].copy_from_slice(&capabilities[2..]);
        fields[14..18].copy_from_slice(&(self.mariadb_capabilities & FOLLOWED_MARIADB).to_le_bytes());
        out
    }
}

/// The fixed start of a client's first packet. Alone, it is a request for TLS.
#[derive(Clone, Copy)]
pub struct Hello {
    capabilities: u32,
    max_packet: u32,
    collation: u8,
    mariadb_capabilities: u32,
}

impl Hello {
    pub const BYTES: usize = 32;

    pub fn parse(payload: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(payload);
        let (capabilities, max_packet, collation, _) = (bytes.u32()?, bytes.u32()?, bytes.u8()?, bytes.take(19)?);
        let hello = Self { capabilities, max_packet, collation, mariadb_capabilities: bytes.u32()? };
        if !hello.has(Flags::CLIENT_PROTOCOL_41) {
            return Err(Error::unreadable("the client's protocol is older than 4.1"));
        }
        Ok(hello)
    }

    /// A whole first packet for `user`, with no password.
    pub fn passwordless(user: &str) -> Vec<u8> {
        const UTF8MB4: u8 = 45;
        let flags = Flags::CLIENT_PROTOCOL_41 | Flags::CLIENT_SECURE_CONNECTION | Flags::CLIENT_PLUGIN_AUTH;
        let hello = Self { capabilities: flags.bits(), max_packet: 0, collation: UTF8MB4, mariadb_capabilities: 0 };
        [&hello.for_source(false), user.as_bytes(), b"\0\0mysql_native_password\0"].concat()
    }

    pub fn wants_tls(self) -> bool {
        self.has(Flags::CLIENT_SSL)
    }

    pub fn wants_compression(self) -> bool {
        self.has(Flags::CLIENT_COMPRESS)
    }

    pub fn for_source(self, tls: bool) -> Vec<u8> {
        [
            &followed(self.capabilities, tls).to_le_bytes()[..],
            &self.max_packet.to_le_bytes(),
            &[self.collation],
            &[0; 19],
            &(self.mariadb_capabilities & FOLLOWED_MARIADB).to_le_bytes(),
        ]
        .concat()
    }

    fn has(self, flag: Flags) -> bool {
        self.capabilities & flag.bits() != 0
    }
}

/// Who a client says it is: what follows the [`Hello`], or the code of `COM_CHANGE_USER`.
pub struct Credentials<'a> {
    pub bytes: &'a [u8],
    pub user: &'a [u8],
    /// The first answer of the client's plugin, with its length.
    proof: Range<usize>,
    plugin: Range<usize>,
}

impl<'a> Credentials<'a> {
    pub fn at_login(hello: Hello, bytes: &'a [u8]) -> Result<Self> {
        let is_packed = hello.has(Flags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA);
        Self::parse(hello, bytes, is_packed, |rest| {
            if hello.has(Flags::CLIENT_CONNECT_WITH_DB) && !rest.is_empty() {
                terminated(rest)?;
            }
            Ok(())
        })
    }

    pub fn at_change(hello: Hello, bytes: &'a [u8]) -> Result<Self> {
        Self::parse(hello, bytes, false, |rest| {
            terminated(rest)?;
            let collation_bytes = rest.0.len().min(2);
            rest.take(collation_bytes).map(drop)
        })
    }

    fn parse(
        hello: Hello,
        bytes: &'a [u8],
        is_packed: bool,
        skip_to_plugin: impl FnOnce(&mut Bytes<'a>) -> Result<()>,
    ) -> Result<Self> {
        let mut rest = Bytes(bytes);
        let user = terminated(&mut rest)?;
        if is_packed {
            rest.packed_bytes()?;
        } else if hello.has(Flags::CLIENT_SECURE_CONNECTION) {
            rest.prefixed(1)?;
        } else {
            terminated(&mut rest)?;
        }
        let proof = user.len() + 1..bytes.len() - rest.0.len();
        skip_to_plugin(&mut rest)?;
        let start = bytes.len() - rest.0.len();
        let length = if hello.has(Flags::CLIENT_PLUGIN_AUTH) { until_zero(rest.0).len() } else { 0 };
        Ok(Self { bytes, user, proof, plugin: start..start + length })
    }

    pub fn plugin(&self) -> &'a [u8] {
        &self.bytes[self.plugin.clone()]
    }

    /// The credentials without the proof, and naming a plugin that no account has, so that the source asks again.
    pub fn withheld(&self) -> Vec<u8> {
        let between = &self.bytes[self.proof.end..self.plugin.start];
        [&self.bytes[..self.proof.start], &[0], between, b"withheld", &self.bytes[self.plugin.end..]].concat()
    }
}

/// The server's request to go on with another plugin.
pub struct AuthSwitch<'a> {
    pub plugin: &'a [u8],
    pub nonce: &'a [u8],
}

impl<'a> AuthSwitch<'a> {
    /// `None` for any other packet.
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let mut bytes = Bytes(payload.strip_prefix(&[super::EOF])?);
        let plugin = terminated(&mut bytes).ok()?;
        Some(Self { plugin, nonce: bytes.0.get(..NONCE_BYTES).unwrap_or(bytes.0) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_withheld_proof_leaves_the_rest() {
        let hello = Hello::parse(&Hello::passwordless("x")).unwrap();
        let credentials = Credentials::at_change(hello, b"ann\0\x03pw\0app\0\x2d\0sha256_password\0attrs").unwrap();
        assert_eq!((credentials.user, credentials.plugin()), (&b"ann"[..], &b"sha256_password"[..]));
        assert_eq!(credentials.withheld(), b"ann\0\0app\0\x2d\0withheld\0attrs");
    }

    #[test]
    fn compression_is_never_asked_of_the_source() {
        let asked = Hello::parse(&[0xff; Hello::BYTES]).unwrap().for_source(false);
        let hello = Hello::parse(&asked).unwrap();
        assert!(!hello.has(Flags::CLIENT_COMPRESS | Flags::CLIENT_ZSTD_COMPRESSION_ALGORITHM | Flags::CLIENT_SSL));
        assert!(hello.has(Flags::CLIENT_MULTI_RESULTS));
    }
}
