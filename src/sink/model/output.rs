//! Finished records, and what takes them.

use std::cell::Cell;
use std::time::Duration;

use crate::base::{Error, Result};
use crate::catalog::{Table, TableName};
use crate::log::{Cursor, Entry, LogPosition, Rows};

/// The topic that some records go to.
pub struct Destination {
    pub topic: String,
    /// The table that errors name.
    pub table: Option<TableName>,
    /// The output's own number for this destination, from its first record on.
    pub route: Cell<Option<usize>>,
}

impl Destination {
    pub fn new(topic: String, table: Option<&TableName>) -> Self {
        Self { topic, table: table.cloned(), route: Cell::new(None) }
    }
}

/// One encoded message, ready for an output.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub destination: &'a Destination,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
    /// The headers, each with its name. A value can be null.
    pub headers: &'a [(&'a str, Option<Vec<u8>>)],
    /// The partition, modulo their number. Without it, the key decides.
    pub slot: Option<u32>,
}

impl<'a> Record<'a> {
    pub fn new(destination: &'a Destination, key: Option<&'a [u8]>, value: &'a [u8]) -> Self {
        Self { destination, key, value: Some(value), headers: &[], slot: None }
    }

    #[must_use]
    pub fn in_slot(self, slot: u32) -> Self {
        Self { slot: Some(slot), ..self }
    }
}

/// How often an output wants to commit.
#[derive(Clone, Copy)]
pub struct Pace {
    /// The least time between commits at the log's tip.
    pub caught_up: Duration,
    /// How long to gather entries while more are waiting.
    pub behind: Duration,
    /// How long to go on before committing in the middle of an entry.
    pub split: Duration,
    /// How long the output may go without `Output::tend`.
    pub idle: Duration,
    /// Whether records that are not committed are withdrawn.
    pub is_atomic: bool,
}

impl Pace {
    /// For an output whose commits only bound what a crash repeats.
    pub const fn repeatable(caught_up: Duration) -> Self {
        let second = Duration::from_secs(1);
        Self { caught_up, behind: second, split: second, idle: Duration::from_secs(5), is_atomic: false }
    }
}

/// How much of an entry is delivered: some of its items, and some rows of the next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Delivered {
    pub items: u64,
    pub rows: u32,
}

impl Delivered {
    pub const NOTHING: Self = Self { items: 0, rows: 0 };
    pub const WHOLE: Self = Self { items: u64::MAX, rows: 0 };
}

/// Where each change begins in the event's images.
pub fn row_starts(rows: &Rows<'_>) -> impl Iterator<Item = usize> {
    // Whoever publishes the rows reports one that cannot be read.
    rows.changes().map_while(Result::ok).scan(0, |end, change| {
        let length: usize = [change.before, change.after].into_iter().flatten().map(<[u8]>::len).sum();
        Some(std::mem::replace(end, *end + length))
    })
}

/// An output that keeps its own place in the source.
pub trait Bookmark {
    /// Comes before each entry, and returns how much of it the output has already.
    fn enter(&mut self, entry: &Entry) -> Result<Delivered>;

    /// Takes the entry's row images, published or not, once they are dealt with.
    fn pass(&mut self, images: &[u8]);

    /// Comes before a commit in the middle of the entry.
    fn split(&mut self, entry: &Entry);

    fn leave(&mut self, entry: &Entry);
}

/// Why the log has some rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RowKind {
    Logged,
    /// Logged, where a snapshot has not read yet. A cascade can remove such a row unseen.
    Unread,
    Snapshot,
    Repair,
    /// The deletes of a repair that was passed over while another member published.
    Repeated,
}

/// What the records that follow are, beyond their bytes.
pub enum News<'a> {
    Rows(RowKind),
    /// Another log of the same source may not give consumers the same for this table.
    Doubt(&'a TableName),
    /// All of the table's rows come from here to `SnapshotEnds`.
    SnapshotBegins(&'a Table),
    SnapshotEnds(&'a Table),
    /// The snapshot has left rows out after all, since this log takes consumers to have them.
    SnapshotFallsShort(&'a Table),
}

/// Where records are delivered: Kafka or stdout.
pub trait Output {
    fn pace(&self) -> Pace;

    fn send(&mut self, record: Record<'_>) -> Result<()>;

    /// Returns once every record sent is delivered. They bring consumers to `cursor`.
    fn commit(&mut self, cursor: Cursor) -> Result<()>;

    /// The id by which consumers find the Avro `schema`, which becomes a version of `subject`.
    fn register(&mut self, _subject: &str, _schema: &str) -> Result<u32> {
        Err(Error::internal("this output has no schema registry"))
    }

    fn bookmark(&mut self) -> Option<&mut dyn Bookmark> {
        None
    }

    fn hear(&mut self, _: News<'_>) {}

    /// Whether consumers may hold rows that a snapshot has not read yet, so that no change may be withheld.
    fn may_hold_unread_rows(&self) -> bool {
        false
    }

    /// The entries before the cursor whose deletes are to be sent as `RowKind::Repeated`, before all else.
    fn take_passed_repairs(&mut self) -> Vec<LogPosition> {
        Vec::new()
    }

    /// Does the output's own work, between two entries and with all before `cursor` committed. Returns how many
    /// records that has delivered.
    fn tend(&mut self, _cursor: Cursor) -> Result<u64> {
        Ok(0)
    }

    /// Looks after the connection while there is nothing to send.
    fn keep_alive(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Counts records on their way to the output.
pub struct Outlet {
    pub output: Box<dyn Output>,
    pub uncommitted: u64,
    /// Set while an entry's delivered part is read again to rebuild an encoder's counters.
    pub is_muted: bool,
}

impl Outlet {
    pub fn new(output: Box<dyn Output>) -> Self {
        Self { output, uncommitted: 0, is_muted: false }
    }

    /// Calls the output's bookmark, if it has one.
    #[inline]
    pub fn mark<T>(&mut self, call: impl FnOnce(&mut dyn Bookmark) -> T) -> Option<T> {
        self.output.bookmark().map(call)
    }

    #[inline]
    pub fn send(&mut self, record: Record<'_>) -> Result<()> {
        if self.is_muted {
            return Ok(());
        }
        self.uncommitted += 1;
        self.output.send(record)
    }
}
