//! The protocol's compression by zlib, as a layer under the packets of a client that has asked for it.
//!
//! A frame is its payload's length in three bytes, its number, the length after inflating in three bytes, and the
//! payload. That last length is zero if the payload is not compressed.

use std::io::{self, Read};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use flate2::Compression;
use flate2::bufread::{ZlibDecoder, ZlibEncoder};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::link::Socket;

const HEADER_BYTES: usize = 7;
/// The most plain bytes in a frame that is sent.
const FRAME_BYTES: usize = 64 << 10;

pub struct Compressed {
    socket: Box<dyn Socket>,
    /// A reply's frames are numbered on from its command's.
    sequence: u8,
    /// The frame that is arriving.
    arrived: Vec<u8>,
    inflated: io::Cursor<Vec<u8>>,
    /// What is left to send of a frame, and how many plain bytes it stands for.
    unsent: Option<(Vec<u8>, usize)>,
}

impl Compressed {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        Self { socket, sequence: 0, arrived: Vec::new(), inflated: io::Cursor::default(), unsent: None }
    }

    fn length_at(&self, at: usize) -> usize {
        self.arrived.get(at..at + 3).map_or(0, |bytes| u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0]) as usize)
    }

    fn inflate(&mut self) -> io::Result<()> {
        let (length, frame) = (self.length_at(4), std::mem::take(&mut self.arrived));
        let (payload, mut plain) = (&frame[HEADER_BYTES..], Vec::new());
        if length == 0 {
            plain.extend_from_slice(payload);
        } else if ZlibDecoder::new(payload).take(length as u64 + 1).read_to_end(&mut plain)? != length {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "a compressed packet has another length than it says",
            ));
        }
        (self.sequence, self.inflated) = (frame[3].wrapping_add(1), io::Cursor::new(plain));
        Ok(())
    }

    fn frame(&mut self, plain: &[u8]) -> io::Result<Vec<u8>> {
        let mut deflated = Vec::new();
        ZlibEncoder::new(plain, Compression::fast()).read_to_end(&mut deflated)?;
        let (payload, length) = if deflated.len() < plain.len() { (&deflated[..], plain.len()) } else { (plain, 0) };
        let [sent, inflated] = [payload.len(), length].map(usize::to_le_bytes);
        let frame = [&sent[..3], &[self.sequence], &inflated[..3], payload].concat();
        self.sequence = self.sequence.wrapping_add(1);
        Ok(frame)
    }
}

impl AsyncRead for Compressed {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        while self.inflated.position() == self.inflated.get_ref().len() as u64 {
            let missing = HEADER_BYTES + self.length_at(0) - self.arrived.len();
            if missing == 0 {
                self.inflate()?;
                continue;
            }
            let mut bytes = [0; 8 << 10];
            let mut piece = ReadBuf::new(&mut bytes[..missing.min(8 << 10)]);
            ready!(Pin::new(&mut self.socket).poll_read(context, &mut piece))?;
            if piece.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
            self.arrived.extend_from_slice(piece.filled());
        }
        Pin::new(&mut self.inflated).poll_read(context, out)
    }
}

impl AsyncWrite for Compressed {
    /// It is ready only when a whole frame is sent, so nothing waits for a flush. Until then `plain` must stay the same.
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, plain: &[u8]) -> Poll<io::Result<usize>> {
        let taken = plain.len().min(FRAME_BYTES);
        let (mut frame, taken) =
            self.unsent.take().map_or_else(|| self.frame(&plain[..taken]).map(|it| (it, taken)), Ok)?;
        while !frame.is_empty() {
            match Pin::new(&mut self.socket).poll_write(context, &frame)? {
                Poll::Ready(0) => return Poll::Ready(Ok(0)),
                Poll::Ready(count) => drop(frame.drain(..count)),
                Poll::Pending => {
                    self.unsent = Some((frame, taken));
                    return Poll::Pending;
                }
            }
        }
        Poll::Ready(Ok(taken))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
