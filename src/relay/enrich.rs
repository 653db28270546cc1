//! Writing one source transaction to the log, with its cascades.

use std::rc::Rc;
use std::sync::LazyLock;

use super::additions::{Additions, PARTIAL_ROWS, allow_lacking_cells};
use super::bindings::{Binding, Target};
use super::counters;
use super::early_drops::EarlyDrops;
use super::mismatches::{self, TableMapMismatches};
use super::output::{EntryPlace, Output};
use super::reshape::{complete_omitted, plain_images};
use super::statements::Statements;
use super::unread::{Snapshots, is_being_read, replaced_row};
use crate::base::{Counter, Error, Gauge, Kind, Result, Stop, crash};
use crate::binlog::event::kind;
use crate::binlog::{
    GtidEvent, Header, Operation, QueryEvent, RowChange, RowChanges, RowsEvent, SourcePosition, TableMap, rows_flag,
};
use crate::cascade::{CascadeWalk, ReadAhead};
use crate::catalog::{Table, TableName};
use crate::log::{Annotation, AsideFor, ChangeReader, Detail, LogWriter, Note, Remark, SchemaChange};
use crate::source::{ROWS_READ, SpooledEvent, Transaction};
use crate::state::{SET_ASIDE, State};
use crate::sync::Watch;

static LARGEST_CASCADE: Gauge =
    Gauge::new("fkrelay_largest_cascade_rows", "The most rows added for one logged row since the start.");
static GAPS: Counter =
    Counter::new("fkrelay_gaps_total", "Cascades that reached unknown rows, and were published as a notice.");

/// A transaction with so many added rows is logged, since it may be an accident.
const LARGE_CASCADE: i64 = 1_000;

/// Lets the differential test prove that it notices missing cascades. Not in release builds.
static WITHOUT_CASCADES: LazyLock<bool> =
    LazyLock::new(|| cfg!(debug_assertions) && std::env::var_os("WITHOUT_CASCADES").is_some());

pub(super) fn declare_metrics() {
    LARGEST_CASCADE.declare();
    GAPS.declare();
    SET_ASIDE.declare();
    PARTIAL_ROWS.declare();
    ROWS_READ.declare();
}

fn may_cascade(rows: &RowsEvent<'_>) -> bool {
    rows.operation != Operation::Insert
        && rows.flags & (rows_flag::NO_FOREIGN_KEY_CHECKS | rows_flag::CASCADES_LOGGED) == 0
}

/// Who works out what a logged row cascades to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cascades {
    Nobody,
    Relay,
    Source,
}

/// Writes one transaction.
pub(super) struct Enricher<'a> {
    pub state: &'a mut State,
    pub writer: &'a mut LogWriter,
    pub output: &'a mut Output,
    pub early_drops: &'a mut EarlyDrops,
    pub mismatches: &'a mut TableMapMismatches,
    pub watch: &'a mut Watch,
    pub stop: &'a Stop,
    /// See `Transaction::has_xid`.
    pub has_xid: Option<bool>,
    /// Where the transaction ends in the source.
    pub end: &'a SourcePosition,
    /// The versions of the tables that the current statement has maps of.
    pub mapped: Vec<u64>,
    /// The versions of the tables that the current statement has cascaded into.
    pub reached: Vec<u64>,
    /// What this transaction has remarked already.
    pub remarks: Vec<Remark>,
    pub added_rows: i64,
}

