//! One walk over a child table. Each batch is a statement of its own, so no snapshot stays open between them.

use std::sync::Arc;
use std::time::Instant;

use rustc_hash::FxHashSet;
use serde_json::{Map, Value};

use super::BatchPace;
use crate::base::{Result, Stop};
use crate::catalog::{ColumnType, ForeignKey, Table};
use crate::chunk::{ChunkKey, Throttle, Walk};
use crate::inspect::cell::{KeyValue, ValueForm, read_cells};
use crate::sql::{Connection, Row, quote_name};

const EXAMPLES: usize = 5;
/// How many values one query to another server asks about.
const VALUES_PER_QUERY: usize = 500;

/// How many orphans there are, and the first few.
type FoundOrphans = (u64, Vec<Map<String, Value>>);

/// Some columns of a table, and how they compare.
pub struct End {
    pub table: Arc<Table>,
    pub columns: Vec<usize>,
    forms: Vec<ValueForm>,
}

/// Where a key's parent rows are looked for: on the source, on another server, or nowhere.
pub enum Parent<'a> {
    Here(End),
    Elsewhere(End, &'a mut Connection),
    /// Its table was dropped, so every child that names one is an orphan.
    Missing,
}

impl End {
    /// The columns, compared as InnoDB compares them.
    pub fn as_stored(table: Arc<Table>, columns: &[usize]) -> Self {
        let forms = columns.iter().map(|&column| ValueForm::of(&table.columns[column].kind)).collect();
        Self { table, columns: columns.to_vec(), forms }
    }

    /// The columns, compared as an application compares them: an ENUM or SET by its labels.
    pub fn by_value(table: Arc<Table>, columns: &[usize]) -> Self {
        let mut end = Self::as_stored(table, columns);
        for (form, &column) in end.forms.iter_mut().zip(columns) {
            if let ColumnType::Enum { collation, .. } | ColumnType::Set { collation, .. } =
                &end.table.columns[column].kind
            {
                *form = ValueForm::Text(collation.clone());
            }
        }
        end
    }

    /// The parent side of `key` in one of the server's own tables, whose types must be the child's.
    pub fn unknown(key: &ForeignKey, child: &End) -> Self {
        let mut table = Table { name: key.parent.clone(), ..Table::clone(&child.table) };
        for (&column, name) in child.columns.iter().zip(&key.parent_columns) {
            table.columns[column].name.clone_from(name);
        }
        Self::as_stored(Arc::new(table), &child.columns)
    }

    fn names(&self, alias: &str) -> Vec<String> {
        self.columns.iter().map(|&column| format!("{alias}.{}", quote_name(&self.table.columns[column].name))).collect()
    }

    fn select_list(&self) -> String {
        self.forms.iter().zip(self.names("c")).map(|(form, name)| form.select(&name)).collect::<Vec<_>>().join(", ")
    }

    /// A join, and a condition under which this table has no row equal to `values`.
    fn lacking(&self, values: &[String]) -> (String, String) {
        let names = self.names("p");
        let equals =
            |((name, form), value): ((&String, &ValueForm), &String)| format!("{name} = {}", form.comparable(value));
        let equalities: Vec<String> = names.iter().zip(&self.forms).zip(values).map(equals).collect();
        // On a NOT NULL date, IS NULL would also match the zero date.
        let is_lacking = format!("{} <=> NULL", names[0]);
        (format!("LEFT JOIN {} AS p ON {}", self.table.name, equalities.join(" AND ")), is_lacking)
    }
}

/// The search for one key's orphans.
pub struct OrphanScan<'a> {
    source: &'a mut Connection,
    child: End,
    parent: Parent<'a>,
    /// The columns of an example: the primary key, and then the key under test.
    shown: Vec<usize>,
}

impl<'a> OrphanScan<'a> {
    pub fn new(source: &'a mut Connection, child: End, parent: Parent<'a>) -> Self {
        let mut shown = child.table.clustered_columns();
        shown.extend(child.columns.iter().filter(|column| !shown.contains(column)).collect::<Vec<_>>());
        Self { source, child, parent, shown }
    }

    pub fn run(mut self, pace: BatchPace) -> Result<FoundOrphans> {
        let (mut found, table) = (FoundOrphans::default(), Arc::clone(&self.child.table));
        // Batches are cut by the primary key, or else by the key under test.
        let own = table.clustered_index().map(|index| table.reduced_to(Some(index), &table.clustered_columns()));
        let tested = table.reduced_to(None, &self.child.columns);
        if let Some((key, keys)) = own.into_iter().chain([tested]).find_map(|it| Some((ChunkKey::rough(&it)?, it))) {
            let (walk, throttle, mut bounds) = (Walk { table: &keys, key: &key }, Throttle::default(), Vec::new());
            loop {
                throttle.wait(self.source, &Stop::default())?;
                let range = walk.next_range(self.source, bounds.last().cloned(), pace.batch_rows)?;
                self.search(&format!("{} WHERE {}", walk.source(), walk.condition(&range)?), &mut found)?;
                let Some(bound) = range.up_to else { break };
                bounds.push(bound);
                throttle.pause(Instant::now(), pace.pause);
            }
            if self.source.in_one_read(|source| walk.is_covered(source, &bounds))? {
                return Ok(found);
            }
            tracing::info!(
                "searching {} in one query, since its batches do not add up to its count of rows",
                table.name
            );
        }
        found = FoundOrphans::default();
        self.search(&table.name.to_string(), &mut found).map(|()| found)
    }

