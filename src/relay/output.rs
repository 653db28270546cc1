//! Gathering logged and added rows into the log's rows events.

use std::rc::Rc;

use prometheus::IntCounter;
use rustc_hash::FxHashMap;

use super::bindings::{Bindings, Target};
use super::counters;
use crate::binlog::{Header, Operation, RowChange, RowsEvent, rows_flag};
use crate::cascade::Group;
use crate::error::Result;
use crate::flavor::Flavor;
use crate::log::{Annotation, LogWriter};
use crate::progress;

const EVENT_BYTES: usize = 32 << 10;

/// The source's row that is being worked on.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub header: Header,
    pub flags: u16,
    pub offset: u64,
    pub row: u32,
}

/// Each event is a statement of its own, so that its annotation is its alone.
pub(super) struct Output {
    pub bindings: Bindings,
    pub place: Place,
    flavor: Flavor,
    pending: Option<Pending>,
    images: Vec<u8>,
    head: Vec<u8>,
    names: String,
    /// By the child's version and the key's place in it.
    added_counters: FxHashMap<(u64, usize), IntCounter>,
}

struct Pending {
    target: Rc<Target>,
    operation: Operation,
    flags: u16,
    annotation: Annotation,
    rows: u64,
}

impl Output {
    pub fn new(flavor: Flavor) -> Self {
        Self {
            bindings: Bindings::new(flavor),
            place: Place::default(),
            flavor,
            pending: None,
            images: Vec::new(),
            head: Vec::new(),
            names: String::new(),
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
        self.write(
            writer,
            &Pending { target: Rc::clone(target), operation, flags: self.place.flags, annotation, rows },
            Some(images),
        )
    }

    /// The row at `place`. If rows were added for it, a replica must not cascade it again.
    pub fn logged(
        &mut self,
        writer: &mut LogWriter,
        target: &Rc<Target>,
        change: RowChange<'_>,
        has_cascaded: bool,
    ) -> Result<()> {
        let Place { flags, offset, row, .. } = self.place;
        let flags = if has_cascaded { flags | rows_flag::NO_FOREIGN_KEY_CHECKS } else { flags };
        let continues = |pending: &Pending| {
            pending.annotation.cause.is_none()
                && pending.flags == flags
                && u64::from(pending.annotation.row) + pending.rows == u64::from(row)
        };
        if !self.pending.as_ref().is_some_and(continues) {
            self.finish(writer)?;
            let annotation = Annotation { source_offset: offset, row, cause: None };
            self.pending =
                Some(Pending { target: Rc::clone(target), operation: change.operation(), flags, annotation, rows: 0 });
        }
        self.push(writer, change)
    }

    pub fn added(&mut self, writer: &mut LogWriter, group: &Group<'_>, change: RowChange<'_>) -> Result<()> {
        let (child, Place { flags, offset, row, .. }) = (&group.edge.child, self.place);
        let continues = |pending: &Pending| {
            pending.target.table.version == child.version && pending.annotation.cause.as_ref() == Some(&group.cause)
        };
        if !self.pending.as_ref().is_some_and(continues) {
            self.finish(writer)?;
            self.names.clone_from(&group.edge.names);
            self.pending = Some(Pending {
                target: self.bindings.target(child)?,
                operation: change.operation(),
                flags: flags | rows_flag::NO_FOREIGN_KEY_CHECKS,
                annotation: Annotation { source_offset: offset, row, cause: Some(group.cause.clone()) },
                rows: 0,
            });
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
        self.write(writer, &pending, None)?;
        self.images.clear();
        self.images.shrink_to(4 * EVENT_BYTES);
        Ok(())
    }

    fn write(&mut self, writer: &mut LogWriter, pending: &Pending, images: Option<&[u8]>) -> Result<()> {
        let Pending { target, operation, flags, annotation, rows } = pending;
        let table = &target.table;
        writer.introduce_rows(self.place.header, annotation, &self.names, table.version, &target.table_map)?;
        self.head.clear();
        RowsEvent::encode_head(
            self.flavor,
            table.version,
            flags | rows_flag::STATEMENT_END,
            *operation,
            table.columns.len(),
            &mut self.head,
        );
        let header = Header { kind: operation.event_kind(self.flavor), ..self.place.header };
        writer.append(header, &[&self.head, images.unwrap_or(&self.images)])?;
        progress::note();
        target.count(*operation, *rows);
        if let Some(cause) = &annotation.cause {
            self.added_counters
                .entry((table.version, cause.key_index))
                .or_insert_with(|| counters::added_rows(&table.name, &table.foreign_keys[cause.key_index].name))
                .inc_by(*rows);
        }
        Ok(())
    }
}
