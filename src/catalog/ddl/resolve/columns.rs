//! Which columns a table has after a statement, in what order, and where each came from.

use super::{column, missing};
use crate::base::{Error, Result};
use crate::catalog::column::same_name;
use crate::catalog::ddl::context::Context;
use crate::catalog::ddl::parse::rename_columns;
use crate::catalog::ddl::syntax::{Clauses, ColumnEdit, ColumnPlace, ColumnSpec, Object, RowBound};
use crate::catalog::{
    Collation, Column, ColumnDefault, ColumnOrigin, ColumnType, Table, Versioning, VersioningPeriod, Visibility,
};

pub struct Columns {
    slots: Vec<ColumnSlot>,
    pub versioning: Option<Versioning>,
    pub period: Option<VersioningPeriod>,
}

struct ColumnSlot {
    column: Column,
    /// The column's place in the old table.
    old: Option<usize>,
    /// The place among the statement's column clauses of the one that defines it.
    clause: Option<usize>,
    row_bound: Option<RowBound>,
}

impl Columns {
    /// `collation` is the table's new default, and `converted` that of CONVERT TO.
    pub fn resolve(
        context: &Context<'_>,
        old: &Table,
        clauses: &Clauses,
        collation: &Collation,
        converted: Option<&Collation>,
    ) -> Result<Self> {
        let live = live_clauses(old, clauses);
        let mut columns = Self { slots: Vec::new(), versioning: None, period: None };
        columns.keep_old(context, old, clauses, &live, converted)?;
        for &(number, clause) in &live {
            columns.place(number, clause, column::resolve(context, clause, collation, converted)?)?;
        }
        columns.apply_edits(context, old, clauses)?;
        columns.promote_first_timestamp(context, clauses);
        columns.resolve_versioning(old, clauses)?;
        columns.resolve_period(old, clauses)?;
        columns.follow_renames(context, old);
        if columns.slots.is_empty() {
            return Err(Error::unreadable("the statement leaves the table's columns to its engine"));
        }
        Ok(columns)
    }

    fn keep_old(
        &mut self,
        context: &Context<'_>,
        old: &Table,
        clauses: &Clauses,
        live: &[(usize, &ColumnSpec)],
        converted: Option<&Collation>,
    ) -> Result<()> {
        for (index, before) in old.columns.iter().enumerate() {
            let row_bound = old.versioning.and_then(|Versioning { start, end }| {
                (index == start).then_some(RowBound::Start).or((index == end).then_some(RowBound::End))
            });
            let mut slot = ColumnSlot { column: before.clone(), old: Some(index), clause: None, row_bound };
            if before.visibility != Visibility::Hidden && clauses.drops(Object::Column, &before.name) {
                // A versioned table keeps a dropped period column, hidden.
                let Some(bound) = row_bound.filter(|_| clauses.versioning != Some(false)) else { continue };
                slot.column = Column { kind: before.kind.clone(), ..hidden_column(bound) };
            } else {
                let replaces = |clause: &ColumnSpec| clause.replaces.as_ref().is_some_and(|name| before.is_named(name));
                slot.clause = live.iter().find(|(_, clause)| replaces(clause)).map(|&(number, _)| number);
                // AFTER knows columns by their new names, whichever clause comes first.
                if let Some(name) = new_name(clauses, slot.clause, before) {
                    name.clone_into(&mut slot.column.name);
                }
            }
            if context.is_mariadb() && clauses.redefines && slot.column.visibility != Visibility::Hidden {
                column::upgrade_format(context, &mut slot.column);
            }
            if let Some(converted) = converted {
                column::convert(context, &mut slot.column, converted)?;
            }
            self.slots.push(slot);
        }
        Ok(())
    }

    fn place(&mut self, number: usize, clause: &ColumnSpec, column: Column) -> Result<()> {
        let mut slot = ColumnSlot { column, old: None, clause: Some(number), row_bound: clause.row_bound };
        let mut at = self.slots.len();
        if let Some(name) = &clause.replaces {
            match self.slots.iter().position(|slot| slot.clause == Some(number)) {
                Some(own) => at = own,
                // MariaDB lets a clause redefine a column that the same statement added.
                None => drop(self.slots.remove(self.position(name)?)),
            }
            if at < self.slots.len() {
                let replaced = self.slots.remove(at);
                (slot.old, slot.row_bound) = (replaced.old, slot.row_bound.or(replaced.row_bound));
            }
        }
        match &clause.place {
            Some(ColumnPlace::First) => at = 0,
            Some(ColumnPlace::After(name)) => at = self.position(name)? + 1,
            None => {}
        }
        self.slots.insert(at.min(self.slots.len()), slot);
        Ok(())
    }