    /// `rows` is what follows FROM in a query for the rows to search.
    fn search(&mut self, rows: &str, (count, examples): &mut FoundOrphans) -> Result<()> {
        let orphans = self.orphans_in(rows)?;
        *count += orphans.len() as u64;
        examples.extend(orphans.iter().take(EXAMPLES - examples.len()).map(|row| self.example(row)));
        Ok(())
    }

    fn orphans_in(&mut self, rows: &str) -> Result<Vec<Row>> {
        let (names, table) = (self.child.names("c"), &self.child.table);
        let (join, is_lacking) = match &self.parent {
            Parent::Here(parent) => parent.lacking(&names),
            _ => (String::new(), "TRUE".into()),
        };
        let shown: Vec<String> = self.shown.iter().map(|&column| displayed(table, column)).collect();
        let list = Vec::from_iter(self.shown.iter().map(|&column| quote_name(&table.columns[column].name)));
        let query = format!(
            "SELECT {}, {} FROM (SELECT {} FROM {rows}) AS c {join} WHERE {} AND {is_lacking} ORDER BY c.{}",
            shown.join(", "),
            self.child.select_list(),
            list.join(", "),
            not_null(&names),
            list.join(", c.")
        );
        let mut suspects = self.source.rows(&query)?;
        let Parent::Elsewhere(parent, server) = &mut self.parent else { return Ok(suspects) };
        let key_of = |row: &Row| read_cells(&self.child.forms, row, &mut self.shown.len());
        let mut lacking: FxHashSet<Box<[KeyValue]>> = suspects.iter().map(key_of).collect::<Result<_>>()?;
        lacking = lacking_on(server, parent, &self.child.forms, lacking)?;
        if lacking.is_empty() {
            return Ok(Vec::new());
        }
        // The servers share no snapshot. A second look at each drops rows that were only on their
        // way out, or whose parent was on its way in.
        suspects = self.source.rows(&query)?;
        lacking = lacking_on(server, parent, &self.child.forms, lacking)?;
        suspects.retain(|row| key_of(row).is_ok_and(|key| lacking.contains(&key)));
        Ok(suspects)
    }

    fn example(&self, row: &Row) -> Map<String, Value> {
        let cell = |(at, &column): (usize, &usize)| {
            (self.child.table.columns[column].name.clone(), row.bytes(at).map(|_| row.text(at)).into())
        };
        self.shown.iter().enumerate().map(cell).collect()
    }
}

fn not_null(names: &[String]) -> String {
    names.iter().map(|name| format!("{name} IS NOT NULL")).collect::<Vec<_>>().join(" AND ")
}

/// The column as UTF-8 text.
fn displayed(table: &Table, column: usize) -> String {
    let (name, kind) = (quote_name(&table.columns[column].name), &table.columns[column].kind);
    if ValueForm::of(kind) == ValueForm::Binary || matches!(kind, ColumnType::Bit { .. }) {
        format!("CONCAT('0x', HEX(c.{name}))")
    } else {
        format!("CONVERT(c.{name} USING utf8mb4)")
    }
}

/// Those of `keys` that `parent` lacks. Its server compares them, by its own collations.
fn lacking_on(
    server: &mut Connection,
    parent: &End,
    forms: &[ValueForm],
    keys: FxHashSet<Box<[KeyValue]>>,
) -> Result<FxHashSet<Box<[KeyValue]>>> {
    let keys: Vec<Box<[KeyValue]>> = keys.into_iter().collect();
    let aliases: Vec<String> = (0..forms.len()).map(|at| format!("v.c{at}")).collect();
    let (join, is_lacking) = parent.lacking(&aliases);
    let mut lacking = FxHashSet::default();
    for chunk in keys.chunks(VALUES_PER_QUERY) {
        let select = |(place, key): (usize, &[KeyValue])| {
            let cells = forms.iter().zip(key).enumerate();
            let values: String = cells.map(|(at, (form, cell))| format!(", {} AS c{at}", form.literal(cell))).collect();
            format!("SELECT {place} AS place{values}")
        };
        let values = chunk.iter().map(|key| &**key).enumerate().map(select).collect::<Vec<_>>().join(" UNION ALL ");
        for row in server.rows(&format!("SELECT v.place FROM ({values}) AS v {join} WHERE {is_lacking}"))? {
            lacking.extend(chunk.get(row.number::<usize>(0)?).cloned());
        }
    }
    Ok(lacking)
}
