use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A place in the source's binlog. Only positions on one server can be compared.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourcePosition {
    pub file: Arc<str>,
    pub offset: u64,
}

impl SourcePosition {
    /// How much of the binlog lies after this position, given the end of each file.
    pub(crate) fn bytes_up_to(&self, ends: &[Self]) -> u64 {
        let ahead = ends.iter().filter(|end| *end > self);
        ahead.map(|end| end.offset - if end.file == self.file { self.offset } else { 0 }).sum()
    }

    pub fn new(file: &str, offset: u64) -> Self {
        Self { file: file.into(), offset }
    }
}

impl Ord for SourcePosition {
    /// The length comes first because the file after `bin.999999` is `bin.1000000`.
    fn cmp(&self, other: &Self) -> Ordering {
        (self.file.len(), &self.file, self.offset).cmp(&(other.file.len(), &other.file, other.offset))
    }
}

impl PartialOrd for SourcePosition {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for SourcePosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.offset)
    }
}
