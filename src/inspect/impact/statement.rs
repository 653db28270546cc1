//! The user's statement: checking its SQL, and running it over the rows in primary-key order.

use std::collections::BTreeSet;

use super::engine::Engine;
use super::layout::{Layout, TableLayout};
use super::rows::ReachedRow;
use crate::base::{Error, Result};
use crate::catalog::lexer::{self, Rules, Token};
use crate::catalog::{Action, Column, ColumnType, Table};
use crate::inspect::cell::{ValueForm, read_cells};
use crate::inspect::names::{label, unquote};
use crate::inspect::schema::columns_of;
use crate::sql::{Connection, enclose, quote_name, quote_text};

/// `DELETE FROM table WHERE condition`, or an UPDATE if there are assignments.
pub struct ImpactStatement {
    /// As `db.table`.
    pub table: String,
    pub condition: String,
    /// Each as `column = expression`.
    pub assignments: Vec<String>,
    /// How many rows may be held in memory.
    pub max_rows: usize,
}

/// A [`ImpactStatement`] whose SQL has been checked against its table, ready to run.
pub(super) struct Checked {
    condition: String,
    /// The columns that the condition may read.
    pub read: Vec<usize>,
    pub columns: Vec<usize>,
    /// For each of `columns`, its new value in the column's type.
    values: Vec<String>,
}

impl ImpactStatement {
    pub(super) fn check(&self, connection: &mut Connection, table: &Table) -> Result<Checked> {
        let condition = enclose(connection, &table.name, &self.condition).map_err(|error| error.at("--where"))?;
        let is_read = |column: &Column| column.kind != ColumnType::Json && mentions(&condition, column);
        let read = (0..table.columns.len()).filter(|&column| is_read(&table.columns[column])).collect();
        let mut checked = Checked { condition, read, columns: Vec::new(), values: Vec::new() };
        for assignment in &self.assignments {
            let (name, expression) = assignment
                .split_once('=')
                .ok_or_else(|| Error::config("--set has no `=`").remedy("write it as --set 'COLUMN = EXPRESSION'"))?;
            let column = columns_of(table, &[unquote(name.trim())])?[0];
            let is_used = |&&earlier: &&usize| earlier == column || mentions(expression, &table.columns[earlier]);
            if let Some(&earlier) = checked.columns.iter().find(is_used) {
                let cause = format!("--set uses {} after setting it", label(&table.columns[earlier].name));
                return Err(Error::config(cause).remedy("set each column once, and after the columns that use it"));
            }
            let expression = enclose(connection, &table.name, expression).map_err(|error| error.at("--set"))?;
            checked.values.push(cast(&expression, &table.columns[column])?);
            checked.columns.push(column);
        }
        Ok(checked)
    }
}

/// Whether `sql` names `column`. It may err on the side of yes.
fn mentions(sql: &str, column: &Column) -> bool {
    let names = |token: &Token| token.name(sql).is_some_and(|name| column.is_named(&name));
    lexer::tokenize(sql.as_bytes(), Rules { ansi_quotes: true, ..Rules::PLAIN }).iter().any(names)
}

fn cast(value: &str, column: &Column) -> Result<String> {
    let value = &match column.float_digits {
        // The server rounds the fraction alone.
        Some((_, digits)) => {
            let whole = format!("FLOOR({value} + 0e0)");
            format!("({whole} + ROUND(({value} - {whole}) * 1e{digits}) / 1e{digits})")
        }
        None => value.to_owned(),
    };
    let to = |kind: &str| format!("CAST({value} AS {kind})");
    let form = ValueForm::of(&column.kind);
    Ok(match &column.kind {
        ColumnType::Integer { .. } | ColumnType::Year => to("DECIMAL(65, 0)"),
        ColumnType::Bit { .. } => to("UNSIGNED"),
        ColumnType::Decimal { scale, .. } => to(&format!("DECIMAL(65, {scale})")),
        ColumnType::Float => to("FLOAT"),
        ColumnType::Double => value.to_owned(),
        ColumnType::Date => to("DATE"),
        ColumnType::Time { digits } => to(&format!("TIME({digits})")),
        ColumnType::DateTime { digits } | ColumnType::Timestamp { digits } => to(&format!("DATETIME({digits})")),
        ColumnType::Uuid => to("UUID"),
        ColumnType::Inet4 => to("INET4"),
        ColumnType::Inet6 => to("INET6"),
        ColumnType::Char { length, .. } if form == ValueForm::Binary => {
            format!("IF(LENGTH({value}) < {length}, {}, {})", to(&format!("BINARY({length})")), to("BINARY"))
        }
        ColumnType::Char { .. } => format!("RTRIM({})", form.comparable(value)),
        ColumnType::VarChar { .. } | ColumnType::Text { .. } => form.comparable(value),
        ColumnType::Enum { labels, collation } => {
            let labels: Vec<String> = labels.iter().map(|label| quote_text(label)).collect();
            let text = ValueForm::Text(collation.clone()).comparable(value);
            format!("IF(CHARSET({value}) = 'binary', {value} + 0, NULLIF(FIELD({text}, {}), 0))", labels.join(", "))
        }
        ColumnType::Set { .. } | ColumnType::Json | ColumnType::Geometry { .. } | ColumnType::Vector { .. } => {
            return Err(Error::config(format!("--set cannot work out values of the type of {}", label(&column.name)))
                .remedy("leave the column out, if no key involves it"));
        }
    })
}

