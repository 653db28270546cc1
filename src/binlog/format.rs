//! The format description event that opens each file.

use super::bytes::Bytes;
use crate::base::{Error, Result, ServerVersion};

const VERSION_BYTES: usize = 50;
const CRC32: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FormatDescription {
    pub server_version: String,
    post_header_lengths: Vec<u8>,
}

impl FormatDescription {
    /// `body` ends with the checksum algorithm's byte.
    pub fn parse(body: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(body);
        let binlog_version = bytes.u16()?;
        let version = bytes.take(VERSION_BYTES)?.split(|&byte| byte == 0).next().unwrap_or_default();
        bytes.u32()?;
        let header_length = usize::from(bytes.u8()?);
        match bytes.0.split_last() {
            Some((_, lengths)) if binlog_version == 4 && header_length == super::event::HEADER_BYTES => Ok(Self {
                server_version: String::from_utf8_lossy(version).into_owned(),
                post_header_lengths: lengths.to_vec(),
            }),
            _ => Err(Error::unreadable(format!("binlog format {binlog_version} is not the known format 4"))),
        }
    }

    /// The creation time is left at zero: any other value tells replicas that the source restarted.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = 4_u16.to_le_bytes().to_vec();
        out.extend(self.server_version.bytes().take(VERSION_BYTES - 1));
        out.resize(2 + VERSION_BYTES + 4, 0);
        out.push(super::event::HEADER_BYTES as u8);
        out.extend_from_slice(&self.post_header_lengths);
        out.push(CRC32);
        out
    }

    pub fn version(&self) -> ServerVersion {
        ServerVersion::parse(&self.server_version)
    }
}
