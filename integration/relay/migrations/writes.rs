//! The application's statements. They have no LIMIT, which could choose among equal rows otherwise than a replica.

use fastrand::Rng;

use super::schema::{Column, Content, Schema, Table};
use crate::values::draw::pick;

impl Schema {
    pub fn literal(&self, rng: &mut Rng, column: &Column) -> String {
        match column.content {
            _ if column.nullable && rng.u8(..6) == 0 => "NULL".into(),
            Content::Data(kind) => pick(rng, kind.values).into(),
            _ => self.key_types[column.key_type().unwrap()].literal(rng, !column.is_identifier() && !column.is_primary),
        }
    }

    /// Rows that repeat a key or have no parent are left out by the server.
    pub fn insert(&self, rng: &mut Rng, table: &Table, rows: usize) -> String {
        let row = |_| {
            let written = table.columns.iter().filter(|column| column.is_written());
            format!("({})", written.map(|column| self.literal(rng, column)).collect::<Vec<_>>().join(", "))
        };
        let rows = (0..rows).map(row).collect::<Vec<_>>().join(", ");
        format!("INSERT IGNORE INTO `{}` ({}) VALUES {rows}", table.name, table.list(Column::is_written))
    }

    fn equation(&self, rng: &mut Rng, column: &Column) -> String {
        format!("`{}` = {}", column.name, self.literal(rng, column))
    }

    pub fn delete(&self, rng: &mut Rng, table: &Table) -> String {
        format!("DELETE FROM `{}` WHERE {}", table.name, self.condition(rng, table))
    }

    fn condition(&self, rng: &mut Rng, table: &Table) -> String {
        let identifier = table.columns.iter().find(|column| column.is_identifier());
        let column = identifier.or_else(|| table.columns.iter().find(|column| column.key_type().is_some()));
        column.map_or("TRUE".into(), |column| self.equation(rng, column))
    }

    /// Mostly one that cascades, or that makes up for the rows that cascades remove.
    pub fn write(&self, rng: &mut Rng) -> String {
        let any = &self.tables[rng.usize(..self.tables.len())];
        let parents: Vec<&Table> = self.tables.iter().filter(|table| !self.children(table).is_empty()).collect();
        let parent = rng.choice(parents).unwrap_or(any);
        let (table, is_wanted): (_, fn(&Column) -> bool) = match rng.u8(..12) {
            0..=4 => return self.insert(rng, any, 16),
            5..=7 => return self.delete(rng, parent),
            8 => return self.delete(rng, any),
            9..=10 => (parent, Column::is_identifier),
            _ => (any, Column::is_written),
        };
        let Some(column) = rng.choice(table.columns.iter().filter(|it| is_wanted(it)).collect::<Vec<_>>()) else {
            return self.insert(rng, table, 10);
        };
        format!("UPDATE `{}` SET {} WHERE {}", table.name, self.equation(rng, column), self.condition(rng, table))
    }

    pub fn transaction(&self, rng: &mut Rng) -> Vec<String> {
        match rng.u8(..8) {
            0 => vec!["BEGIN".into(), self.write(rng), self.write(rng), self.write(rng), "COMMIT".into()],
            _ => vec![self.write(rng)],
        }
    }

    /// Deletes from `table` and inserts anywhere, by turns.
    pub fn churn(&self, rng: &mut Rng, table: &Table) -> Vec<String> {
        let write = |turn| {
            let other = &self.tables[rng.usize(..self.tables.len())];
            match turn % 4 {
                0 | 1 => self.delete(rng, table),
                2 => self.insert(rng, table, 6),
                _ => self.insert(rng, other, 6),
            }
        };
        (0..24).map(write).collect()
    }
}