impl Checked {
    /// Returns how many rows the statement itself deletes or changes.
    pub fn run(&self, layout: &Layout, engine: &mut Engine<'_>) -> Result<u64> {
        let root = &layout.tables[layout.root];
        let forms: Vec<ValueForm> =
            self.columns.iter().map(|&column| ValueForm::of(&root.table.columns[column].kind)).collect();
        let slots: Vec<usize> = self.columns.iter().filter_map(|&column| root.slot_of(column)).collect();
        let values: String =
            forms.iter().zip(&self.values).map(|(form, value)| format!(", {}", form.select(value))).collect();
        let (list, name, order) = (root.select_list(), &root.table.name, root.order_by(0));
        let (mut queue, mut matching) = (Vec::new(), BTreeSet::new());
        let query = format!("SELECT {list}{values} FROM {name} WHERE {} {order}", self.condition);
        engine.rows.load(layout.root, &query, |place, cells, result, mut next| {
            if !slots.is_empty() {
                let assigned = slots.iter().copied().zip(read_cells(&forms, result, &mut next)?);
                engine.planned.insert(place, assigned.filter(|(slot, cell)| cells[*slot] != *cell).collect());
            }
            queue.push(place);
            matching.insert(place);
            Ok(())
        })?;
        let is_unsettled = self.is_unsettled(layout);
        if is_unsettled {
            // Without a key, only a scan of the table itself gives the stored order.
            let hint = if root.identity.is_empty() { "USE INDEX ()" } else { "" };
            queue.clear();
            engine.rows.load(layout.root, &format!("SELECT {list} FROM {name} {hint} {order}"), |place, _, _, _| {
                queue.push(place);
                Ok(())
            })?;
        }
        let mut count = 0;
        for place in queue {
            let (row, assignments) = (&engine.rows.tables[layout.root][place], engine.planned.get(&place).cloned());
            if row.is_deleted || assignments.as_ref().is_some_and(Vec::is_empty) {
                continue;
            }
            let is_match = match self.query_for_changed(root, row).filter(|_| is_unsettled) {
                Some(query) => !engine.rows.connection.rows(&query)?.is_empty(),
                None => matching.contains(&place),
            };
            if is_match {
                count += 1;
                engine.apply(layout.root, place, assignments, None)?;
            }
        }
        Ok(count)
    }

    /// Whether a DELETE's cascade can come back and change what its condition reads, so that any
    /// row of the table may come to match, or cease to.
    fn is_unsettled(&self, layout: &Layout) -> bool {
        let (mut reached, mut pending) = (BTreeSet::from([layout.root]), vec![layout.root]);
        let mut links = Vec::new();
        while let Some(table) = pending.pop() {
            let children = layout.tables[table].indexes.iter().flat_map(|index| &index.children);
            for link in children.map(|&link| &layout.links[link]).filter(|link| link.key.cascades()) {
                links.push(link);
                pending.extend(reached.insert(link.child.table).then_some(link.child.table));
            }
        }
        let returning = links.iter().filter(|link| link.child.table == layout.root);
        self.columns.is_empty()
            && links.iter().any(|link| link.key.on_delete == Action::SetNull)
            && returning.flat_map(|link| &link.key.columns).any(|column| self.read.contains(column))
    }

    /// A query that returns a row if `row` matches as it now stands. `None` if it is unchanged.
    fn query_for_changed(&self, root: &TableLayout, row: &ReachedRow) -> Option<String> {
        let original = row.original.as_ref()?;
        let columns = root.table.columns.iter().enumerate().map(|(place, column)| {
            let name = quote_name(&column.name);
            match root.slot_of(place).filter(|&slot| row.cells[slot] != original[slot]) {
                Some(slot) => {
                    let form = &root.forms[slot];
                    format!("{} AS {name}", form.comparable(&form.literal(&row.cells[slot])))
                }
                None => name,
            }
        });
        let is_same = |(slot, form): (usize, &ValueForm)| {
            format!("{} <=> {}", root.column_sql(slot), form.literal(&original[slot]))
        };
        Some(format!(
            "SELECT 1 FROM (SELECT {} FROM {} WHERE {} LIMIT 1) AS {} WHERE {}",
            columns.collect::<Vec<_>>().join(", "),
            root.table.name,
            root.forms.iter().enumerate().map(is_same).collect::<Vec<_>>().join(" AND "),
            quote_name(&root.table.name.table),
            self.condition
        ))
    }
}