    /// A column that is not found was named under IF EXISTS.
    fn apply_edits(&mut self, context: &Context<'_>, old: &Table, clauses: &Clauses) -> Result<()> {
        for (name, edit) in &clauses.column_edits {
            let Some(at) = old.column_index(name).and_then(|index| self.successor(index)).or(self.position(name).ok())
            else {
                continue;
            };
            match edit {
                ColumnEdit::Default(default) => column::set_default(context, &mut self.slots[at].column, default)?,
                ColumnEdit::Visibility(visibility) => self.slots[at].column.visibility = *visibility,
                ColumnEdit::Rename(_) => {}
            }
        }
        Ok(())
    }

    /// Without `explicit_defaults_for_timestamp`, the first TIMESTAMP may get a default by itself.
    fn promote_first_timestamp(&mut self, context: &Context<'_>, clauses: &Clauses) {
        let first = self.slots.iter_mut().find_map(|slot| match slot.column.kind {
            ColumnType::Timestamp { digits } => Some((slot, digits)),
            _ => None,
        });
        if let Some((slot, digits)) = first
            && let Some(spec) = slot.clause.and_then(|number| clauses.columns.get(number))
            && !(context.explicit_defaults_for_timestamp() || slot.column.nullable || spec.updates_itself)
            && spec.default.is_none()
            && spec.row_bound.is_none()
            && slot.column.generated.is_none()
        {
            slot.column.default = ColumnDefault::CurrentTimestamp { digits };
        }
    }

    fn resolve_versioning(&mut self, old: &Table, clauses: &Clauses) -> Result<()> {
        // Hidden columns move behind all others, but not yet one that was dropped just now.
        let was_hidden =
            |slot: &ColumnSlot| slot.old.is_some_and(|at| old.columns[at].visibility == Visibility::Hidden);
        self.slots.sort_by_key(was_hidden);
        if !self.slots.is_sorted_by_key(|slot| slot.column.visibility == Visibility::Hidden) {
            let cause = "a dropped period column stays in its rows, at a place that the source does not show";
            return Err(
                Error::unreadable(cause).remedy("run ALTER TABLE ... FORCE on the table, which moves it to the end")
            );
        }
        if !clauses.versioning.unwrap_or(old.versioning.is_some()) {
            self.slots.retain(|slot| slot.column.visibility != Visibility::Hidden);
            return Ok(());
        }
        let mut find = |bound: RowBound| {
            let at = self.slots.iter().position(|slot| slot.row_bound == Some(bound)).unwrap_or_else(|| {
                let column = hidden_column(bound);
                self.slots.push(ColumnSlot { column, old: None, clause: None, row_bound: Some(bound) });
                self.slots.len() - 1
            });
            self.slots[at].column.nullable = false;
            at
        };
        self.versioning = Some(Versioning { start: find(RowBound::Start), end: find(RowBound::End) });
        Ok(())
    }

    fn resolve_period(&mut self, old: &Table, clauses: &Clauses) -> Result<()> {
        let (name, start, end) = match (&old.period, &clauses.period) {
            (Some(period), _) if !clauses.drops(Object::Period, &period.name) => {
                let follow = |index: usize| self.heir(old, index).ok_or_else(|| missing("column for", &period.name));
                (&period.name, follow(period.start)?, follow(period.end)?)
            }
            (_, Some(new)) => (&new.name, self.position(&new.start)?, self.position(&new.end)?),
            _ => return Ok(()),
        };
        self.forbid_null(start);
        self.forbid_null(end);
        self.period = Some(VersioningPeriod { name: name.clone(), start, end });
        Ok(())
    }

    /// Expressions that the statement did not write follow the columns that it renamed.
    fn follow_renames(&mut self, context: &Context<'_>, old: &Table) {
        let renames = self.renames(old);
        let renames: Vec<(&str, &str)> = renames.iter().map(|(old, new)| (old.as_str(), new.as_str())).collect();
        for ColumnSlot { column, .. } in
            self.slots.iter_mut().filter(|slot| slot.clause.is_none() && !renames.is_empty())
        {
            let expression = match (&mut column.generated, &mut column.default) {
                (Some(generated), _) => &mut generated.expression,
                (None, ColumnDefault::Expression(expression)) => expression,
                _ => continue,
            };
            if let Some(renamed) = rename_columns(context, expression, &renames) {
                *expression = renamed;
            }
        }
    }

