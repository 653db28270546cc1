//! Random schema changes, all of a kind that fkrelay can follow without reading a table again.

use fastrand::Rng;

use super::schema::Schema;
use crate::harness::Sql;
use crate::values::draw::{Type, pick};

/// A change that leaves every table's name and columns as they are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyChange {
    AddKey,
    DropKey,
    AddIndex,
    Rebuild,
}

impl KeyChange {
    pub fn draw(rng: &mut Rng) -> Self {
        pick(rng, &[Self::AddKey, Self::AddKey, Self::DropKey, Self::DropKey, Self::AddIndex, Self::Rebuild])
    }
}

impl Schema {
    pub fn change_keys(&mut self, change: KeyChange, rng: &mut Rng, sql: &mut Sql) {
        let mut tables = self.tables.clone();
        tables.retain(|table| change != KeyChange::DropKey || !table.foreign_keys.is_empty());
        let Some(table) = rng.choice(tables) else { return };
        let name = table.sql_name();
        let statement = match change {
            KeyChange::AddKey => return self.add_foreign_key(rng, sql),
            KeyChange::DropKey => format!("ALTER TABLE {name} DROP FOREIGN KEY {}", pick(rng, &table.foreign_keys)),
            KeyChange::AddIndex => {
                format!("CREATE INDEX {} ON {name} ({})", self.new_name("i"), table.names(&table.key_columns()[1..2]))
            }
            KeyChange::Rebuild => format!("ALTER TABLE {name} FORCE"),
        };
        self.attempt(sql, &statement);
    }

    pub fn change_tables(&mut self, rng: &mut Rng, sql: &mut Sql) {
        let at = rng.usize(..self.tables.len());
        let mut table = self.tables[at].clone();
        let payload = rng.choice(table.key_columns().len()..table.columns.len());
        let (name, place) = (table.sql_name(), pick(rng, &["", " FIRST", " AFTER k1"]));
        let change = match (rng.u8(..10), payload) {
            (0, _) => return self.change_keys(KeyChange::draw(rng), rng, sql),
            (1, _) => {
                (table.database, table.name) = (pick(rng, &["app", "other"]), self.new_name("t"));
                format!("RENAME TO {}", table.sql_name())
            }
            // MySQL 8.0.33 may report an error after renaming a parent's column, and then skip cascades.
            (2, _) if self.brand.is_mariadb() || !table.is_parent => {
                let key = pick(rng, &table.key_columns()[2.min(table.key_columns().len() - 1)..]);
                let old = std::mem::replace(&mut table.columns[key].name, self.new_name("r"));
                format!("RENAME COLUMN {old} TO {}", table.columns[key].name)
            }
            (3, Some(payload)) => format!("DROP {}", table.columns.remove(payload).name),
            (4..=6, Some(payload)) => {
                let column = &mut table.columns[payload];
                column.kind = widened(rng, &column.kind);
                format!("MODIFY {}{place}", column.sql())
            }
            (7, _) => format!("ADD {} DATETIME(3) NOT NULL DEFAULT NOW(3){place}", self.new_name("at")),
            _ => {
                let column = self.draw_payload(rng);
                let default = match column.kind {
                    Type::Integer { .. }
                    | Type::Decimal { .. }
                    | Type::Time(_)
                    | Type::Enum(_)
                    | Type::Set(_)
                    | Type::Bit(_) => {
                        format!(" DEFAULT {}", column.kind.literal(rng))
                    }
                    Type::String { length: Some(_), .. } => " DEFAULT 'a b'".into(),
                    _ => String::new(),
                };
                let change = format!("ADD {}{default}{place}", column.sql());
                table.columns.push(column);
                change
            }
        };
        if self.attempt(sql, &format!("ALTER TABLE {name} {change}")) {
            self.tables[at] = table;
        }
    }
}

fn widened(rng: &mut Rng, kind: &Type) -> Type {
    match kind.clone() {
        Type::Integer { .. } => Type::Integer { bytes: pick(rng, &[2, 4, 8]), unsigned: false },
        Type::Float(_) => Type::Float("DOUBLE"),
        Type::Decimal { precision, scale } => Type::Decimal { precision: (precision + 9).min(65), scale },
        Type::Bit(_) => Type::Bit(64),
        Type::Time(_) => Type::Time(rng.usize(..=6)),
        Type::Timestamp(_) => Type::Timestamp(rng.usize(..=6)),
        Type::String { collation, .. } => {
            let collation = if collation == "binary" { collation } else { pick(rng, &[collation, "utf8mb4_bin"]) };
            Type::String { name: "LONGTEXT", length: None, collation, compressed: false }
        }
        Type::Enum(labels) => Type::Enum(labels.into_iter().rev().collect()),
        Type::Set(labels) => Type::Set(labels.into_iter().rev().collect()),
        other => other,
    }
}
