//! How much of a table has been read, when it is read in chunks of its primary key.
//!
//! These types are stored in the log and in checkpoints, so fields may only be added.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::binlog::{Cell, RowLayout};
use crate::catalog::{Column, ColumnOrigin, ColumnType, RowFate, Table};
use crate::sql::quote_name;
use crate::value::{Keys, constant_sql};

/// Engines that can read a range of a key in order.
const ORDERED_ENGINES: [&str; 5] = ["innodb", "myisam", "aria", "rocksdb", "tokudb"];
/// A range of an ENUM must name each of its values.
const MOST_LABELS: usize = 255;

/// The part of a table that has been read. A table that is whole has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extent {
    #[default]
    Nothing,
    UpTo(Bound),
    /// It cannot go on in chunks. The rows that were read stay as they are, until one reading of
    /// the whole table brings them up to date and adds the others.
    #[serde(rename = "Frozen")]
    NeedsFullRead,
}

/// The key of the last row that a chunk covers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bound {
    key: ChunkKey,
    cells: Vec<Vec<u8>>,
    /// About how many rows lie up to here.
    pub rows: u64,
}

/// The rows after one bound and up to another. `None` is the table's start or end.
#[derive(Clone, Default)]
pub struct Range {
    pub after: Option<Bound>,
    pub up_to: Option<Bound>,
}

/// The columns by which a table is read, each with whether it descends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkKey(Vec<(usize, bool)>);

impl Extent {
    pub fn bound(&self) -> Option<&Bound> {
        if let Self::UpTo(bound) = self { Some(bound) } else { None }
    }

    pub fn covers(&self, table: &Table, layout: &RowLayout, image: &[u8], keys: &mut Keys) -> Result<bool> {
        self.bound().map_or(Ok(false), |bound| bound.covers(table, &layout.split(image)?, keys))
    }

    /// The same rows after a schema change. `None` if no range of the new key has just those.
    pub fn follow(&self, before: &Table, after: &Table, rows: &RowFate) -> Option<Self> {
        let (bound, origins) = match (self, rows) {
            (_, RowFate::Emptied) => return Some(Self::Nothing),
            (Self::Nothing | Self::NeedsFullRead, _) => return Some(self.clone()),
            (Self::UpTo(bound), RowFate::Carried(origins)) => (bound, origins),
            (Self::UpTo(_), _) => return None,
        };
        let key = ChunkKey::of(after).filter(|key| key.0.len() == bound.key.0.len())?;
        let is_same = |(&(old, descended), &(new, descends)): (&(usize, bool), &(usize, bool))| {
            origins.get(new) == Some(&ColumnOrigin::Old(old))
                && descended == descends
                && keeps_order(&before.columns[old], &after.columns[new])
        };
        bound.key.0.iter().zip(&key.0).all(is_same).then(|| Self::UpTo(Bound { key, ..bound.clone() }))
    }
}

/// Whether each value stays as it is, and the old cells can be compared with the new.
fn keeps_order(old: &Column, new: &Column) -> bool {
    use ColumnType::{Integer, VarChar};
    let keeps_values = match (&old.kind, &new.kind) {
        (Integer { bytes: short, unsigned }, Integer { bytes: long, unsigned: other }) => {
            short <= long && unsigned == other
        }
        (VarChar { length: short, collation }, VarChar { length: long, collation: other }) => {
            short <= long && collation == other
        }
        (old, new) => old == new,
    };
    // A new AUTO_INCREMENT gives the row 0 another number.
    keeps_values
        && old.auto_increment >= new.auto_increment
        && (old.legacy_temporal, &old.generated) == (new.legacy_temporal, &new.generated)
}

impl Bound {
    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        self.cells.iter().map(Vec::as_slice)
    }

    /// Whether the row comes no later than this bound.
    pub fn covers(&self, table: &Table, row: &[Cell<'_>], keys: &mut Keys) -> Result<bool> {
        for (&(column, descends), cell) in self.key.0.iter().zip(&self.cells) {
            let order = keys.compare(&table.columns[column], row[column].unwrap_or_default(), cell)?;
            if order.is_ne() {
                return Ok(order.is_lt() != descends);
            }
        }
        Ok(true)
    }

    /// A condition for the rows after this, or with `is_upper` for those up to it.
    pub fn condition(&self, table: &Table, is_upper: bool) -> Result<String> {
        let (mut choices, mut equal) = (Vec::new(), Vec::new());
        for (&(column, descends), cell) in self.key.0.iter().zip(&self.cells) {
            let column = &table.columns[column];
            let (name, value) = (quote_name(&column.name), constant_sql(column, Some(cell))?);
            let is_above = is_upper == descends;
            let beyond = match &column.kind {
                // The servers use no index for a range of an ENUM's numbers.
                ColumnType::Enum { labels, .. } => {
                    let own: usize = value.parse().unwrap_or(0);
                    let numbers = if is_above { own + 1..labels.len() + 1 } else { 0..own };
                    let tests: Vec<String> = numbers.map(|number| format!("{name} = {number}")).collect();
                    if tests.is_empty() { "FALSE".to_owned() } else { format!("({})", tests.join(" OR ")) }
                }
                _ => format!("{name} {} {value}", if is_above { '>' } else { '<' }),
            };
            choices.push([&equal[..], &[beyond]].concat().join(" AND "));
            equal.push(format!("{name} = {value}"));
        }
        choices.extend(is_upper.then(|| equal.join(" AND ")));
        Ok(format!("({})", choices.join(" OR ")))
    }
}

