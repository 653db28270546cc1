//! Gathering logged and added rows into the log's rows events.

use std::collections::BTreeSet;
use std::rc::Rc;

use prometheus::IntCounter;
use rustc_hash::FxHashMap;

use super::bindings::{Bindings, Target};
use super::{counters, stand_in};
use crate::base::{Flavor, Result, heartbeat};
use crate::binlog::{Header, Operation, RowChange, RowsEvent, rows_flag};
use crate::cascade::Group;
use crate::catalog::Storage;
use crate::log::{Annotation, ChangeReader, Lacks, LogWriter, PartialRows, Unread};

const EVENT_BYTES: usize = 32 << 10;

/// The source's row that is being worked on.
#[derive(Clone, Copy, Default)]
pub(super) struct EntryPlace {
    pub header: Header,
    pub flags: u16,
    pub offset: u64,
    pub row: u32,
}

/// Gathers rows, and writes them to the log as events. Each event is a statement of its own, so that its annotation is
/// its alone.
pub(super) struct Output {
    pub bindings: Bindings,
    pub place: EntryPlace,
    /// The cells that the row at `place` lacks.
    pub unknown: Vec<usize>,
    /// The versions of the tables whose rows the transaction may lack, or have in a stale form.
    pub omitted: BTreeSet<u64>,
    flavor: Flavor,
    pending: Option<Pending>,
    images: Vec<u8>,
    head: Vec<u8>,
    names: String,
    /// The versions of the tables that a statement has stood in for, in the cascade of the row at `place`.
    by_statement: Vec<u64>,
    /// The counters of added rows, by the child's version and the key's place in it.
    added_counters: FxHashMap<(u64, usize), IntCounter>,
}

struct Pending {
    target: Rc<Target>,
    operation: Operation,
    flags: u16,
    annotation: Annotation,
    rows: u64,
    lacks: Lacks,
    /// What replication clients get in place of the rows, if they could not find them.
    statement: Option<String>,
}

impl Pending {
    fn new(target: Rc<Target>, operation: Operation, flags: u16, annotation: Annotation) -> Self {
        Self { target, operation, flags, annotation, rows: 0, lacks: Lacks::default(), statement: None }
    }
}

impl Output {
    pub fn new(flavor: Flavor) -> Self {
        Self {
            bindings: Bindings::new(flavor),
            place: EntryPlace::default(),
            unknown: Vec::new(),
            omitted: BTreeSet::new(),
            flavor,
            pending: None,
            images: Vec::new(),
            head: Vec::new(),
            names: String::new(),
            by_statement: Vec::new(),
            added_counters: FxHashMap::default(),
        }
    }

    /// To be called whenever the catalog changes.
    pub fn forget(&mut self) {
        self.bindings.forget();
        self.added_counters = FxHashMap::default();
    }

    /// Writes all of one of the source's events, to which nothing is added.
    pub fn pass(
        &mut self,
        writer: &mut LogWriter,
        target: &Rc<Target>,
        operation: Operation,
        images: &[u8],
        rows: u64,
    ) -> Result<()> {
        let annotation = Annotation { source_offset: self.place.offset, ..Annotation::default() };
        let pending = Pending::new(Rc::clone(target), operation, self.place.flags, annotation);
        self.write(writer, &Pending { rows, ..pending }, images)
    }

    /// The row at `place`. If its cascades are dealt with, a replica must not follow its own keys for it.
    pub fn logged(
        &mut self,
        writer: &mut LogWriter,
        target: &Rc<Target>,
        change: RowChange<'_>,
        has_cascaded: bool,
        unread: Option<Unread>,
    ) -> Result<()> {
        let EntryPlace { flags, offset, row, .. } = self.place;
        self.by_statement.clear();
        let flags = if has_cascaded { flags | rows_flag::NO_FOREIGN_KEY_CHECKS } else { flags };
        let continues = |pending: &Pending| {
            pending.annotation.cause.is_none()
                && pending.annotation.unread == unread
                && (pending.flags, pending.operation) == (flags, change.operation())
                && pending.lacks.columns.iter().eq(&self.unknown)
                && u64::from(pending.annotation.row) + pending.rows == u64::from(row)
        };
        if !self.pending.as_ref().is_some_and(continues) {
            self.finish(writer)?;
            let annotation = Annotation { source_offset: offset, row, cause: None, unread };
            let lacks = Lacks { columns: self.unknown.clone(), ..Lacks::default() };
            self.pending =
                Some(Pending { lacks, ..Pending::new(Rc::clone(target), change.operation(), flags, annotation) });
        }
        self.push(writer, change)
    }

