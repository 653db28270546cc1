//! The statements that fill a copy and compare it. None of them locks a row of the user's.
//!
//! They give no table an alias, which LOCK TABLES would forbid, and do not say IS NULL, which is true of a zero date too.

use super::conversion::{Pair, collated_as, is_identical_sql};
use super::key_clauses::list;
use super::mapping::{Mapping, Saved};
use super::server_rules::within;
use super::stage::key_column;
use crate::base::Result;
use crate::chunk::{Range, Walk, select_rows};
use crate::log::{RowKey, row_key};
use crate::sql::{Connection, quote_name, quote_text};

/// A row that is not the same in the copy.
pub(super) struct Difference {
    pub key: RowKey,
    /// The columns in which it is not, quoted. `None` if it is missing there.
    pub columns: Option<String>,
}

impl Mapping {
    pub fn walk(&self) -> Walk<'_> {
        Walk { table: &self.keys, key: &self.order }
    }

    /// A condition for the table's rows that have one of `keys`.
    pub fn with_keys(&self, keys: &[RowKey]) -> String {
        self.any_of(keys, |pair| &pair.old.name, |pair, value| format!("{} <=> {value}", quote_name(&pair.old.name)))
    }

    /// The same for a message.
    pub fn shown_keys(&self, keys: &[RowKey]) -> String {
        if self.secrets.has_key { "the key has a protected value".to_owned() } else { self.with_keys(keys) }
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

    /// `rest` may begin with one more column, which is then the difference's `columns`.
    fn keys_from(&self, connection: &mut Connection, rest: &str) -> Result<Vec<Difference>> {
        let mut keys = Vec::new();
        select_rows(connection, &self.keys, rest, |cells, row| {
            let columns = row.bytes(cells.len()).map(|_| row.text(cells.len()));
            keys.push(Difference { key: row_key(&self.keys, cells, 0..cells.len())?, columns });
            Ok(())
        })?;
        Ok(keys)
    }

    pub fn keys_where(&self, connection: &mut Connection, condition: &str) -> Result<Vec<RowKey>> {
        let keys = self.keys_from(connection, &format!("FROM {} WHERE {condition}", self.walk().source()))?;
        Ok(keys.into_iter().map(|it| it.key).collect())
    }

    /// Copies the table's rows that meet `condition`.
    pub fn insert(&self, connection: &mut Connection, condition: &str) -> Result<()> {
        let Some(stage) = &self.stage else {
            return self.insert_from(connection, |pair| &pair.old.name, (&self.walk().source(), condition));
        };
        let name = stage.name.to_string();
        stage
            .with_rows(connection, (self, condition), |it| self.insert_from(it, |pair| &pair.new.name, (&name, "TRUE")))
    }

    /// `name` gives a column's name in `source`.
    fn insert_from(
        &self,
        connection: &mut Connection,
        name: fn(&Pair) -> &String,
        (source, condition): (&str, &str),
    ) -> Result<()> {
        let mut insert = |others: Vec<(&String, String)>, rest: String| {
            let copied = self.copied.iter().map(|pair| (&pair.new.name, quote_name(name(pair))));
            let (targets, values): (Vec<String>, Vec<String>) =
                copied.chain(others).map(|(it, value)| (quote_name(it), value)).unzip();
            let (targets, values) = (targets.join(", "), values.join(", "));
            let sql = format!("INSERT INTO {} ({targets}) SELECT {values} FROM {source} {rest}", self.copy);
            match self.has_expressions {
                true => within(connection, &self.rules.for_values(), |connection| connection.execute(&sql)),
                false => connection.execute(&sql),
            }
        };
        let filled = self.filled.iter().map(|(name, value)| (name, (*value).to_owned())).collect();
        let Some(Saved { table, columns, key }) = &self.saved else {
            return insert(filled, format!("WHERE {condition}"));
        };
        let key = Vec::from_iter(key.iter().map(|&at| &self.matched[at]));
        let aliased = key.iter().map(|pair| &pair.new.name).chain(columns).enumerate();
        let aliased = Vec::from_iter(aliased.map(|(at, name)| format!("{} AS `~{at}`", quote_name(name)))).join(", ");
        let equal = key
            .iter()
            .enumerate()
            .map(|(at, pair)| format!("`~{at}` = {}", collated_as(&pair.new, &quote_name(name(pair)))));
        let join = format!(
            "JOIN (SELECT {aliased} FROM {table}) `~saved` ON {} WHERE {condition}",
            Vec::from_iter(equal).join(" AND ")
        );
        insert(columns.iter().zip(key.len()..).map(|(name, at)| (name, format!("`~{at}`"))).collect(), join.clone())?;
        insert(filled, format!("LEFT {join} AND `~0` <=> NULL"))
    }

    /// A condition for the copy's rows that have one of `keys`.
    pub fn in_copy(&self, keys: &[RowKey]) -> String {
        self.any_of(
            keys,
            |pair| &pair.new.name,
            |pair, value| {
                let name = quote_name(&pair.new.name);
                if !pair.changes_collation() {
                    return format!("{name} <=> {value}");
                }
                // Under the new collation another row's key may equal this one, and that must come to light as a duplicate.
                format!(
                    "{name} = {} AND {}",
                    collated_as(&pair.new, value),
                    pair.is_same_sql(value, &name, &self.rules)
                )
            },
        )
    }

    /// Removes these rows from the copy.
    pub fn delete(&self, connection: &mut Connection, keys: &[RowKey]) -> Result<()> {
        let rows = format!("FROM {} WHERE {}", self.copy, self.in_copy(keys));
        if let Some(Saved { table, columns, .. }) = &self.saved {
            let all = list(&Vec::from_iter(self.copied.iter().map(|pair| &pair.new.name).chain(columns).cloned()));
            // What is there already is older, and so as it was at the cut-over.
            connection.execute(&format!("INSERT IGNORE INTO {table} ({all}) SELECT {all} {rows}"))?;
        }
        let sql = format!("DELETE {rows}");
        match self.has_computed_index {
            true => within(connection, &self.rules.for_deletes(), |connection| connection.execute(&sql)),
            false => connection.execute(&sql),
        }
    }

    /// The rows in `range`, or in all of the table, that are not the same in the copy or are only there.
    /// For a range, the latter are found only if the copy shares it.
    pub fn compare(&self, connection: &mut Connection, range: Option<&Range>) -> Result<Vec<RowKey>> {
        let range = range.filter(|range| range.after.is_some() || range.up_to.is_some());
        let bounded = range.map(|range| self.walk().condition(range)).transpose()?;
        let condition = bounded.as_deref().unwrap_or("TRUE");
        let differing = self.differing(connection, condition)?;
        let missing = differing.iter().filter(|it| it.columns.is_none()).count() as i64;
        let mut keys = Vec::from_iter(differing.into_iter().map(|it| it.key));
        // Counting is cheaper than a second join.
        if (self.shares_ranges || range.is_none()) && self.surplus(connection, bounded.as_deref())? + missing != 0 {
            keys.extend(self.strays(connection, condition)?);
        }
        Ok(keys)
    }

    /// The table's rows that meet `condition` and are not the same in the copy.
    pub fn differing(&self, connection: &mut Connection, condition: &str) -> Result<Vec<Difference>> {
        // A value that may be rounded is held against what ALTER makes of it.
        let Some(stage) = self.stage.as_ref().filter(|_| self.accepts_rounding && !self.is_swapped) else {
            let is_compared = |pair: &&Pair| !(self.accepts_rounding && pair.changes_type());
            let recomputed = self.recomputed.iter().filter(|_| !self.accepts_rounding);
            let pairs = self.copied.iter().filter(is_compared).chain(recomputed);
            let test = |pair: &Pair, old: &str, new: &str| pair.is_same_sql(old, new, &self.rules);
            let values = pairs.map(|pair| (pair, quote_name(&pair.old.name))).collect();
            return self.differing_from(connection, (&self.walk().source(), condition), values, test);
        };
        let keys = self.matched.iter().enumerate().map(|(at, pair)| (key_column(at), quote_name(&pair.old.name)));
        let values = Vec::from_iter(self.copied.iter().enumerate().map(|(at, pair)| (pair, format!("`~value{at}`"))));
        let columns = keys.chain(values.iter().map(|(pair, alias)| (quote_name(&pair.new.name), alias.clone())));
        let columns = Vec::from_iter(columns.map(|(name, alias)| format!("{name} AS {alias}"))).join(", ");
        let source = format!("(SELECT {columns} FROM {}) `~stage`", stage.name);
        stage.with_rows(connection, (self, condition), |connection| {
            let test = |pair: &Pair, staged: &str, new: &str| is_identical_sql(&pair.new, staged, new);
            self.differing_from(connection, (&source, "TRUE"), values, test)
        })
    }

    /// `source` has the key under its old names, and each of `values`, which must pass `test` together with the copy's.
    fn differing_from(
        &self,
        connection: &mut Connection,
        (source, condition): (&str, &str),
        values: Vec<(&Pair, String)>,
        test: impl Fn(&Pair, &str, &str) -> String,
    ) -> Result<Vec<Difference>> {
        // Under other names, so that each of the table's names means its own column.
        let (mut columns, mut joins, mut tests) = (Vec::new(), Vec::new(), Vec::new());
        let mut alias = |name: &str| {
            columns.push(format!("{} AS `~{}`", quote_name(name), columns.len()));
            format!("`~{}`", columns.len() - 1)
        };
        for pair in &self.matched {
            let (old, new) = (quote_name(&pair.old.name), alias(&pair.new.name));
            joins
                .push(format!("{new} = {}", if pair.changes_collation() { collated_as(&pair.new, &old) } else { old }));
        }
        for (pair, value) in values {
            tests.push((&pair.new.name, test(pair, &value, &alias(&pair.new.name))));
            // The server's ALTER gives such a row a number of its own choosing.
            if pair.new.auto_increment && !pair.old.auto_increment && !self.rules.has_mode("NO_AUTO_VALUE_ON_ZERO") {
                tests.push((&pair.new.name, format!("{value} <> 0")));
            }
        }
        if let Some(pattern) = self.rules.forbidden_dates() {
            tests.extend(
                self.new_dates.iter().map(|it| (it, format!("IFNULL(CONCAT({}), '') NOT LIKE {pattern}", alias(it)))),
            );
        }
        let copy = format!(
            "SELECT {} FROM {} FORCE INDEX ({})",
            columns.join(", "),
            self.copy,
            quote_name(&self.copy_index.name)
        );
        let all = tests.iter().map(|(_, test)| format!("{test} AND ")).collect::<String>();
        let named = tests.iter().map(|(name, test)| format!(", IF({test}, NULL, {})", quote_text(&quote_name(name))));
        let (joins, named) = (joins.join(" AND "), named.collect::<String>());
        self.keys_from(
            connection,
            &format!(
                ", IF(`~0` <=> NULL, NULL, CONCAT_WS(', ', NULL{named})) FROM {source} LEFT JOIN ({copy}) `~copy` ON {joins} \
                 WHERE {condition} AND (`~0` <=> NULL OR NOT ({all}TRUE))"
            ),
        )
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

    /// How many more rows the copy has than the table, of those that meet `condition` if there is one.
    pub fn surplus(&self, connection: &mut Connection, condition: Option<&str>) -> Result<i64> {
        let sources = match condition {
            Some(condition) => [self.copy_as_table(), self.walk().source()].map(|it| format!("{it} WHERE {condition}")),
            None => [self.copy.to_string(), self.keys.name.to_string()],
        };
        let [copy, table] = sources.map(|it| format!("(SELECT COUNT(*) FROM {it})"));
        connection.row(&format!("SELECT {copy} - {table}"))?.number(0)
    }

    /// The copy's rows that meet `condition`, and that the table does not have.
    pub fn strays(&self, connection: &mut Connection, condition: &str) -> Result<Vec<RowKey>> {
        let names = || self.matched.iter().map(|pair| quote_name(&pair.old.name)).enumerate();
        let columns = Vec::from_iter(names().map(|(at, name)| format!("{name} AS `~{at}`"))).join(", ");
        let joins = Vec::from_iter(names().map(|(at, name)| format!("`~{at}` = {name}"))).join(" AND ");
        let (copy, source) = (self.copy_as_table(), self.walk().source());
        let rest = format!(
            "FROM {copy} LEFT JOIN (SELECT {columns} FROM {source}) `~table` ON {joins} WHERE {condition} AND `~0` <=> NULL"
        );
        Ok(self.keys_from(connection, &rest)?.into_iter().map(|it| it.key).collect())
    }
}
