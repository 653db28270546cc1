//! One walk over a child table. Each batch is a statement of its own, so no snapshot stays open between them.

use std::sync::Arc;

use rustc_hash::FxHashSet;
use serde_json::{Map, Value};

use super::Pace;
use crate::base::Result;
use crate::catalog::{ColumnType, ForeignKey, Table};
use crate::chunk::may_leave_holes;
use crate::inspect::cell::{Cell, Form, read_cells};
use crate::inspect::schema::clustered_columns;
use crate::sql::{Connection, Row, quote_name, ranges_cover};

const EXAMPLES: usize = 5;
/// How many values one query to another server asks about.
const VALUES_PER_QUERY: usize = 500;

/// How many orphans there are, and the first few.
type Found = (u64, Vec<Map<String, Value>>);

/// Some columns of a table, and how they compare.
pub struct End {
    pub table: Arc<Table>,
    pub columns: Vec<usize>,
    forms: Vec<Form>,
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
        let forms = columns.iter().map(|&column| Form::of(&table.columns[column].kind)).collect();
        Self { table, columns: columns.to_vec(), forms }
    }

    /// The columns, compared as an application compares them: an ENUM or SET by its labels.
    pub fn by_value(table: Arc<Table>, columns: &[usize]) -> Self {
        let mut end = Self::as_stored(table, columns);
        for (form, &column) in end.forms.iter_mut().zip(columns) {
            if let ColumnType::Enum { collation, .. } | ColumnType::Set { collation, .. } =
                &end.table.columns[column].kind
            {
                *form = Form::Text(collation.clone());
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
            |((name, form), value): ((&String, &Form), &String)| format!("{name} = {}", form.comparable(value));
        let equalities: Vec<String> = names.iter().zip(&self.forms).zip(values).map(equals).collect();
        // On a NOT NULL date, IS NULL would also match the zero date.
        let is_lacking = format!("{} <=> NULL", names[0]);
        (format!("LEFT JOIN {} AS p ON {}", self.table.name, equalities.join(" AND ")), is_lacking)
    }

    /// A condition that compares the columns with `bound`.
    /// It is spelled out, because MariaDB uses no index to compare tuples.
    fn compared(&self, bound: &[Cell], strictly: &str, finally: &str) -> String {
        let terms = self.names("c").into_iter().zip(&self.forms).zip(bound).rev();
        terms.fold(String::new(), |rest, ((name, form), cell)| match form.literal(cell) {
            value if rest.is_empty() => format!("{name} {finally} {value}"),
            value => format!("({name} {strictly} {value} OR {name} = {value} AND {rest})"),
        })
    }
}

/// The search for one key's orphans.
pub struct Scan<'a> {
    source: &'a mut Connection,
    child: End,
    parent: Parent<'a>,
    /// What batches are cut by: the primary key, or else the key under test.
    order: End,
    /// The columns of an example.
    shown: Vec<usize>,
}

impl<'a> Scan<'a> {
    pub fn new(source: &'a mut Connection, child: End, parent: Parent<'a>) -> Self {
        let mut shown = clustered_columns(&child.table);
        let order = End::as_stored(child.table.clone(), if shown.is_empty() { &child.columns } else { &shown });
        shown.extend(child.columns.iter().filter(|column| !shown.contains(column)).collect::<Vec<_>>());
        Self { source, child, parent, order, shown }
    }

    pub fn run(mut self, pace: Pace) -> Result<Found> {
        let (mut found, mut ranges) = (Found::default(), Vec::new());
        let (table, order) = (self.child.table.name.clone(), self.order.names("c"));
        let has_key = not_null(&order);
        let mut remaining = has_key.clone();
        loop {
            let (list, order, skipped) =
                (self.order.select_list(), order.join(", "), pace.batch_rows.saturating_sub(1));
            let query =
                format!("SELECT {list} FROM {table} AS c WHERE {remaining} ORDER BY {order} LIMIT {skipped}, 1");
            let last = self.source.rows(&query)?.first().map(|row| read_cells(&self.order.forms, row, &mut 0));
            let last = last.transpose()?;
            let upper = last.as_ref().map_or("TRUE".into(), |last| self.order.compared(last, "<", "<="));
            let range = format!("{remaining} AND {upper}");
            self.search(&range, &mut found)?;
            ranges.push(range);
            let Some(last) = last else { break };
            remaining = format!("{has_key} AND {}", self.order.compared(&last, ">", ">"));
            std::thread::sleep(pace.pause);
        }
        if ranges.len() > 1 && !self.is_covered(ranges, &has_key)? {
            tracing::info!("searching {table} in one query, since its batches do not add up to its count of rows");
            found = Found::default();
            self.search("TRUE", &mut found)?;
        }
        Ok(found)
    }

    fn is_covered(&mut self, mut ranges: Vec<String>, has_key: &str) -> Result<bool> {
        if !may_leave_holes(&self.order.table, self.order.columns.iter().copied()) {
            return Ok(true);
        }
        ranges.push(format!("NOT ({has_key})"));
        self.source.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; START TRANSACTION READ ONLY")?;
        let is_covered = ranges_cover(self.source, &format!("{} AS c", self.child.table.name), "", &ranges)?;
        self.source.execute("COMMIT").map(|()| is_covered)
    }

    fn search(&mut self, range: &str, (count, examples): &mut Found) -> Result<()> {
        let orphans = self.orphans_in(range)?;
        *count += orphans.len() as u64;
        examples.extend(orphans.iter().take(EXAMPLES - examples.len()).map(|row| self.example(row)));
        Ok(())
    }

    fn orphans_in(&mut self, range: &str) -> Result<Vec<Row>> {
        let (names, table) = (self.child.names("c"), &self.child.table);
        let (join, is_lacking) = match &self.parent {
            Parent::Here(parent) => parent.lacking(&names),
            _ => (String::new(), "TRUE".into()),
        };
        let shown: Vec<String> = self.shown.iter().map(|&column| displayed(table, column)).collect();
        let query = format!(
            "SELECT {}, {} FROM {} AS c {join} WHERE {range} AND {} AND {is_lacking} ORDER BY {}",
            shown.join(", "),
            self.child.select_list(),
            table.name,
            not_null(&names),
            self.order.names("c").join(", ")
        );
        let mut suspects = self.source.rows(&query)?;
        let Parent::Elsewhere(parent, server) = &mut self.parent else { return Ok(suspects) };
        let key_of = |row: &Row| read_cells(&self.child.forms, row, &mut self.shown.len());
        let mut lacking: FxHashSet<Box<[Cell]>> = suspects.iter().map(key_of).collect::<Result<_>>()?;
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
    if Form::of(kind) == Form::Binary || matches!(kind, ColumnType::Bit { .. }) {
        format!("CONCAT('0x', HEX(c.{name}))")
    } else {
        format!("CONVERT(c.{name} USING utf8mb4)")
    }
}

/// Those of `keys` that `parent` lacks. Its server compares them, by its own collations.
fn lacking_on(
    server: &mut Connection,
    parent: &End,
    forms: &[Form],
    keys: FxHashSet<Box<[Cell]>>,
) -> Result<FxHashSet<Box<[Cell]>>> {
    let keys: Vec<Box<[Cell]>> = keys.into_iter().collect();
    let aliases: Vec<String> = (0..forms.len()).map(|at| format!("v.c{at}")).collect();
    let (join, is_lacking) = parent.lacking(&aliases);
    let mut lacking = FxHashSet::default();
    for chunk in keys.chunks(VALUES_PER_QUERY) {
        let select = |(place, key): (usize, &[Cell])| {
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