    /// `logged` is the row at `place` before its change, if it is of the same table.
    pub fn added(
        &mut self,
        writer: &mut LogWriter,
        (group, change): (&Group<'_>, RowChange<'_>),
        logged: Option<&[u8]>,
        unread: Option<Unread>,
    ) -> Result<()> {
        let (child, EntryPlace { flags, offset, row, .. }) = (&group.edge.child, self.place);
        let continues = |pending: &Pending| {
            pending.target.table.version == child.version
                && pending.annotation.cause.as_ref() == Some(&group.cause)
                && pending.annotation.unread == unread
                && pending.lacks == group.lacks
        };
        if !self.pending.as_ref().is_some_and(continues) {
            self.finish(writer)?;
            self.names.clone_from(&group.edge.names);
            let annotation = Annotation { source_offset: offset, row, cause: Some(group.cause.clone()), unread };
            let flags = flags | rows_flag::NO_FOREIGN_KEY_CHECKS;
            let mut pending = Pending::new(self.bindings.target(child)?, change.operation(), flags, annotation);
            pending.lacks.clone_from(&group.lacks);
            // A statement takes all of a parent's children at once, so a later event could miss its row.
            if self.by_statement.contains(&child.version) || !stand_in::can_be_found(child, &group.lacks.columns) {
                let [before, after, logged] = [change.before, change.after, logged]
                    .map(|image| image.map(|image| pending.target.layout.split(image)).transpose());
                pending.statement = Some(stand_in::statement(
                    group,
                    &before?.unwrap_or_default(),
                    after?.as_deref(),
                    logged?.as_deref(),
                )?);
                self.by_statement.push(child.version);
                self.by_statement.dedup();
            }
            self.pending = Some(pending);
        }
        self.push(writer, change)
    }

    fn push(&mut self, writer: &mut LogWriter, change: RowChange<'_>) -> Result<()> {
        for image in [change.before, change.after].into_iter().flatten() {
            self.images.extend_from_slice(image);
        }
        if let Some(pending) = &mut self.pending {
            pending.rows += 1;
        }
        if self.images.len() >= EVENT_BYTES { self.finish(writer) } else { Ok(()) }
    }

    /// Writes the event that is being gathered.
    pub fn finish(&mut self, writer: &mut LogWriter) -> Result<()> {
        let Some(pending) = self.pending.take() else { return Ok(()) };
        let images = std::mem::take(&mut self.images);
        self.write(writer, &pending, &images)?;
        self.images = images;
        self.images.clear();
        self.images.shrink_to(4 * EVENT_BYTES);
        Ok(())
    }

    fn write(&mut self, writer: &mut LogWriter, pending: &Pending, images: &[u8]) -> Result<()> {
        let Pending { target, operation, annotation, rows, lacks, statement, .. } = pending;
        let table = &target.table;
        if table.storage == Storage::Nothing {
            self.omitted.insert(table.version);
        } else if lacks.is_empty() && statement.is_none() {
            self.write_event(writer, pending, table.version, None, images)?;
        } else {
            let partial = PartialRows {
                annotation: annotation.clone(),
                lacks: lacks.clone(),
                version: table.version,
                operation: *operation,
                images,
            };
            writer.append_partial(self.place.header, &partial)?;
            self.write_for_clients(writer, pending, images)?;
        }
        heartbeat::note();
        target.count(*operation, *rows);
        if let Some(cause) = &annotation.cause {
            self.added_counters
                .entry((table.version, cause.key_index))
                .or_insert_with(|| counters::added_rows(&table.name, &table.foreign_keys[cause.key_index].name))
                .inc_by(*rows);
        }
        Ok(())
    }

    /// A delete keeps its fillers, which do no harm, since some clients need full images.
    fn write_for_clients(&mut self, writer: &mut LogWriter, pending: &Pending, images: &[u8]) -> Result<()> {
        let id = ChangeReader::id_for_clients(pending.target.table.version);
        match (&pending.statement, pending.operation) {
            (Some(sql), _) => writer.append_statement(self.place.header, sql),
            (None, Operation::Update) => {
                let (present, images) =
                    stand_in::without_columns(&pending.target.layout, images, &pending.lacks.columns)?;
                self.write_event(writer, pending, id, Some(&present), &images)
            }
            (None, _) => self.write_event(writer, pending, id, None, images),
        }
    }

    /// `present` is the bitmap of the columns in both images of an update, unless they have all.
    fn write_event(
        &mut self,
        writer: &mut LogWriter,
        pending: &Pending,
        table_id: u64,
        present: Option<&[u8]>,
        images: &[u8],
    ) -> Result<()> {
        let Pending { target, operation, flags, annotation, .. } = pending;
        writer.introduce_rows(self.place.header, annotation, &self.names, table_id, &target.table_map)?;
        self.head.clear();
        let (flags, columns) = (flags | rows_flag::STATEMENT_END, target.table.columns.len());
        RowsEvent::encode_head(self.flavor, table_id, flags, *operation, columns, &mut self.head);
        if let Some(present) = present {
            self.head.truncate(self.head.len() - 2 * present.len());
            self.head.extend(present.repeat(2));
        }
        let header = Header { kind: operation.event_kind(self.flavor), ..self.place.header };
        writer.append(header, &[&self.head, images])
    }
}