    pub fn position(&self, name: &str) -> Result<usize> {
        self.slots.iter().position(|slot| slot.column.is_named(name)).ok_or_else(|| missing("column", name))
    }

    fn successor(&self, old_index: usize) -> Option<usize> {
        self.slots.iter().position(|slot| slot.old == Some(old_index))
    }

    /// The column that takes an old one's place in keys: itself, or a new one of the same name.
    pub fn heir(&self, old: &Table, old_index: usize) -> Option<usize> {
        let name = &old.columns.get(old_index)?.name;
        self.successor(old_index)
            .or_else(|| self.slots.iter().position(|slot| slot.old.is_none() && slot.column.is_named(name)))
    }

    pub fn get(&self, at: usize) -> &Column {
        &self.slots[at].column
    }

    pub fn forbid_null(&mut self, at: usize) {
        self.slots[at].column.nullable = false;
    }

    pub fn renames(&self, old: &Table) -> Vec<(String, String)> {
        let pairs = self.slots.iter().filter_map(|slot| Some((&old.columns.get(slot.old?)?.name, &slot.column.name)));
        pairs.filter(|(old, new)| old != new).map(|(old, new)| (old.clone(), new.clone())).collect()
    }

    /// A generated column counts as added whenever the server may have computed other values for it.
    pub fn origins(&self, context: &Context<'_>, old: &Table) -> Vec<ColumnOrigin> {
        let before = |slot: &ColumnSlot| slot.old.and_then(|index| old.columns.get(index));
        let is_retyped = |slot: &ColumnSlot| {
            before(slot)
                .is_none_or(|before| before.kind != slot.column.kind || before.float_digits != slot.column.float_digits)
        };
        let changed = self.slots.iter().filter(|slot| is_retyped(slot));
        let mut changed: Vec<(&str, &str)> = changed.map(|slot| (slot.column.name.as_str(), "")).collect();
        let mut origins = Vec::with_capacity(self.slots.len());
        for slot in &self.slots {
            let is_recomputed = slot.column.generated.as_ref().is_some_and(|generated| {
                let is_redefined = before(slot).is_none_or(|before| before.generated != slot.column.generated);
                is_retyped(slot)
                    || (slot.clause.is_some() && is_redefined)
                    || rename_columns(context, &generated.expression, &changed).is_some()
            });
            if is_recomputed {
                changed.push((&slot.column.name, ""));
            }
            // The server overwrites a column that becomes a bound of the system-time period.
            let is_new_bound = slot.row_bound.is_some() && old.versioning.is_none();
            origins.push(
                slot.old.filter(|_| !is_recomputed && !is_new_bound).map_or(ColumnOrigin::Added, ColumnOrigin::Old),
            );
        }
        origins
    }

    pub fn into_columns(self) -> Vec<Column> {
        self.slots.into_iter().map(|slot| slot.column).collect()
    }
}

/// The column clauses that IF [NOT] EXISTS leaves in force, each with its place among all.
fn live_clauses<'a>(old: &Table, clauses: &'a Clauses) -> Vec<(usize, &'a ColumnSpec)> {
    let mut live: Vec<(usize, &ColumnSpec)> = Vec::new();
    for (number, clause) in clauses.columns.iter().enumerate() {
        let exists = |name: &str| {
            old.column_index(name).is_some() || live.iter().any(|(_, other)| same_name(&other.column.name, name))
        };
        let applies = match &clause.replaces {
            _ if !clause.guarded => true,
            Some(name) => exists(name),
            None => !exists(&clause.column.name),
        };
        if applies {
            live.push((number, clause));
        }
    }
    live
}

fn new_name<'a>(clauses: &'a Clauses, clause: Option<usize>, column: &Column) -> Option<&'a String> {
    let redefined = clause.and_then(|number| clauses.columns.get(number)).map(|clause| &clause.column.name);
    redefined.or_else(|| {
        clauses.column_edits.iter().find_map(|(old, edit)| match edit {
            ColumnEdit::Rename(new) if column.is_named(old) => Some(new),
            _ => None,
        })
    })
}

fn hidden_column(bound: RowBound) -> Column {
    let name = if bound == RowBound::Start { "row_start" } else { "row_end" };
    Column { nullable: false, visibility: Visibility::Hidden, ..Column::new(name, ColumnType::Timestamp { digits: 6 }) }
}