impl Enricher<'_> {
    pub fn write(mut self, transaction: &Transaction, statements: Statements) -> Result<()> {
        let keeps_statements = self.state.readers.has_clients || statements.ddl.is_some();
        let mut detail = Detail::Transaction;
        if let Some(mut ddl) = statements.ddl {
            let change = self.state.register(self.writer, &mut ddl.change, &ddl.session, ddl.copied.as_ref())?;
            self.state.apply_change(&ddl.change, &ddl.session, Some(&ddl.sql))?;
            self.early_drops.forget();
            self.output.forget();
            counters::remove_dropped(&ddl.change, &self.state.catalog);
            detail = Detail::Schema(Box::new(SchemaChange {
                database: ddl.database,
                sql: ddl.sql,
                session: ddl.session,
                change,
                truncates: ddl.truncates,
            }));
        }
        let note = Note {
            length: 0,
            start: transaction.start,
            end: transaction.end.clone(),
            xid: transaction.xid,
            thread: transaction.thread,
            detail,
        };
        // The source's clock is for its two phases, and the log has its rows in the second.
        let separate_xa = |writer: &mut LogWriter| transaction.is_xa_commit.then(|| writer.separate());
        separate_xa(self.writer);
        self.writer.begin(note, transaction.header, transaction.gtid_event.as_ref().map(|owned| owned.event()))?;
        separate_xa(self.writer);
        if let Some(begin) = transaction.begin.as_ref().map(|owned| owned.event()) {
            self.writer.append(begin.header, &[begin.body])?;
        }
        statements.within.into_iter().try_for_each(|remark| self.remark(remark))?;
        self.output.bindings.trim();
        transaction.read(|spooled| {
            self.stop.check()?;
            // Rows must lie within the transaction that made them visible.
            let offset = if transaction.is_xa_commit { transaction.start } else { spooled.offset };
            self.write_event(&SpooledEvent { offset, ..spooled }, keeps_statements)
        })?;
        self.writer.note_omitted(&std::mem::take(&mut self.output.omitted))?;
        if let Some(commit) = transaction.commit.as_ref().map(|owned| owned.event()) {
            self.writer.append(commit.header, &[commit.body])?;
        }
        crash::point("transaction-enriched");
        self.writer.commit()?;
        if self.added_rows >= LARGE_CASCADE { self.announce(transaction) } else { Ok(()) }
    }

    fn announce(&self, transaction: &Transaction) -> Result<()> {
        let event = transaction.gtid_event.as_ref().map(|owned| GtidEvent::parse(&owned.event())).transpose()?;
        let by_position = || format!("--position {}", SourcePosition::new(&self.end.file, transaction.start));
        let which = event.and_then(|it| it.gtid).map_or_else(by_position, |gtid| format!("--gtid {gtid}"));
        let data_dir = self.writer.log().folder().parent().and_then(|it| std::path::absolute(it).ok());
        tracing::info!(
            "a transaction has cascaded to {} rows; see `fkrelay history --data-dir {} {which}`",
            self.added_rows,
            data_dir.unwrap_or_default().display()
        );
        Ok(())
    }

    /// Only clients need statements that change no table, which can hold anything, such as the hashes of passwords.
    fn write_event(&mut self, spooled: &SpooledEvent<'_>, keeps_statements: bool) -> Result<()> {
        let event = spooled.event;
        match event.header.kind {
            kind::TABLE_MAP => self.bind(event.body),
            other if RowsEvent::is_kind(other) => {
                let rows = RowsEvent::parse(&event)?;
                self.output.place =
                    EntryPlace { header: event.header, flags: rows.flags, offset: spooled.offset, row: 0 };
                if !rows.images.is_empty() {
                    self.write_rows(spooled, &rows)?;
                }
                if rows.flags & rows_flag::STATEMENT_END != 0 {
                    self.reached.clear();
                    self.mapped.clear();
                }
                Ok(())
            }
            _ if spooled.is_undone => Ok(()),
            _ if !keeps_statements => self.writer.log().note_thinned(),
            kind::COMPRESSED_QUERY => self
                .writer
                .append(Header { kind: kind::QUERY, ..event.header }, &[&QueryEvent::parse(&event)?.encode()]),
            _ => self.writer.append(event.header, &[event.body]),
        }
    }

    fn bind(&mut self, table_map: &[u8]) -> Result<()> {
        let misfit = match self.output.bindings.bind(self.state, table_map) {
            Err(error) if error.kind() == Kind::Drift => error,
            version => return version.map(|version| self.mapped.extend(version)),
        };
        let map = TableMap::parse(TableMap::split_id(table_map)?.1)?;
        let name = TableName::new(map.database, map.table);
        let remarks = self.mismatches.explain((self.state, self.writer), &map, misfit, self.end)?;
        let is_followed = !remarks.is_empty();
        remarks.into_iter().try_for_each(|remark| self.remark(remark))?;
        if is_followed && !self.state.holds.lacks_definition(&name) {
            return self.output.bindings.bind(self.state, table_map).map(|version| self.mapped.extend(version));
        }
        self.output.bindings.bind_unread(table_map, is_followed.then_some(name))
    }

    /// The binding of the rows, after the catalog has been corrected by what their transaction shows of their engine.
    #[inline]
    fn binding_of(&mut self, rows: &RowsEvent<'_>) -> Result<Rc<Binding>> {
        let binding = self.output.bindings.binding(rows.table_id)?;
        let corrected = binding.target.as_ref().zip(self.has_xid).and_then(|(target, has_xid)| {
            let is_unexpected = has_xid != target.table.is_transactional() && self.state.is_known_empty(&target.table);
            is_unexpected
                .then(|| mismatches::by_first_write(&target.table, has_xid, self.state.version.is_mariadb()))?
        });
        let Some(table) = corrected else { return Ok(binding) };
        let remark = self.state.changing_engine(self.writer, table.into())?;
        self.remark(remark)?;
        self.bind(&[&TableMap::encode_id(rows.table_id)[..], &binding.description].concat())?;
        self.output.bindings.binding(rows.table_id)
    }

    fn write_rows(&mut self, spooled: &SpooledEvent<'_>, rows: &RowsEvent<'_>) -> Result<()> {
        let binding = self.binding_of(rows)?;
        if let Some(name) = &binding.set_aside {
            self.remark(self.state.setting_aside(name, AsideFor::Definition, ""))?;
            self.note_missed_cascades(name, rows)?;
        }
        if spooled.is_undone && binding.target.as_ref().is_none_or(|target| target.table.is_transactional()) {
            return Ok(());
        }
        let Some(target) = &binding.target else { return self.pass_unread(spooled, rows, &binding) };
        let table = &target.table;
        if !self.state.shadow.settings().scope.covers(&table.name) {
            return Ok(());
        }
        let omitted = rows.lacking_columns(table.columns.len());
        // Generated columns can be worked out, and MariaDB 11.8 leaves them out even of FULL images.
        if !omitted.iter().all(|&column| table.columns[column].generated.is_some() && table.columns[column].nullable) {
            let cause = format!("rows of {} lack columns: binlog_row_image was not FULL", table.name);
            if !self.state.matters(table)? {
                self.remark(Remark::Unknown { version: table.version })?;
            } else if self.state.may_set_aside(&table.name) {
                self.remark(self.state.setting_aside(&table.name, AsideFor::Changes, &cause))?;
                self.note_missed_cascades(&table.name, rows)?;
            } else {
                return Err(Error::unreadable(cause)
                    .remedy("set binlog_row_image = 'FULL' in every session, then run `fkrelay verify --repair`"));
            }
            return self.pass_unread(spooled, rows, &binding);
        }
        let mut images = plain_images(rows, target, binding.wider_layout.as_ref(), &omitted)
            .map_err(|error| error.at(&table.name))?;
        let cascades = may_cascade(rows) && !*WITHOUT_CASCADES;
        let mut unknown = Vec::new();
        if !omitted.is_empty() {
            (images, unknown) = complete_omitted(&mut self.state.shadow, target, rows.operation, &images, &omitted)?;
            unknown.retain(|&column| table.columns[column].left_out.is_none());
        }
        let images = target.blanks.apply(&target.layout, images).map_err(|error| error.at(&table.name))?;
        if !unknown.is_empty() {
            return self.write_partial(target, rows.operation, &images, unknown, cascades);
        }
        if cascades
            && (self.reached.contains(&table.version) || self.state.planner.is_parent(&self.state.catalog, table)?)
        {
            return self.write_each(target, rows.operation, &images, Cascades::Relay);
        }
        if rows.flags & rows_flag::CASCADES_LOGGED != 0 && table.cascading_keys().next().is_some() {
            // That source logs the rows of a cascade with key checks off.
            if rows.flags & rows_flag::NO_FOREIGN_KEY_CHECKS != 0 && !self.reached.contains(&table.version) {
                self.reached.push(table.version);
            }
            if rows.operation == Operation::Delete {
                return self.write_each(target, rows.operation, &images, Cascades::Source);
            }
        }
        if is_being_read(table.version, &self.state.shadow.states, self.watch) {
            return self.write_each(target, rows.operation, &images, Cascades::Nobody);
        }
        let mut changes = RowChanges::new(&target.layout, rows.operation, &images);
        let count = changes.try_fold(0, |count, it| it.map(|_| count + 1)).map_err(|error| error.at(&table.name))?;
        self.state.shadow.apply_event(table, &target.layout, rows.operation, &images, &[])?;
        self.output.pass(self.writer, target, rows.operation, &images, count)
    }

    /// For rows that are passed on unread.
    fn note_missed_cascades(&mut self, name: &TableName, rows: &RowsEvent<'_>) -> Result<()> {
        let gaps = if may_cascade(rows) { self.state.gaps_below(name)? } else { Vec::new() };
        gaps.into_iter().try_for_each(|gap| self.remark(gap))
    }

    /// Writes rows whose generated cells `unknown` only the source knows. A reading of the table brings those later.
    fn write_partial(
        &mut self,
        target: &Rc<Target>,
        operation: Operation,
        images: &[u8],
        unknown: Vec<usize>,
        cascades: bool,
    ) -> Result<()> {
        let table = &target.table;
        allow_lacking_cells(self.state.shadow.settings().on_unavailable, table, &unknown, || {
            format!("the binlog leaves generated columns of {} out", table.name)
        })?;
        self.output.unknown = unknown;
        let written =
            self.write_each(target, operation, images, if cascades { Cascades::Relay } else { Cascades::Nobody });
        self.output.unknown.clear();
        let is_owed =
            operation != Operation::Delete && !self.state.shadow.follows(table.version) && self.state.matters(table)?;
        if written.is_ok() && is_owed && self.state.may_set_aside(&table.name) {
            let reason = "only the source can compute its generated columns";
            self.remark(self.state.setting_aside(&table.name, AsideFor::Changes, reason))?;
        }
        written
    }

    /// Writes the rows one by one, each after the rows that it cascades to.
    fn write_each(&mut self, target: &Rc<Target>, operation: Operation, images: &[u8], by: Cascades) -> Result<()> {
        let (version, unknown) = (target.table.version, self.output.unknown.clone());
        self.state.shadow.prepare(version, operation, images)?;
        let changes = || (0..).zip(RowChanges::new(&target.layout, operation, images));
        let (mut ahead, mut untold) = (ReadAhead::default(), changes());
        for (row, change) in changes() {
            let mut change = change.map_err(|error| error.at(&target.table.name))?;
            let State { catalog, planner, shadow, .. } = &mut *self.state;
            if by == Cascades::Relay {
                let mut coming = untold.by_ref().skip_while(|(at, _)| *at < row).take(ahead.rows_to_tell(shadow));
                let _ = coming.try_for_each(|(_, change)| planner.read_ahead(catalog, shadow, &target.table, change?));
            }
            // MySQL can log a deleted row as it was before the statement's cascades, even if they deleted it: in a
            // multi-table delete, and always since it logs cascades. Then it can also log one that refers to itself twice.
            let (current, stale);
            let was_reached = by != Cascades::Nobody && self.reached.contains(&version);
            if let RowChange { before: Some(logged), after: None } = change
                && (was_reached || by == Cascades::Source)
            {
                current = shadow.find_after_cascade(version, logged, was_reached)?;
                change.before = current.as_deref();
                if current.is_none() {
                    continue;
                }
            }
            if shadow.states.may_be_stale(version) {
                self.output.omitted.insert(version);
                stale = self.stale_row(&target.table, change)?;
                change.before = stale.as_deref().or(change.before);
            }
            self.output.place.row = row;
            self.write_row(target, change, &unknown, by == Cascades::Relay)?;
        }
        self.output.finish(self.writer)
    }

    /// The stored row that `change` replaces. If that cannot be told, the table is left to a reading of all of it.
    fn stale_row(&mut self, table: &Table, change: RowChange<'_>) -> Result<Option<Vec<u8>>> {
        let (version, is_whole) = (table.version, self.output.unknown.is_empty());
        if let Some(replaced) = replaced_row(&mut self.state.shadow, version, change)?.filter(|_| is_whole) {
            return Ok(replaced);
        }
        let constraint = table.cascading_keys().map(|(_, key)| key.name.clone()).next().unwrap_or_default();
        self.watch.note_unknown(self.end, version);
        self.remark(Remark::Unread { version, constraint, frozen: vec![version], stale: Vec::new() }).map(|()| None)
    }

    #[inline]
    fn write_row(
        &mut self,
        target: &Rc<Target>,
        change: RowChange<'_>,
        unknown: &[usize],
        cascades: bool,
    ) -> Result<()> {
        let State { catalog, planner, shadow, version: server, keys, .. } = &mut *self.state;
        let (table, timestamp) = (&target.table, self.output.place.header.timestamp);
        let mut listener = Additions {
            output: self.output,
            writer: self.writer,
            catalog,
            planner,
            policy: shadow.settings().on_gap,
            early_drops: server.is_mariadb().then_some(&mut *self.early_drops),
            snapshots: Snapshots { keys, watch: self.watch, end: self.end },
            logged: (table.version, change.before),
            mapped: &self.mapped,
            reached: &mut self.reached,
            rows: 0,
            has_passed_key: false,
            gaps: Vec::new(),
            misses: Vec::new(),
        };
        if cascades {
            let mut walk =
                CascadeWalk { catalog, planner, shadow, listener: &mut listener, stop: self.stop, timestamp };
            walk.follow(table, change, unknown)?;
        } else {
            shadow.apply_row(table, &target.layout, change, unknown)?;
        }
        let Additions { rows, mut gaps, has_passed_key, misses, mut snapshots, .. } = listener;
        self.added_rows += rows;
        if rows > LARGEST_CASCADE.get() {
            LARGEST_CASCADE.set(rows);
        }
        // After a gap, a replica with the same keys can still finish the cascade itself.
        let has_cascaded = (rows > 0 || has_passed_key) && gaps.is_empty();
        let unread = snapshots.note_row(target, (change, unknown), false, &shadow.states)?;
        // MySQL's clock by write sets overlooks the cascades of such a parent.
        if rows > 0 && table.clustered_index().is_none() {
            self.writer.separate();
        }
        self.output.logged(self.writer, target, change, has_cascaded, unread)?;
        for miss in misses {
            self.output.omitted.insert(miss.table.version);
            gaps.extend(miss.remarks(self.state, self.writer.log(), self.watch, self.end)?);
        }
        gaps.into_iter().try_for_each(|gap| self.remark(gap))
    }

    /// Writes a rows event for replication clients only: sinks and the shadow pass over its table id.
    fn pass_unread(&mut self, spooled: &SpooledEvent<'_>, rows: &RowsEvent<'_>, binding: &Binding) -> Result<()> {
        if !self.state.readers.has_clients {
            return self.writer.log().note_thinned();
        }
        let (event, id) = (spooled.event, ChangeReader::id_for_clients(rows.table_id));
        let annotation = Annotation { source_offset: spooled.offset, ..Annotation::default() };
        self.writer.introduce_rows(event.header, &annotation, "", id, &binding.description)?;
        let flags = (rows.flags | rows_flag::STATEMENT_END).to_le_bytes();
        let (_, after_id) = TableMap::split_id(event.body)?;
        self.writer.append(event.header, &[&TableMap::encode_id(id), &flags, &after_id[flags.len()..]])
    }

    fn remark(&mut self, remark: Remark) -> Result<()> {
        let is_repeated = |earlier: &Remark| match (earlier, &remark) {
            // A definition that was taken in between is in doubt anew.
            (_, Remark::SetAside { is_news: true, .. }) => false,
            _ => *earlier == remark,
        };
        if self.remarks.iter().any(is_repeated) {
            return Ok(());
        }
        match &remark {
            Remark::Gap { table, constraint, doubtful, .. } => {
                doubtful.iter().for_each(|&version| self.watch.note_unknown(self.end, version));
                tracing::warn!(
                    "a cascade through {constraint:?} into {table} is missing from the stream; the table will be read again"
                );
                GAPS.inc();
            }
            Remark::Unknown { version } => {
                self.watch.note_unknown(self.end, *version);
                if !self.state.shadow.follows(*version) && !self.state.has_copy(*version)? {
                    self.output.omitted.insert(*version);
                    return Ok(());
                }
            }
            Remark::SetAside { table, doubt, .. } => {
                self.state.catalog.table(table).inspect(|table| self.watch.note_unknown(self.end, table.version));
                if *doubt == AsideFor::Definition && !self.state.holds.lacks_definition(table) {
                    self.output.bindings.forget_table(table);
                }
            }
            Remark::Redefined { table, .. } => self.output.bindings.forget_table(table),
            Remark::Unread { .. } | Remark::Marked { .. } => {}
        }
        self.output.finish(self.writer)?;
        self.writer.remark(&remark)?;
        self.state.apply_remark(&remark)?;
        self.remarks.push(remark);
        Ok(())
    }
}