impl Range {
    pub fn condition(&self, table: &Table) -> Result<String> {
        let side = |bound: &Option<Bound>, is_upper| bound.as_ref().map(|it| it.condition(table, is_upper)).transpose();
        let [after, up_to] =
            [side(&self.after, false)?, side(&self.up_to, true)?].map(|it| it.unwrap_or("TRUE".into()));
        Ok(format!("{after} AND {up_to}"))
    }

    pub fn covers(&self, table: &Table, row: &[Cell<'_>], keys: &mut Keys) -> Result<bool> {
        let mut covers = |bound: &Option<Bound>| bound.as_ref().map(|it| it.covers(table, row, keys)).transpose();
        Ok(covers(&self.after)? != Some(true) && covers(&self.up_to)? != Some(false))
    }
}

impl ChunkKey {
    /// `None` unless the table has a key whose order fkrelay can reproduce.
    pub fn of(table: &Table) -> Option<Self> {
        Self::rough(table).filter(|key| !key.columns().any(|column| has_two_orders(&table.columns[column])))
    }

    /// Like `of`, for a walk that can make up for rows which lie in no range.
    pub fn rough(table: &Table) -> Option<Self> {
        let index = table.clustered_index().filter(|_| ORDERED_ENGINES.contains(&table.engine.as_str()))?;
        // All current rows of a system-versioned table have the same end.
        let period_end = table.versioning.map(|versioning| versioning.end);
        let parts = index.parts.iter().filter(|part| part.column != period_end).map(|part| {
            let column = part.column.filter(|&column| part.prefix.is_none() && has_order(&table.columns[column]))?;
            Some((column, part.descending))
        });
        parts.collect::<Option<Vec<_>>>().filter(|parts| !parts.is_empty()).map(Self)
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|(column, _)| *column)
    }

    /// Whole numbers have only one order. For any other type, the index's may not be that of `<`.
    pub fn may_leave_holes(&self, table: &Table) -> bool {
        self.columns().any(|column| !matches!(table.columns[column].kind, ColumnType::Integer { .. }))
    }

    pub fn has_directions_of(&self, other: &Self) -> bool {
        self.0.iter().map(|(_, descends)| descends).eq(other.0.iter().map(|(_, descends)| descends))
    }

    /// Appends bytes that sort as the row does under this key. `cells` are its cells in the key's columns.
    pub fn append_order<'a>(
        &self,
        table: &Table,
        cells: impl Iterator<Item = &'a [u8]>,
        keys: &mut Keys,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        for (&(column, descends), cell) in self.0.iter().zip(cells) {
            let start = out.len();
            keys.append_ordered(&table.columns[column], cell, out)?;
            out[start..].iter_mut().filter(|_| descends).for_each(|byte| *byte = !*byte);
        }
        Ok(())
    }

    /// What follows ORDER BY.
    pub fn order_sql(&self, table: &Table) -> String {
        // With the table's name, so that it is the column and never a selected expression.
        let part = |&(column, descends): &(usize, bool)| {
            format!("{}.{}{}", table.name, quote_name(&table.columns[column].name), if descends { " DESC" } else { "" })
        };
        self.0.iter().map(part).collect::<Vec<_>>().join(", ")
    }

    pub fn bound_at(&self, row: &[Cell<'_>], rows: u64) -> Bound {
        let cells = self.columns().map(|column| row[column].unwrap_or_default().to_vec()).collect();
        Bound { key: self.clone(), cells, rows }
    }

    /// False if `later` certainly does not come after `earlier`, as fkrelay orders them.
    pub fn may_follow(&self, table: &Table, earlier: &[Cell<'_>], later: &[Cell<'_>], keys: &mut Keys) -> Result<bool> {
        for &(column, descends) in &self.0 {
            let [one, other] = [earlier, later].map(|row| row[column].unwrap_or_default());
            match keys.compare_cheaply(&table.columns[column], one, other)? {
                Some(Ordering::Equal) => {}
                order => return Ok(order.is_none_or(|order| order.is_lt() != descends)),
            }
        }
        Ok(false)
    }
}

/// Whether a table can be read in ranges of this column.
pub fn has_order(column: &Column) -> bool {
    use ColumnType as T;
    match &column.kind {
        T::Integer { .. } | T::Decimal { .. } | T::Char { .. } | T::VarChar { .. } => true,
        T::Year | T::Date | T::Time { .. } | T::DateTime { .. } | T::Timestamp { .. } => true,
        T::Uuid | T::Inet4 | T::Inet6 => true,
        T::Enum { labels, .. } => labels.len() <= MOST_LABELS,
        _ => false,
    }
}

/// MariaDB pads a CHAR with spaces in an index, and not for `<`. Under NO PAD the two then order `a` and `a\t` differently.
fn has_two_orders(column: &Column) -> bool {
    matches!(&column.kind, ColumnType::Char { collation, .. } if collation.name.contains("_nopad"))
}
