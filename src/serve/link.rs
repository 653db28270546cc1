//! One connection, to a client or to the source, as a stream of packets.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::BoxFuture;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::compression::Compressed;
use super::protocol::{ERR, code, refusal};
use crate::base::{Error, Kind, Result};
use crate::binlog::Bytes;

/// A packet of this length or more goes on in another frame.
const FULL_FRAME: usize = 0xff_ffff;
const BUFFER_BYTES: usize = 32 << 10;
const KEPT_BYTES: usize = 1 << 20;
/// Enough for the counts and flags that open any packet.
const HEAD_BYTES: usize = 24;
const KEEPALIVE: Duration = Duration::from_secs(60);

/// A byte stream to a peer, with or without TLS.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Socket for S {}

/// Whether a wait on a peer is to read or to write.
#[derive(Clone, Copy)]
pub enum Direction {
    Read,
    Write,
}

/// Decides when a peer that moves no data has been waited for long enough.
pub trait Timeout: Send + Sync {
    /// Completes at that moment, with the error that ends the connection.
    fn expire(&self, peer: SocketAddr, direction: Direction) -> BoxFuture<'_, Error>;
}

/// Packets that are framed and not yet sent.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    sequence: u8,
    /// A packet is partly passed on, so the peer would take anything else for the rest of it.
    pub is_mid_packet: bool,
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

pub struct Link {
    stream: BufReader<Box<dyn Socket>>,
    pub outbox: Outbox,
    pub is_encrypted: bool,
    peer: SocketAddr,
    /// `None` during the login, which has one deadline for all its steps.
    pub timeout: Option<Box<dyn Timeout>>,
}

pub fn lost(cause: impl ToString) -> Error {
    Error::new(Kind::Connection, cause.to_string())
}

pub fn out_of_step() -> Error {
    refusal(code::OUT_OF_ORDER, "the source's replies are out of step with this connection's commands; connect again")
}

/// Waits for one read or write. The timer is set only if it cannot be done at once.
async fn within<T>(
    timeout: Option<&dyn Timeout>,
    peer: SocketAddr,
    direction: Direction,
    transfer: impl Future<Output = io::Result<T>>,
) -> Result<T> {
    let Some(timeout) = timeout else { return transfer.await.map_err(lost) };
    tokio::select! {
        biased;
        outcome = transfer => outcome.map_err(lost),
        error = async { timeout.expire(peer, direction).await } => Err(error),
    }
}

