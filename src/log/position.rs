use std::fmt;

use serde::{Deserialize, Serialize};

const FILE_PREFIX: &str = "fkrelay-bin.";

/// A place in fkrelay's own log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogPosition {
    pub file: u32,
    pub offset: u64,
}

impl LogPosition {
    /// Where the file's first event is, after the magic number.
    pub fn start_of(file: u32) -> Self {
        Self { file, offset: 4 }
    }

    pub fn file_name(self) -> String {
        format!("{FILE_PREFIX}{:06}", self.file)
    }

    pub fn parse_file_name(name: &str) -> Option<u32> {
        let file = name.strip_prefix(FILE_PREFIX)?.parse().ok()?;
        (Self::start_of(file).file_name() == name).then_some(file)
    }

    /// The file beside the log that holds the rows of the batch noted here.
    pub(super) fn batch_name(self) -> String {
        format!("rows.{:06}.{}", self.file, self.offset)
    }

    pub(super) fn parse_batch_name(name: &str) -> Option<Self> {
        let (file, offset) = name.strip_prefix("rows.")?.split_once('.')?;
        Some(Self { file: file.parse().ok()?, offset: offset.parse().ok()? })
    }
}

impl fmt::Display for LogPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file_name(), self.offset)
    }
}
