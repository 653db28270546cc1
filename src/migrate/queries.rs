//! The statements that fill a copy and compare it. None of them locks a row of the user's.
//!
//! They give no table an alias, which LOCK TABLES would forbid, and do not say IS NULL, which is true of a zero date too.

use super::mapping::{Mapping, Pair, collated_as};
use crate::error::Result;
use crate::extent::Bound;
use crate::log::{RowKey, row_key};
use crate::sql::{Connection, Row, quote_name};
use crate::value::RowEncoder;

/// The rows after one bound and up to another. `None` is the table's start or end.
#[derive(Clone)]
pub(super) struct Range {
    pub after: Option<Bound>,
    pub up_to: Option<Bound>,
}

impl Mapping {
    fn source(&self) -> String {
        format!("{} FORCE INDEX ({})", self.keys.name, quote_name(&self.keys.indexes[0].name))
    }

    /// Sets the time zone that the new values need. To be called before rows are copied or compared.
    pub fn set_time_zone(&self, connection: &mut Connection) -> Result<()> {
        let zone = if self.needs_local_time { "@@global.time_zone" } else { "'+00:00'" };
        connection.execute(&format!("SET time_zone = {zone}"))
    }

    pub fn in_range(&self, Range { after, up_to }: &Range) -> Result<String> {
        let side = |bound: &Option<Bound>, is_upper| {
            bound.as_ref().map_or(Ok("TRUE".into()), |it| it.condition(&self.keys, is_upper))
        };
        Ok(format!("{} AND {}", side(after, false)?, side(up_to, true)?))
    }

    /// A condition for the table's rows that have one of `keys`.
    pub fn with_keys(&self, keys: &[RowKey]) -> String {
        self.any_of(keys, |pair| &pair.old.name, |pair, value| format!("{} <=> {value}", quote_name(&pair.old.name)))
    }

    fn any_of(&self, keys: &[RowKey], name: impl Fn(&Pair) -> &String, test: impl Fn(&Pair, &str) -> String) -> String {
        if let [only] = &self.matched[..]
            && !only.changes_collation()
        {
            return format!(
                "{} IN ({})",
                quote_name(name(only)),
                Vec::from_iter(keys.iter().map(|key| key.concat())).join(", ")
            );
        }
        let row = |key: &RowKey| {
            Vec::from_iter(self.matched.iter().zip(key).map(|(pair, value)| test(pair, value))).join(" AND ")
        };
        format!("({})", Vec::from_iter(keys.iter().map(row)).join(" OR "))
    }

    /// The bound `rows` rows on. `None` if the table ends before.
    pub fn bound_after(&self, connection: &mut Connection, after: Option<&Bound>, rows: u64) -> Result<Option<Bound>> {
        let condition = self.in_range(&Range { after: after.cloned(), up_to: None })?;
        let order = self.order.order_sql(&self.keys);
        let rest = format!("FROM {} WHERE {condition} ORDER BY {order} LIMIT 1 OFFSET {}", self.source(), rows - 1);
        let (mut bound, rows) = (None, after.map_or(0, |bound| bound.rows) + rows);
        self.select_keys(connection, &rest, |cells, _| {
            bound = Some(self.order.bound_at(cells, rows));
            Ok(())
        })?;
        Ok(bound)
    }

    /// `rest` is what follows the key's columns in the query.
    fn select_keys(
        &self,
        connection: &mut Connection,
        rest: &str,
        mut visit: impl FnMut(&[Option<&[u8]>], &Row) -> Result<()>,
    ) -> Result<()> {
        let (mut encoder, layout) =
            (RowEncoder::new(&self.keys, connection.version())?, self.keys.layout(connection.version().flavor)?);
        let (sql, mut image) = (format!("SELECT {} {rest}", encoder.select_list()), Vec::new());
        connection.stream(&sql, |row| {
            image.clear();
            encoder.encode(&row, &mut image)?;
            visit(&layout.split(&image)?, &row)
        })
    }

    /// Each key, and whether the query's last column is 1.
    fn keys_from(&self, connection: &mut Connection, rest: &str) -> Result<Vec<(RowKey, bool)>> {
        let mut keys = Vec::new();
        self.select_keys(connection, rest, |cells, row| {
            keys.push((row_key(&self.keys, cells, 0..cells.len())?, row.bytes(cells.len()) == Some(b"1")));
            Ok(())
        })?;
        Ok(keys)
    }

    pub fn keys_where(&self, connection: &mut Connection, condition: &str) -> Result<Vec<RowKey>> {
        let keys = self.keys_from(connection, &format!("FROM {} WHERE {condition}", self.source()))?;
        Ok(keys.into_iter().map(|(key, _)| key).collect())
    }

