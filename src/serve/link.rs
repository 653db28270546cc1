//! One connection, to a client or to the source, as a stream of packets.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::protocol::{code, refusal};
use crate::error::{Error, Kind, Result};

/// A packet of this length or more goes on in another frame.
const FULL_FRAME: usize = 0xff_ffff;
const BUFFER_BYTES: usize = 32 << 10;
const KEPT_BYTES: usize = 1 << 20;
/// Enough for the counts and flags that open any packet.
const HEAD_BYTES: usize = 24;
const KEEPALIVE: Duration = Duration::from_secs(60);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// Packets that are framed and not yet sent.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    sequence: u8,
}

impl Outbox {
    /// Adds one packet, made of `parts`.
    pub fn push(&mut self, parts: &[&[u8]]) {
        let mut left: usize = parts.iter().map(|part| part.len()).sum();
        self.bytes.reserve(left + 4 * (left / FULL_FRAME + 1));
        self.open_frame(left.min(FULL_FRAME));
        let mut room = FULL_FRAME;
        for mut part in parts.iter().copied() {
            while let Some((filling, rest)) = part.split_at_checked(room) {
                self.bytes.extend_from_slice(filling);
                left -= FULL_FRAME;
                self.open_frame(left.min(FULL_FRAME));
                (part, room) = (rest, FULL_FRAME);
            }
            self.bytes.extend_from_slice(part);
            room -= part.len();
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    fn open_frame(&mut self, length: usize) {
        self.bytes.extend_from_slice(&(length as u32 | u32::from(self.sequence) << 24).to_le_bytes());
        self.sequence = self.sequence.wrapping_add(1);
    }
}

/// The first bytes of a packet that was passed on.
#[derive(Default)]
pub struct Head {
    bytes: [u8; HEAD_BYTES],
    length: usize,
}

impl Head {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    fn extend(&mut self, more: &[u8]) {
        let taken = more.len().min(HEAD_BYTES - self.length);
        self.bytes[self.length..][..taken].copy_from_slice(&more[..taken]);
        self.length += taken;
    }
}

pub struct Link {
    stream: BufReader<Box<dyn Stream>>,
    pub outbox: Outbox,
    pub is_encrypted: bool,
    pub is_loopback: bool,
    /// How long the peer may take no data.
    pub write_timeout: Option<Duration>,
}

pub fn lost(cause: impl ToString) -> Error {
    Error::new(Kind::Connection, cause.to_string())
}

impl Link {
    pub fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        Ok(Self {
            is_loopback: socket.peer_addr()?.ip().to_canonical().is_loopback(),
            stream: BufReader::with_capacity(BUFFER_BYTES, Box::new(socket)),
            outbox: Outbox::default(),
            is_encrypted: false,
            write_timeout: None,
        })
    }

    /// Bytes that were read ahead go to the TLS layer, and so can never pass for encrypted ones.
    pub async fn encrypt<S: Stream + 'static, F: Future<Output = Result<S>>>(
        &mut self,
        handshake: impl FnOnce(Box<dyn Stream>) -> F,
    ) -> Result<()> {
        let plain = std::mem::replace(&mut self.stream, BufReader::new(Box::new(tokio::io::empty())));
        self.stream = BufReader::with_capacity(BUFFER_BYTES, Box::new(handshake(Box::new(plain)).await?));
        self.is_encrypted = true;
        Ok(())
    }

    /// Waits for the next byte without taking it. `None` once the connection is closed. Safe to cancel.
    pub async fn peek(&mut self) -> Option<u8> {
        self.stream.fill_buf().await.ok()?.first().copied()
    }

    /// Reads a frame's header, and returns the length of what follows.
    pub async fn read_length(&mut self) -> Result<usize> {
        let header = self.stream.read_u32_le().await.map_err(lost)?;
        self.outbox.sequence = ((header >> 24) as u8).wrapping_add(1);
        Ok(header as usize & FULL_FRAME)
    }

    /// Memory grows with what arrives, not with what is announced.
    pub async fn read_payload(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut payload = Vec::with_capacity(length.min(BUFFER_BYTES));
        (&mut self.stream).take(length as u64).read_to_end(&mut payload).await.map_err(lost)?;
        if payload.len() < length { Err(lost("the connection closed")) } else { Ok(payload) }
    }

    /// Reads a packet of one frame and at most `limit` bytes.
    pub async fn read(&mut self, limit: usize) -> Result<Vec<u8>> {
        let length = self.read_length().await?;
        if length > limit.min(FULL_FRAME - 1) {
            return Err(refusal(code::PACKET_TOO_LARGE, format!("a packet of {length} bytes is too large here")));
        }
        self.read_payload(length).await
    }

    pub async fn send(&mut self, payload: &[u8]) -> Result<()> {
        self.outbox.push(&[payload]);
        self.flush().await
    }

    /// Makes the next packet the first of a command.
    pub fn begin_command(&mut self) -> &mut Self {
        self.outbox.sequence = 0;
        self
    }

    pub async fn flush(&mut self) -> Result<()> {
        let mut rest = &self.outbox.bytes[..];
        while !rest.is_empty() {
            let write = self.stream.write(rest);
            let written = match self.write_timeout {
                Some(limit) => tokio::time::timeout(limit, write).await.map_err(|_| lost("it takes no data"))?,
                None => write.await,
            };
            match written.map_err(lost)? {
                0 => return Err(lost("the connection closed")),
                count => rest = &rest[count..],
            }
        }
        self.outbox.bytes.clear();
        self.outbox.bytes.shrink_to(KEPT_BYTES);
        Ok(())
    }

    /// Streams one packet of any size. `to` is flushed before each wait, but not at the end.
    pub async fn pass(&mut self, to: &mut Self) -> Result<Head> {
        let length = self.read_length_for(to).await?;
        self.pass_payload(length, to).await
    }

    /// Like `pass`, when the first frame's header is read already.
    pub async fn pass_payload(&mut self, mut length: usize, to: &mut Self) -> Result<Head> {
        let mut head = Head::default();
        loop {
            to.outbox.open_frame(length);
            let mut left = length;
            while left > 0 {
                if self.stream.buffer().is_empty() {
                    to.flush().await?;
                    self.peek().await.ok_or_else(|| lost("the connection closed"))?;
                }
                let taken = left.min(self.stream.buffer().len());
                head.extend(&self.stream.buffer()[..taken]);
                to.outbox.bytes.extend_from_slice(&self.stream.buffer()[..taken]);
                self.stream.consume(taken);
                left -= taken;
            }
            if length < FULL_FRAME {
                return Ok(head);
            }
            length = self.read_length_for(to).await?;
        }
    }

    async fn read_length_for(&mut self, to: &mut Self) -> Result<usize> {
        if self.stream.buffer().len() < 4 {
            to.flush().await?;
        }
        self.read_length().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_ends_with_a_frame_that_is_not_full() {
        for (length, frames) in [
            (FULL_FRAME - 1, vec![FULL_FRAME - 1]),
            (FULL_FRAME, vec![FULL_FRAME, 0]),
            (2 * FULL_FRAME + 5, vec![FULL_FRAME, FULL_FRAME, 5]),
        ] {
            let mut outbox = Outbox::default();
            outbox.push(&[&[0], &vec![7; length - 1], &[]]);
            let mut rest = &outbox.bytes[..];
            for (sequence, frame) in frames.into_iter().enumerate() {
                assert_eq!(rest[..4], ((frame | sequence << 24) as u32).to_le_bytes());
                rest = &rest[4 + frame..];
            }
            assert!(rest.is_empty());
        }
    }
}
