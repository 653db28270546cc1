//! The script's checks of foreign keys. The server's own are off, so that it cascades nothing a second time.
//!
//! One question serves both sides of a key: does a child have this value, and no parent? It is asked at the end, of
//! each value that the script gives to a child or takes from a parent. It is also asked before a value that was taken
//! comes back, since later children would then belong to another row.

use rustc_hash::FxHashSet;

use super::UndoOptions;
use super::script::{KeySet, ROWS_AT_ONCE, Section, Shape, finding, hash_of};
use crate::base::{Error, Kind, Result};
use crate::binlog::Cell;
use crate::catalog::{Catalog, ColumnType, ForeignKey, Table};
use crate::inspect::{label, table_label};
use crate::sql::quote_name;
use crate::value::constant_sql;

/// Forgetting that a value has been asked about only makes the script longer.
const REMEMBERED: usize = 100_000;

/// A foreign key, with the conditions on its child that wait for a check.
struct Link<'a> {
    child: &'a Table,
    key: &'a ForeignKey,
    waiting: Vec<String>,
}

/// The columns by which a table takes part in a link.
struct Side {
    link: usize,
    columns: Vec<usize>,
    is_parent: bool,
}

pub(super) struct OrphanChecks<'a> {
    shapes: &'a [Shape],
    links: Vec<Link<'a>>,
    /// For each shape.
    sides: Vec<Vec<Side>>,
    asked: FxHashSet<u64>,
    taken: KeySet,
}

impl Link<'_> {
    fn finding(&self, conditions: &[String]) -> String {
        let Self { child, key, .. } = self;
        let joins = key.columns.iter().zip(&key.parent_columns).map(|(&at, parent)| {
            let (own, parent) = (format!("c.{}", quote_name(&child.columns[at].name)), quote_name(parent));
            // A foreign key matches labels by their numbers.
            match child.columns[at].kind {
                ColumnType::Enum { .. } | ColumnType::Set { .. } => format!("p.{parent} = CAST({own} AS UNSIGNED)"),
                _ => format!("p.{parent} = {own}"),
            }
        });
        let (values, joins) = (conditions.join(" OR "), Vec::from_iter(joins).join(" AND "));
        let parents = format!("SELECT 1 FROM {} p WHERE {joins} LOCK IN SHARE MODE", key.parent);
        let mut named = child.clustered_columns();
        named.retain(|at| !key.columns.contains(at));
        let reason = format!("this row would lack its parent in {}", table_label(&key.parent));
        finding(child, &[&named[..], &key.columns].concat(), &reason, &format!("({values}) AND NOT EXISTS ({parents})"))
    }

    /// The condition for the children that have the value which `cells` have on one side. `None` if it has a NULL.
    fn condition(&self, table: &Table, side: &Side, cells: &[Cell<'_>]) -> Result<Option<String>> {
        let equal = |(&own, &at): (&usize, &usize)| {
            Ok(format!(
                "c.{} = {}",
                quote_name(&self.child.columns[own].name),
                constant_sql(&table.columns[at], cells[at])?
            ))
        };
        let parts = self.key.columns.iter().zip(&side.columns).map(equal);
        let has_value = side.columns.iter().all(|&at| cells[at].is_some());
        has_value.then(|| parts.collect::<Result<Vec<_>>>().map(|parts| parts.join(" AND "))).transpose()
    }
}

impl<'a> OrphanChecks<'a> {
    pub fn new(present: &'a Catalog, shapes: &'a [Shape], options: &UndoOptions) -> Result<Self> {
        let children = present.tables().filter(|table| !options.allows_orphans && !table.name.is_working());
        let links =
            children.flat_map(|child| child.foreign_keys.iter().map(|key| Link { child, key, waiting: Vec::new() }));
        let (links, mut sides) = (Vec::from_iter(links), Vec::new());
        for shape in shapes {
            let (table, mut own) = (&shape.table, Vec::new());
            for (link, Link { child, key, .. }) in links.iter().enumerate() {
                if child.name == table.name {
                    own.push(Side { link, columns: key.columns.clone(), is_parent: false });
                }
                if key.parent == table.name {
                    let columns = key.parent_columns.iter().map(|name| table.column_index(name)).collect::<Option<_>>();
                    own.extend(columns.map(|columns| Side { link, columns, is_parent: true }));
                }
            }
            if let Some(&at) = own.iter().flat_map(|side| &side.columns).find(|&&at| !shape.knows(at)) {
                let column = format!("{}.{}", table_label(&table.name), label(&table.columns[at].name));
                return Err(Error::new(
                    Kind::Gap,
                    format!("{column} is in a foreign key, and its values were not known"),
                )
                .remedy("add --allow-orphans, and run `fkrelay orphans` afterwards"));
            }
            sides.push(own);
        }
        Ok(Self { shapes, links, sides, asked: FxHashSet::default(), taken: KeySet::new(options) })
    }

    /// Takes a row that goes from `now` back to `old`. Returns the findings that must be ruled out before it does.
    pub fn note(
        &mut self,
        shape: usize,
        [old, now]: [Option<&[Cell<'_>]>; 2],
        end: &mut Section,
    ) -> Result<Vec<String>> {
        let (table, mut due, mut taken) = (&self.shapes[shape].table, Vec::new(), Vec::new());
        for side in &self.sides[shape] {
            let link = &mut self.links[side.link];
            let [old, now] = [old, now].map(|cells| cells.map_or(Ok(None), |cells| link.condition(table, side, cells)));
            let (old, now) = (old?, now?);
            if old == now {
                continue;
            }
            if let Some(old) = old.as_ref().filter(|old| self.taken.hashes.remove(&hash_of((side.link, old)))) {
                due.push(link.finding(std::slice::from_ref(old)));
            }
            let Some(condition) = (if side.is_parent { now } else { old }) else { continue };
            let hash = hash_of((side.link, &condition));
            taken.extend(side.is_parent.then_some(hash));
            if self.asked.len() >= REMEMBERED {
                self.asked.clear();
            }
            link.waiting.extend(self.asked.insert(hash).then_some(condition));
            if link.waiting.len() >= ROWS_AT_ONCE {
                end.require_none(&link.finding(&link.waiting))?;
                link.waiting.clear();
            }
        }
        taken.into_iter().try_for_each(|hash| self.taken.insert(hash)).map(|()| due)
    }

    pub fn finish(&self, end: &mut Section) -> Result<()> {
        let mut links = self.links.iter().filter(|link| !link.waiting.is_empty());
        links.try_for_each(|link| end.require_none(&link.finding(&link.waiting)))
    }
}