    /// Copies the table's rows that meet `condition`.
    pub fn insert(&self, connection: &mut Connection, condition: &str) -> Result<()> {
        let copied = self.copied.iter().map(|pair| (quote_name(&pair.new.name), quote_name(&pair.old.name)));
        let filled = self.filled.iter().map(|(name, value)| (quote_name(name), (*value).to_owned()));
        let (targets, values): (Vec<String>, Vec<String>) = copied.chain(filled).unzip();
        let (targets, values, source) = (targets.join(", "), values.join(", "), self.source());
        connection
            .execute(&format!("INSERT INTO {} ({targets}) SELECT {values} FROM {source} WHERE {condition}", self.copy))
    }

    /// Removes these rows from the copy.
    pub fn delete(&self, connection: &mut Connection, keys: &[RowKey]) -> Result<()> {
        let test = |pair: &Pair, value: &str| {
            let name = quote_name(&pair.new.name);
            if !pair.changes_collation() {
                return format!("{name} <=> {value}");
            }
            // Under the new collation another row's key may equal this one, and that must come to light as a duplicate.
            format!("{name} = {} AND {}", collated_as(&pair.new, value), pair.is_same_sql(value, &name))
        };
        connection.execute(&format!(
            "DELETE FROM {} WHERE {}",
            self.copy,
            self.any_of(keys, |pair| &pair.new.name, test)
        ))
    }

    /// The table's rows that meet `condition` and are not the same in the copy, each with whether it is missing there.
    pub fn differing(&self, connection: &mut Connection, condition: &str) -> Result<Vec<(RowKey, bool)>> {
        // Under other names, so that each of the table's names means its own column.
        let (mut columns, mut joins, mut tests) = (vec![], vec![], vec!["TRUE".to_owned()]);
        let mut alias = |pair: &Pair| {
            columns.push(format!("{} AS `~{}`", quote_name(&pair.new.name), columns.len()));
            (quote_name(&pair.old.name), format!("`~{}`", columns.len() - 1))
        };
        for pair in &self.matched {
            let (old, new) = alias(pair);
            joins
                .push(format!("{new} = {}", if pair.changes_collation() { collated_as(&pair.new, &old) } else { old }));
        }
        for pair in &self.copied {
            let (old, new) = alias(pair);
            tests.push(pair.is_same_sql(&old, &new));
        }
        let copy = format!(
            "SELECT {} FROM {} FORCE INDEX ({})",
            columns.join(", "),
            self.copy,
            quote_name(&self.copy_index.name)
        );
        let (source, joins, tests) = (self.source(), joins.join(" AND "), tests.join(" AND "));
        let rest = format!(
            ", `~0` <=> NULL FROM {source} LEFT JOIN ({copy}) `~copy` ON {joins} WHERE {condition} AND (`~0` <=> NULL OR NOT ({tests}))"
        );
        self.keys_from(connection, &rest)
    }

    /// The copy's keys, under the names and collations of the table's.
    fn copy_as_table(&self) -> String {
        let column = |pair: &Pair| {
            let new = quote_name(&pair.new.name);
            format!(
                "{} AS {}",
                if pair.changes_collation() { collated_as(&pair.old, &new) } else { new },
                quote_name(&pair.old.name)
            )
        };
        format!("(SELECT {} FROM {}) `~copy`", Vec::from_iter(self.matched.iter().map(column)).join(", "), self.copy)
    }

    /// How many more rows meet `condition` in the copy than in the table.
    pub fn surplus(&self, connection: &mut Connection, condition: &str) -> Result<i64> {
        let [copy, table] =
            [self.copy_as_table(), self.source()].map(|it| format!("(SELECT COUNT(*) FROM {it} WHERE {condition})"));
        connection.row(&format!("SELECT {copy} - {table}"))?.number(0)
    }

    /// The copy's rows that meet `condition`, and that the table does not have.
    pub fn strays(&self, connection: &mut Connection, condition: &str) -> Result<Vec<RowKey>> {
        let names = || self.matched.iter().map(|pair| quote_name(&pair.old.name)).enumerate();
        let columns = Vec::from_iter(names().map(|(at, name)| format!("{name} AS `~{at}`"))).join(", ");
        let joins = Vec::from_iter(names().map(|(at, name)| format!("`~{at}` = {name}"))).join(" AND ");
        let (copy, source) = (self.copy_as_table(), self.source());
        let rest = format!(
            "FROM {copy} LEFT JOIN (SELECT {columns} FROM {source}) `~table` ON {joins} WHERE {condition} AND `~0` <=> NULL"
        );
        Ok(self.keys_from(connection, &rest)?.into_iter().map(|(key, _)| key).collect())
    }
}