impl Link {
    pub fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        Ok(Self {
            peer: socket.peer_addr()?,
            stream: BufReader::with_capacity(BUFFER_BYTES, Box::new(socket)),
            outbox: Outbox::default(),
            is_encrypted: false,
            timeout: None,
        })
    }

    pub fn is_loopback(&self) -> bool {
        self.peer.ip().to_canonical().is_loopback()
    }

    /// Bytes that were read ahead go to the TLS layer, and so can never pass for encrypted ones.
    pub async fn encrypt<S: Socket + 'static, F: Future<Output = Result<S>>>(
        &mut self,
        handshake: impl FnOnce(Box<dyn Socket>) -> F,
    ) -> Result<()> {
        let plain = std::mem::replace(&mut self.stream, BufReader::new(Box::new(tokio::io::empty())));
        self.stream = BufReader::with_capacity(BUFFER_BYTES, Box::new(handshake(Box::new(plain)).await?));
        self.is_encrypted = true;
        Ok(())
    }

    /// Compresses all that follows, in both directions.
    pub fn compress(&mut self) {
        let plain = std::mem::replace(&mut self.stream, BufReader::new(Box::new(tokio::io::empty())));
        self.stream = BufReader::with_capacity(BUFFER_BYTES, Box::new(Compressed::new(Box::new(plain))));
    }

    /// Waits with no time-out for a peer that owes nothing, and returns its next byte without taking
    /// it. `None` once the connection is closed. Safe to cancel.
    pub async fn listen(&mut self) -> Option<u8> {
        self.stream.fill_buf().await.ok()?.first().copied()
    }

    /// Waits for a byte that the peer owes, and returns it without taking it.
    pub async fn peek(&mut self) -> Result<u8> {
        let arrived = within(self.timeout.as_deref(), self.peer, Direction::Read, self.stream.fill_buf()).await?;
        arrived.first().copied().ok_or_else(|| lost("the connection closed"))
    }

    /// Reads a frame's header, and returns the length of what follows and the frame's number.
    pub async fn read_header(&mut self) -> Result<(usize, u8)> {
        let header = Bytes(&self.read_payload(4).await?).u32()?;
        let (length, sequence) = (header as usize & FULL_FRAME, (header >> 24) as u8);
        self.outbox.sequence = sequence.wrapping_add(1);
        Ok((length, sequence))
    }

    /// Reads a frame's header, and returns the length of what follows.
    pub async fn read_length(&mut self) -> Result<usize> {
        Ok(self.read_header().await?.0)
    }

    /// Like `read_length`, for a frame that must carry on the numbering of what was just sent. An
    /// error need not, since a server that closes a connection sends one whenever it likes.
    pub async fn read_reply_length(&mut self) -> Result<usize> {
        let expected = self.outbox.sequence;
        let (length, sequence) = self.read_header().await?;
        if sequence == expected || (length > 0 && self.peek().await? == ERR) { Ok(length) } else { Err(out_of_step()) }
    }

    /// Memory grows with what arrives, not with what is announced.
    pub async fn read_payload(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut payload = Vec::with_capacity(length.min(BUFFER_BYTES));
        while payload.len() < length {
            if self.stream.buffer().is_empty() {
                self.peek().await?;
            }
            let taken = (length - payload.len()).min(self.stream.buffer().len());
            payload.extend_from_slice(&self.stream.buffer()[..taken]);
            self.stream.consume(taken);
        }
        Ok(payload)
    }

    /// Like `read_payload`, for a packet of one frame and at most `limit` bytes.
    pub async fn read_small_payload(&mut self, length: usize, limit: usize) -> Result<Vec<u8>> {
        if length > limit.min(FULL_FRAME - 1) {
            return Err(refusal(code::PACKET_TOO_LARGE, format!("a packet of {length} bytes is too large here")));
        }
        self.read_payload(length).await
    }

    /// Reads a packet of one frame and at most `limit` bytes.
    pub async fn read(&mut self, limit: usize) -> Result<Vec<u8>> {
        let length = self.read_length().await?;
        self.read_small_payload(length, limit).await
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
            match within(self.timeout.as_deref(), self.peer, Direction::Write, self.stream.write(rest)).await? {
                0 => return Err(lost("the connection closed")),
                count => rest = &rest[count..],
            }
        }
        self.outbox.bytes.clear();
        self.outbox.bytes.shrink_to(KEPT_BYTES);
        Ok(())
    }

    /// Streams one packet of any size, and returns its first bytes. `to` is flushed before each wait, but not at the end.
    pub async fn pass(&mut self, to: &mut Self) -> Result<Vec<u8>> {
        let length = self.read_length_for(to).await?;
        self.pass_payload(length, to).await
    }

    /// Like `pass`, when the first frame's header is read already.
    pub async fn pass_payload(&mut self, mut length: usize, to: &mut Self) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        to.outbox.is_mid_packet = true;
        loop {
            to.outbox.open_frame(length);
            let mut left = length;
            while left > 0 {
                if self.stream.buffer().is_empty() {
                    to.flush().await?;
                    self.peek().await?;
                }
                let taken = left.min(self.stream.buffer().len());
                head.extend_from_slice(&self.stream.buffer()[..taken.min(HEAD_BYTES - head.len())]);
                to.outbox.bytes.extend_from_slice(&self.stream.buffer()[..taken]);
                self.stream.consume(taken);
                left -= taken;
            }
            if length < FULL_FRAME {
                to.outbox.is_mid_packet = false;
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
