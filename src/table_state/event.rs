//! All that can happen to a table, and what each does to its state.

use std::borrow::Cow;

use super::{Doubt, Facts, Load, Purpose, ShadowRows, SinkRows, Sinks, TableState};
use crate::catalog::{Column, ColumnDefault, ColumnOrigin, ColumnType, RowFate, Storage, Table};
use crate::chunk::Extent;
use crate::log::{AsideFor, RepairCause};

const JUMPED: &str = "its rows are not known since a stretch of the binlog was jumped over";
const SET_ASIDE: &str = "its rows are not known since it was set aside";

#[derive(Clone, Debug)]
pub enum Event<'a> {
    /// A statement, or a correction of the catalog, has given the table this definition.
    Altered(Alteration<'a>),
    /// The shadow is to read it in chunks.
    LoadBegun,
    /// Its changes have passed the sinks by until now, and the shadow too unless that `has_rows`.
    Joined {
        has_rows: bool,
    },
    /// A chunk has brought the shadow to this extent, or to the table's end.
    ShadowRead(Option<Extent>),
    /// A chunk has brought the sink to this extent.
    SinkRead {
        extent: Extent,
        opens_table: bool,
        purpose: Purpose,
    },
    /// One sink has had all of a snapshot, or all sinks have.
    SnapshotGiven {
        sink: Option<&'a str>,
        is_requested: bool,
    },
    /// The rest of it cannot be read in chunks.
    ChunksImpossible,
    /// A cascade through unread rows may have changed stored ones, in a way that a recheck finds.
    LeftStale,
    /// The stored rows have been compared again up to this extent, or to the table's end.
    Rechecked(Option<Extent>),
    /// A cascade through unread rows may have changed stored ones in any way.
    CascadeMissed,
    /// A cascade that may have reached it is missing from the stream.
    Gap,
    /// A stretch of the binlog was jumped over.
    Jumped,
    /// It has changed without rows in the binlog, and nothing depends on it.
    ChangedUnseen,
    SetAside(AsideFor),
    /// The sink is getting rows of it otherwise than by its snapshot.
    RepairPublished,
    Migrating(bool),
    /// It takes the place of the table with this state, at the cut-over of a migration.
    TakesOver(&'a TableState),
    /// A copy has taken its place.
    HandedOver,
    /// All of its rows are stored anew.
    Replaced,
    /// Its rows were compared with the source's, and are equal.
    Confirmed,
    /// Its rows may be wrong. With a reason, cascades into it cannot be followed.
    Doubted(Option<&'a str>),
    /// The ledger differs from the source in some of its rows.
    FoundDifferent,
    /// The budget has no room for it.
    Evicted,
    Pinned(bool),
    /// The sinks are to get it anew.
    SnapshotOwed,
    SnapshotRequested(Option<String>),
    /// The current sink's snapshot is given up.
    LoadDropped,
    RuleLifted,
    /// This sink has none of its rows.
    SinkReset(&'a str),
    /// A run with the current sink begins. One that `is_at_tip` has delivered the whole log.
    SinkStarted {
        is_published: bool,
        wants_snapshot: bool,
        is_at_tip: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Alteration<'a> {
    /// `None` for a new table.
    pub before: Option<&'a Table>,
    pub rows: &'a RowFate,
    /// How a gap's message names what happened.
    pub statement: &'a str,
    /// Whether the current sink takes a snapshot of it, as far as is known.
    pub is_wanted: bool,
    /// Whether rows that a partition statement removes are published as deletes.
    pub publishes_removals: bool,
    /// Other tables are still being loaded.
    pub is_in_snapshot: bool,
}

/// What the shadow must do after an event, beside dropping the rows of a table that has become absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    None,
    /// A reading in one transaction that is under way is of no more use.
    EndsReading,
    /// The same, and the table begins anew without a row.
    EmptiesRows,
}

impl Event<'_> {
    /// What a doubt that it leaves is put down to.
    fn repair_cause(&self) -> Option<RepairCause> {
        Some(match self {
            Self::Altered(Alteration { rows: RowFate::Moved { .. }, .. }) => RepairCause::Partition,
            Self::Altered(Alteration { rows: RowFate::Unknown(_), .. }) => RepairCause::SchemaChange,
            Self::SetAside(AsideFor::Changes | AsideFor::Definition) => RepairCause::UnknownChange,
            Self::Gap => RepairCause::Gap,
            Self::Jumped => RepairCause::LostBinlog,
            Self::Doubted(_) | Self::FoundDifferent => RepairCause::Mismatch,
            _ => return None,
        })
    }

    /// Whether a replay of the log always brings it back. Any other must go into a checkpoint.
    pub fn is_logged(&self) -> bool {
        use Event::*;
        let is_of_shadow = matches!(self, Replaced | Confirmed | Doubted(_) | FoundDifferent | Evicted | Pinned(_));
        let is_of_request = matches!(self, SnapshotOwed | SnapshotRequested(_) | LoadDropped);
        !(is_of_shadow || is_of_request || matches!(self, RuleLifted | SinkReset(_) | SinkStarted { .. }))
    }
}

impl TableState {
    pub(super) fn apply(&mut self, event: Event<'_>, facts: &Facts<'_>, sinks: &Sinks) -> Effect {
        // A table that is in doubt already is expected to differ.
        let cause = event.repair_cause().filter(|cause| *cause != RepairCause::Mismatch || self.cause.is_none());
        let effect = self.react(event, facts, sinks).unwrap_or(Effect::None);
        self.cause = self.doubt.and(self.cause.max(cause));
        if self.sinks.is_outdated && self.sinks.load.is_none() {
            self.sinks.snapshot_again(sinks);
        }
        effect
    }

    fn react(&mut self, event: Event<'_>, facts: &Facts<'_>, sinks: &Sinks) -> Option<Effect> {
        let (is_loading, may_go) = (self.extent().is_some(), !self.is_required(facts) && !self.owes_events(facts));
        let SinkRows { lacked_by, load, .. } = &mut self.sinks;
        match event {
            Event::Altered(alteration) => return Some(self.alter(alteration, facts, sinks)),
            Event::LoadBegun => return Some(self.begin(ShadowRows::Loading(Extent::Nothing), facts)),
            Event::Replaced => return Some(self.begin(ShadowRows::Whole, facts)),
            Event::ChangedUnseen => return Some(self.begin(ShadowRows::Absent, facts)),
            Event::Evicted if !may_go => {}
            // A reading for a sink goes on without the table.
            Event::Evicted => _ = self.begin(ShadowRows::Absent, facts),
            Event::Joined { has_rows } => {
                load.iter_mut().for_each(|load| (load.withholds, load.has_rows) = (true, false));
                return (!has_rows && self.is_required(facts)).then(|| self.react(Event::LoadBegun, facts, sinks))?;
            }
            Event::ShadowRead(_) if !is_loading => {}
            Event::ShadowRead(extent) => self.shadow = extent.map_or(ShadowRows::Whole, ShadowRows::Loading),
            Event::SinkRead { extent, opens_table, purpose } => {
                let load = load.get_or_insert_with(|| Load::new(purpose));
                (load.extent, load.has_rows, load.is_open) = (extent, true, load.is_open || opens_table);
            }
            Event::SnapshotGiven { sink, is_requested } => {
                lacked_by.retain(|other| is_requested || sink.is_some_and(|sink| sink != other));
                load.take_if(|_| sink.is_none_or(|sink| *sink == *sinks.current));
                // The table may have come to be owed while some of its rows were read on request.
                if is_requested {
                    self.sinks.load_if_lacked(sinks);
                }
            }
            Event::ChunksImpossible => return Some(self.await_full_read(self.rechecked.is_some(), sinks)),
            Event::CascadeMissed => return Some(self.await_full_read(true, sinks)),
            Event::LeftStale => self.rechecked = self.is_kept().then_some(Extent::Nothing),
            Event::Rechecked(extent) => self.rechecked = self.rechecked.take().and(extent),
            Event::Gap | Event::Jumped if is_loading => return Some(self.await_full_read(true, sinks)),
            Event::Gap | Event::Jumped => {
                // With nothing to compare it with, the sink gets the table anew.
                if !self.is_whole() && !facts.has_book {
                    self.sinks.snapshot_again(sinks);
                }
                return Some(self.put_in_doubt(matches!(event, Event::Jumped).then_some(JUMPED)));
            }
            Event::FoundDifferent => self.doubt = self.doubt.or(self.is_whole().then_some(Doubt::SomeRows)),
            Event::Doubted(reason) => return Some(self.put_in_doubt(reason)),
            Event::Confirmed => (self.doubt, self.gap_reason, self.rechecked) = (None, None, None),
            Event::SetAside(cause) => return Some(self.set_aside(cause, facts, sinks)),
            Event::RepairPublished => load.iter_mut().for_each(|load| (load.withholds, load.has_rows) = (false, true)),
            Event::Migrating(is_migrating) => self.is_migrating = is_migrating && self.is_kept(),
            Event::Pinned(is_pinned) => {
                self.is_pinned = is_pinned;
                let is_useless = self.shadow == ShadowRows::Sparse(Vec::new());
                return is_useless.then(|| self.react(Event::Evicted, facts, sinks))?;
            }
            Event::TakesOver(original) => {
                let anew = original.sinks.load.as_ref().map(|unfinished| Load::new(unfinished.purpose.clone()));
                self.sinks = SinkRows { load: anew.or(load.take()), ..original.sinks.clone() };
                self.is_pinned |= original.is_pinned;
            }
            Event::HandedOver => {
                self.sinks = SinkRows { lacked_by: sinks.known.clone(), is_unwanted: true, ..SinkRows::default() };
                self.is_pinned = false;
            }
            Event::SnapshotOwed => self.sinks.snapshot_again(sinks),
            Event::SnapshotRequested(condition) => *load = Some(Load::new(Purpose::Requested(condition))),
            Event::LoadDropped => *load = None,
            Event::RuleLifted => self.sinks.is_outdated |= load.as_ref().is_none_or(|load| load.has_rows),
            Event::SinkReset(sink) => _ = lacked_by.insert(sink.to_owned()),
            Event::SinkStarted { is_published, wants_snapshot, is_at_tip } => {
                // The changes of a table that is left out pass the sink by.
                lacked_by.extend((!wants_snapshot).then(|| sinks.current.to_string()));
                let is_owed = wants_snapshot && lacked_by.contains(&*sinks.current);
                // A sink at the tip has seen no row of a table that it lacks, unless the table has a load already.
                let new = Load { withholds: is_at_tip, has_rows: !is_at_tip, ..Load::new(Purpose::Lacking) };
                *load =
                    load.take().filter(|it| is_owed || (is_published && it.is_requested())).or(is_owed.then_some(new));
                self.sinks.is_unwanted = !wants_snapshot;
            }
        }
        None
    }

    /// Begins anew with no row stored, and nothing in doubt.
    fn begin(&mut self, rows: ShadowRows, facts: &Facts<'_>) -> Effect {
        self.shadow = if facts.may_be_kept { rows } else { ShadowRows::Absent };
        (self.doubt, self.gap_reason, self.rechecked) = (None, None, None);
        self.is_migrating &= self.is_kept();
        Effect::EmptiesRows
    }

    fn put_in_doubt(&mut self, gap_reason: Option<&str>) -> Effect {
        if self.is_kept() {
            self.doubt = Some(Doubt::Everything);
            self.gap_reason = gap_reason.map(str::to_owned).or(self.gap_reason.take());
        }
        Effect::EndsReading
    }

    /// Leaves the rest of the table to one reading of all of it. With `may_be_wrong`, even a whole table needs that.
    fn await_full_read(&mut self, may_be_wrong: bool, sinks: &Sinks) -> Effect {
        let is_mirrored = self.is_mirrored();
        if let Some(load) = &mut self.sinks.load {
            (load.withholds, load.extent) = (load.withholds && (is_mirrored || !load.has_rows), Extent::NeedsFullRead);
        } else if may_be_wrong && !sinks.current.is_empty() && !self.sinks.is_lacked(sinks) {
            let load = Load { extent: Extent::NeedsFullRead, withholds: true, ..Load::new(Purpose::Mending) };
            self.sinks.load = Some(load);
        }
        if self.extent().is_some() || (may_be_wrong && self.is_kept()) {
            (self.shadow, self.rechecked) = (ShadowRows::Loading(Extent::NeedsFullRead), None);
        }
        if !may_be_wrong {
            return Effect::None;
        }
        self.sinks.owe_to_all(sinks);
        Effect::EndsReading
    }

    fn set_aside(&mut self, cause: AsideFor, facts: &Facts<'_>, sinks: &Sinks) -> Effect {
        let has_changed = cause != AsideFor::Reading;
        // A table without transactions is compared under a lock, and read in chunks without one.
        let can_compare = has_changed || facts.table.is_transactional();
        let effect = if can_compare && self.is_whole() {
            if has_changed { self.put_in_doubt(Some(SET_ASIDE)) } else { Effect::None }
        } else if can_compare && facts.has_rows && (self.extent().is_some() || self.doubt.is_some()) {
            // The rows so far stay, and all that pass are added. They are what consumers hold, so a repair can tell
            // which of those are gone.
            (self.shadow, self.rechecked) = (ShadowRows::Sparse(Vec::new()), None);
            self.sinks.owe_to_all(sinks);
            self.put_in_doubt(Some(SET_ASIDE))
        } else if has_changed || self.is_kept() {
            if !(has_changed && facts.has_book) {
                self.sinks.owe_to_all(sinks);
            }
            self.begin(ShadowRows::Absent, facts)
        } else {
            Effect::None
        };
        self.sinks.load = self.sinks.load.take().map(|load| Load::new(load.purpose));
        self.sinks.load_if_lacked(sinks);
        effect
    }

    fn alter(&mut self, alteration: Alteration<'_>, facts: &Facts<'_>, sinks: &Sinks) -> Effect {
        let (Alteration { before, rows, is_wanted, is_in_snapshot, .. }, table) = (alteration, facts.table);
        let is_mirrored = self.is_mirrored();
        if let Some((load, before)) = self.sinks.load.as_mut().zip(before) {
            load.has_rows &= !(load.withholds && *rows == RowFate::Emptied);
            load.extent = load.extent.follow(before, table, rows).unwrap_or_else(|| {
                load.withholds = is_mirrored;
                if is_mirrored {
                    return Extent::NeedsFullRead;
                }
                tracing::warn!(
                    "the snapshot of {} starts again, since a statement changed its key or rows",
                    table.name
                );
                Extent::Nothing
            });
        }
        let effect = self.alter_shadow(alteration, facts);
        // Rows that came with no event are published as a difference, if there are rows to differ from.
        let has_unseen_rows = matches!(rows, RowFate::Moved { has_gained: true, .. })
            && !self.is_whole()
            && !(facts.has_book && alteration.publishes_removals);
        // A table that the log has seen from its creation needs no snapshot.
        if has_unseen_rows || table.storage != Storage::Rows || (before.is_none() && *rows != RowFate::Emptied) {
            self.sinks.owe_to_all(sinks);
        }
        self.sinks.is_unwanted = !is_wanted;
        self.sinks.lacked_by.extend((!is_wanted).then(|| sinks.current.to_string()));
        let has_nothing = match &self.sinks.load {
            Some(load) => load.withholds && !load.has_rows,
            None => self.sinks.is_lacked(sinks) || sinks.current.is_empty(),
        };
        self.sinks.load_if_lacked(sinks);
        // While nobody has its rows, a table that gets its first key can simply join the snapshot.
        if has_nothing && is_in_snapshot && self.lacks_rows(facts) {
            return self.begin(ShadowRows::Loading(Extent::Nothing), facts);
        }
        effect
    }

    fn alter_shadow(&mut self, alteration: Alteration<'_>, facts: &Facts<'_>) -> Effect {
        let (Alteration { before, rows, statement, publishes_removals, .. }, table) = (alteration, facts.table);
        let (mut effect, mut facts) = (Effect::EndsReading, *facts);
        match (&mut self.shadow, before) {
            _ if !facts.may_be_kept => return self.begin(ShadowRows::Absent, &facts),
            (ShadowRows::Loading(_), _) if *rows == RowFate::Emptied => {
                return self.begin(ShadowRows::Loading(Extent::Nothing), &facts);
            }
            _ if *rows == RowFate::Emptied => return self.begin(ShadowRows::Whole, &facts),
            (ShadowRows::Loading(extent), Some(before)) => {
                *extent = extent.follow(before, table, rows).unwrap_or(Extent::NeedsFullRead);
                self.rechecked.take_if(|_| *extent == Extent::NeedsFullRead);
            }
            (ShadowRows::Sparse(null), _) => *null = null_columns(null, &origins_of(before, table, rows), table),
            (ShadowRows::Whole, Some(before)) => {
                self.rechecked =
                    self.rechecked.take().map(|it| it.follow(before, table, rows).unwrap_or(Extent::Nothing));
            }
            // Its rows are not known, but none of them has a value in a new column.
            _ => match null_columns(&[], &origins_of(before, table, rows), table) {
                null if null.is_empty() && !self.is_required(&facts) => return effect,
                null => (effect, facts.has_rows) = (self.begin(ShadowRows::Sparse(null), &facts), false),
            },
        }
        let owed_events = self.owes_events(&facts) && facts.has_rows;
        let reason = match rows {
            RowFate::Unknown(reason) => Some(reason.as_str()),
            RowFate::Moved { .. } => Some("rows came or went with a partition"),
            RowFate::Emptied | RowFate::Carried(_) => None,
        };
        if let Some(reason) = reason.filter(|_| self.extent().is_none()) {
            let hides_removals = matches!(rows, RowFate::Moved { .. }) && !publishes_removals;
            let is_partial = hides_removals && self.doubt.is_none_or(|doubt| doubt == Doubt::GainedRows);
            self.doubt = Some(if is_partial { Doubt::GainedRows } else { Doubt::Everything });
            self.gap_reason = Some(format!("its rows are not known since {statement}: {reason}"));
            if let ShadowRows::Sparse(null) = &mut self.shadow {
                null.clear();
            }
        } else if self.gap_reason.is_none() && self.lacks_children(table) {
            self.gap_reason = Some(format!("its rows were not being kept when {statement} made it a child"));
        }
        // Reading a table without transactions locks it, which a spare table is not worth.
        let is_useless =
            self.shadow == ShadowRows::Sparse(Vec::new()) || (reason.is_some() && !table.is_transactional());
        if is_useless && !self.is_required(&facts) && !owed_events {
            return self.begin(ShadowRows::Absent, &facts);
        }
        effect
    }
}

/// The columns of `after` that are NULL in every row that had NULL in each of the old columns `null`.
pub fn null_columns(null: &[usize], origins: &[ColumnOrigin], after: &Table) -> Vec<usize> {
    let is_null = |column: &Column, origin: &ColumnOrigin| {
        let was_null = match origin {
            ColumnOrigin::Old(old) => null.contains(old),
            ColumnOrigin::Added => column.default == ColumnDefault::None,
            ColumnOrigin::Unknown => false,
        };
        // The stored cells of a column that is left out say nothing of the source's.
        was_null && column.left_out.is_none() && column.nullable && column.generated.is_none() && !column.auto_increment
    };
    let columns = after.columns.iter().zip(origins).enumerate();
    columns.filter(|(_, (column, origin))| is_null(column, origin)).map(|(at, _)| at).collect()
}

/// Where each column's values come from. If the statement does not say, a column of the same name is taken to hold
/// the same values, as long as they need no conversion that could fail.
pub fn origins_of<'a>(before: Option<&Table>, after: &Table, rows: &'a RowFate) -> Cow<'a, [ColumnOrigin]> {
    if let RowFate::Carried(origins) = rows {
        return origins.into();
    }
    let origin = |new: &Column| {
        let old = before?.column_index(&new.name)?;
        holds_the_same(&before?.columns[old], new).then_some(ColumnOrigin::Old(old))
    };
    after.columns.iter().map(|column| origin(column).unwrap_or(ColumnOrigin::Unknown)).collect()
}

/// Whether `new` can take any value of `old` as it is.
pub fn holds_the_same(old: &Column, new: &Column) -> bool {
    match (&old.kind, &new.kind) {
        (ColumnType::Integer { bytes: short, .. }, ColumnType::Integer { bytes: long, .. }) => short <= long,
        (ColumnType::VarChar { length: short, collation }, ColumnType::VarChar { length, collation: other }) => {
            short <= length && collation == other
        }
        (old, new) => old == new,
    }
}
