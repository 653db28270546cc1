//! Values on standard output, one a line. Keys and tombstones have no place there.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use super::json::{JsonBuffer, reuse};
use super::output::{Output, Pace, Record};
use crate::crash;
use crate::error::{Error, Kind, Result};
use crate::log::Cursor;

const WRITE_BYTES: usize = 256 << 10;

pub struct Stdout {
    /// The descriptor itself: `io::Stdout` would search each write for its last line.
    file: File,
    lines: Vec<u8>,
}

fn failure(error: io::Error) -> Error {
    Error::new(Kind::Sink, format!("standard output cannot be written: {error}"))
        .remedy("check the program or file that takes it, and start fkrelay again; it goes on from its cursor")
}

impl Stdout {
    pub fn open() -> Result<Self> {
        Ok(Self { file: io::stdout().as_fd().try_clone_to_owned().map_err(failure)?.into(), lines: Vec::new() })
    }

    fn write(&mut self) -> Result<()> {
        crash::point("stdout-before-write");
        self.file.write_all(&self.lines).map_err(failure)?;
        crash::point("stdout-after-write");
        reuse(&mut self.lines);
        Ok(())
    }
}

impl Output for Stdout {
    fn pace(&self) -> Pace {
        Pace::repeatable(Duration::ZERO)
    }

    fn send(&mut self, record: Record<'_>) -> Result<()> {
        if let Some(value) = record.value {
            self.lines.raw(value).push(b'\n');
        }
        if self.lines.len() >= WRITE_BYTES { self.write() } else { Ok(()) }
    }

    fn commit(&mut self, _: Cursor) -> Result<()> {
        self.write()
    }
}
