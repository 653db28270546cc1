//! A difference on its way from the ledger into the log.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use crate::base::{Error, Kind, Result};
use crate::binlog::RowChange;
use crate::catalog::{CatalogChange, RowFate, Table, TableChange};
use crate::ledger::Difference;
use crate::log::{
    ChangeReader, Detail, Item, Lacks, Log, LogPosition, LogWriter, LoggedChange, PartRole, Remark, RepairCause,
    RowOrigin,
};
use crate::shadow::RowIdentity;
use crate::state::State;
use crate::sync::hand_in::HandIn;
use crate::sync::whole::PartWriter;
use crate::table_state::Event;

/// The main loop reads no more of the log than this to bring a difference up to date.
const MOST_BYTES_BEHIND: u64 = 16 << 20;

pub struct Proposal {
    /// The present definition of the table's name.
    pub version: u64,
    pub difference: Difference,
    /// The difference holds at this place in the log.
    pub position: LogPosition,
    pub cause: RepairCause,
    /// The shadow is made from the same log as the ledger, so it is just as wrong.
    pub doubts_shadow: bool,
    pub reply: Sender<Verdict>,
}

pub enum Verdict {
    /// The log has it before this place.
    Published(LogPosition),
    /// The shadow is to be mended, which publishes the same difference with its rows whole.
    MendingShadow,
    /// The log has gone on too far. It is to be brought up to date, and proposed again.
    Behind(Box<Proposal>),
    /// Something has happened to the table since.
    Outdated,
}

impl Proposal {
    /// Leaves out the rows that have changed since, as far as the log is on disk. Returns false after DDL on the
    /// table, or if retention has removed that part of the log.
    pub fn catch_up(&mut self, log: &Log) -> Result<bool> {
        let Self { version, difference, position, .. } = self;
        if log.file(position.file).is_none() {
            return Ok(false);
        }
        let (mut reader, identity) = (ChangeReader::open(log, *position)?, RowIdentity::of(&difference.table));
        let redefines = |change: &LoggedChange| change.tables.iter().any(|step| step.before == Some(*version));
        let mut take = |detail: &Detail, item: Item<'_>| match (item, detail) {
            (Item::Begin, Detail::Restart(_)) => Err(Error::stopped()),
            (Item::Begin, Detail::Schema(schema)) if redefines(&schema.change) => Err(Error::stopped()),
            (Item::Remark(Remark::Redefined { change, .. } | Remark::Marked { change }), _) if redefines(&change) => {
                Err(Error::stopped())
            }
            (Item::Rows(rows), _) if rows.table.table.version == *version && !difference.is_former => {
                if matches!(rows.origin, RowOrigin::Batch(part) if part.role == PartRole::Reread) {
                    return Ok(());
                }
                for change in rows.changes() {
                    let RowChange { before, after } = change?;
                    for image in before.into_iter().chain(after) {
                        let mut key = Vec::new();
                        identity.append(&rows.table.table, &rows.table.layout.split(image)?, &mut key)?;
                        difference.strike_out(key);
                    }
                }
                Ok(())
            }
            _ => Ok(()),
        };
        let end = log.tip().position;
        while reader.position() < end {
            match reader.read_entry(|entry, item| take(&entry.note.detail, item)) {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) if error.kind() == Kind::Stopped => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        *position = reader.position();
        Ok(true)
    }

    /// The main loop's part. It must come between two transactions.
    pub fn decide(mut self, state: &mut State, writer: &mut LogWriter, hand_in: &mut HandIn) -> Result<Verdict> {
        writer.sync()?;
        if writer.log().bytes_after(self.position) > MOST_BYTES_BEHIND {
            return Ok(Verdict::Behind(Box::new(self)));
        }
        if !self.catch_up(writer.log())? {
            return Ok(Verdict::Outdated);
        }
        let (Self { version, difference, cause, doubts_shadow, .. }, mut file) = (self, hand_in.new_file()?);
        let table = state.table(version)?;
        if state.is_being_mended(&table) {
            return Ok(Verdict::Outdated);
        } else if difference.rows.is_empty() {
            return Ok(Verdict::Published(writer.committed().position));
        } else if doubts_shadow && state.of(&table).is_whole() {
            tracing::warn!(
                "{} differs from the source, which the binlog does not explain; reading it again",
                table.name
            );
            return state.apply(version, Event::FoundDifferent).map(|()| Verdict::MendingShadow);
        }
        let version = if difference.is_former { register_again(&difference.table, writer)? } else { version };
        let mut parts = PartWriter::new(&mut file, version, Some(cause));
        // Deletes come first, since a consumer may have unique keys too.
        for wants_deletes in [true, false] {
            let lacks = Lacks {
                columns: if wants_deletes { difference.lacking.clone() } else { Vec::new() },
                former_key: Vec::new(),
            };
            for (image, _) in difference.rows.values().filter(|(_, is_deleted)| *is_deleted == wants_deletes) {
                let (before, after) = if wants_deletes { (Some(&image[..]), None) } else { (None, Some(&image[..])) };
                parts.push(PartRole::Difference, &lacks, RowChange { before, after })?;
            }
        }
        hand_in.append((state, writer), (parts.finish()?, file), |_, _| Ok(()))?;
        Ok(Verdict::Published(writer.committed().position))
    }
}

/// The log may have forgotten a definition that no table has. Returns its new version.
fn register_again(table: &Arc<Table>, writer: &mut LogWriter) -> Result<u64> {
    let step = TableChange { before: None, after: Some(Arc::clone(table)), rows: RowFate::Emptied };
    let logged = writer.register(&mut CatalogChange { databases: Vec::new(), tables: vec![step] })?;
    logged.tables[0].after.ok_or_else(|| Error::internal("a definition got no version"))
}
