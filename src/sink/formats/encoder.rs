//! What a format must do with each thing in the log.

use std::rc::Rc;
use std::time::Instant;

use super::cells::CellWriter;
use super::provenance::Provenance;
use crate::base::Result;
use crate::binlog::{Cell, Header};
use crate::log::Entry;
use crate::sink::model::output::Outlet;
use crate::sink::model::plan::OutputPlan;
use crate::sink::model::statement::PublishedStatement;

/// A published table, with what the encoder worked out for it beforehand.
pub struct Compiled<F> {
    pub plan: OutputPlan,
    pub fragments: F,
}

/// What the rows of one event share.
pub struct Group<'a, F> {
    pub entry: &'a Entry,
    pub table: &'a Rc<Compiled<F>>,
    pub header: Header,
    /// The rows' offset in the source's binlog.
    pub offset: u64,
    /// Whether the rows are a transaction's, not a snapshot's or a repair's.
    pub is_logged: bool,
    pub provenance: &'a Provenance,
}

/// A row's place in a snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SnapshotPlace {
    First,
    FirstOfTable,
    Middle,
    LastOfTable,
    Last,
    /// A row that comes again: on request, or whole after it was published without some cells.
    Incremental,
}

/// One row's change as a format gets it, split into cells.
pub struct Row<'a> {
    pub before: Option<&'a [Cell<'a>]>,
    pub after: Option<&'a [Cell<'a>]>,
    /// Its place in the source's event.
    pub number: u32,
    pub snapshot: Option<SnapshotPlace>,
}

/// A format: it turns the log's statements, snapshots and rows into records, and sends them to an `Outlet`.
pub trait Encoder {
    type Fragments;

    /// What it writes every value with.
    fn cells(&mut self) -> &mut CellWriter;

    fn compile(&self, plan: &OutputPlan) -> Result<Self::Fragments>;

    fn statement(&mut self, entry: &Entry, statement: &PublishedStatement, out: &mut Outlet) -> Result<()>;

    fn truncate(&mut self, _: &Group<'_, Self::Fragments>, _: &mut Outlet) -> Result<()> {
        Ok(())
    }

    fn begin_snapshot(&mut self, entry: &Entry, table: &Compiled<Self::Fragments>, out: &mut Outlet) -> Result<()>;

    fn end_snapshot(&mut self, _: &Entry, _: &Compiled<Self::Fragments>, _: &mut Outlet) -> Result<()> {
        Ok(())
    }

    /// Whether a row is held back, which bars splitting the entry here.
    fn holds_row(&self) -> bool {
        false
    }

    /// Says that another row of the entry follows, so a row held back for being the last can go.
    fn release(&mut self, _: &mut Outlet) -> Result<()> {
        Ok(())
    }

    /// Comes before a group's first row.
    fn begin_group(&mut self, group: &Group<'_, Self::Fragments>, out: &mut Outlet) -> Result<()>;

    fn row(&mut self, group: &Group<'_, Self::Fragments>, row: &Row<'_>, out: &mut Outlet) -> Result<()>;

    fn end_entry(&mut self, entry: &Entry, out: &mut Outlet) -> Result<()>;

    /// Sends a heartbeat if one is due, and returns when the next is.
    fn beat(&mut self, _now: Instant, _: &mut Outlet) -> Result<Option<Instant>> {
        Ok(None)
    }
}
