//! Random statements that change rows.

use fastrand::Rng;

use super::schema::{Column, Schema, Table};
use crate::values::draw::pick;

impl Schema {
    pub fn literal(&self, rng: &mut Rng, column: &Column) -> String {
        match column.domain {
            _ if column.nullable && rng.u8(..8) == 0 => "NULL".into(),
            Some(domain) => self.domains[domain].literal(rng),
            None => column.kind.literal(rng),
        }
    }

    /// A WHERE condition on one key column, with its name behind `prefix`.
    pub fn condition(&self, rng: &mut Rng, table: &Table, prefix: &str) -> String {
        let column = &table.columns[pick(rng, &table.key_columns())];
        let operator = pick(rng, &["<=>", "<=>", "<=>", "<=>", "<=>", "<", ">"]);
        format!("{prefix}{} {operator} {}", column.name, self.literal(rng, column))
    }

    /// Mostly of a column that other tables may refer to.
    pub fn assignment(&self, rng: &mut Rng, table: &Table) -> String {
        let choices = if rng.u8(..4) == 0 { (0..table.columns.len()).collect() } else { pick(rng, &table.indexes) };
        let column = &table.columns[pick(rng, &choices)];
        format!("{} = {}", column.name, self.literal(rng, column))
    }

    pub fn insert(&self, rng: &mut Rng, table: usize, verb: &str, rows: usize) -> String {
        let table = &self.tables[table];
        let row = |_| {
            format!("({})", table.columns.iter().map(|column| self.literal(rng, column)).collect::<Vec<_>>().join(", "))
        };
        let rows = (0..rows).map(row).collect::<Vec<_>>().join(", ");
        let names = table.names(&(0..table.columns.len()).collect::<Vec<_>>());
        format!("{verb} INTO {} ({names}) VALUES {rows}", table.sql_name())
    }

    fn write(&self, rng: &mut Rng) -> String {
        let at = rng.usize(..self.tables.len());
        let (table, other) = (&self.tables[at], &self.tables[rng.usize(..self.tables.len())]);
        let (name, condition) = (table.sql_name(), self.condition(rng, table, ""));
        let (limit, ignore) = (pick(rng, &["", " LIMIT 1", " LIMIT 2"]), pick(rng, &["", "", "", " IGNORE"]));
        match rng.u8(..20) {
            0..=6 => self.insert(rng, at, "INSERT IGNORE", 20),
            7 => self.insert(rng, at, "REPLACE", 1),
            8 => {
                format!("{} ON DUPLICATE KEY UPDATE {}", self.insert(rng, at, "INSERT", 1), self.assignment(rng, table))
            }
            9..=12 => format!("UPDATE{ignore} {name} SET {} WHERE {condition}{limit}", self.assignment(rng, table)),
            13 | 14 => {
                let assignments = [(); 2].map(|()| self.assignment(rng, table)).join(", ");
                format!("UPDATE {name} SET {assignments} WHERE {condition}{limit}")
            }
            15..=18 => format!("DELETE{ignore} FROM {name} WHERE {condition}{limit}"),
            _ => {
                let conditions = [self.condition(rng, table, "a."), self.condition(rng, other, "b.")].join(" AND ");
                format!("DELETE a, b FROM {name} a, {} b WHERE {conditions}", other.sql_name())
            }
        }
    }

    /// One statement, or the statements of one transaction.
    pub fn transaction(&self, rng: &mut Rng) -> Vec<String> {
        let steps: &[&str] = match rng.u8(..12) {
            0 => &["SET foreign_key_checks = 0", "", "SET foreign_key_checks = 1"],
            1 => &["BEGIN", "", "", "ROLLBACK"],
            2 => &["BEGIN", "", "SAVEPOINT s", "", "ROLLBACK TO s", "", "COMMIT"],
            3 | 4 => &["BEGIN", "", "", "", "COMMIT"],
            _ => &[""],
        };
        steps.iter().map(|&step| if step.is_empty() { self.write(rng) } else { step.into() }).collect()
    }
}
