//! Migrations of foreign keys, primary keys and indexes.

use super::app::{App, Step};
use super::schema::{Column, Content, Key, Place, Table};
use super::tools::Tool;
use super::types::{COLLATIONS, KeyType, character_set};
use crate::values::draw::pick;

impl App {
    pub fn draw_key(&mut self, parent: usize, nullable: bool) -> Key {
        let set_null = if nullable { "SET NULL" } else { "CASCADE" };
        let on_delete = pick(&mut self.rng, &[&["CASCADE"; 7][..], &[set_null; 6], &["RESTRICT"]].concat());
        let on_update = pick(&mut self.rng, &["CASCADE", "CASCADE", "CASCADE", set_null, "RESTRICT"]);
        Key { name: self.schema.new_name("fk"), parent, on_delete, on_update }
    }

    /// A column that refers to some table, with its key. There may be no such table.
    pub fn draw_reference(&mut self, nullable: bool) -> Option<Column> {
        // InnoDB meets the rows of a table without a primary key in an order that no log shows.
        let target = self.choose_column(|table, column| column.is_identifier() && table.has_primary_key())?;
        let content = Content::Reference(self.schema.column(target).key_type()?);
        let key = Some(self.draw_key(self.schema.tables[target.0].id, nullable));
        Some(Column { key, ..Column::new(self.schema.new_name("ref"), content, nullable) })
    }

    fn remove_orphans(&mut self, place: Place, key: &Key) -> Step {
        let (table, column) = (&self.schema.tables[place.0].name, self.schema.column(place));
        let ((parent, referenced), name) = (self.schema.target(column, key), &column.name);
        let join = format!("`{table}` c LEFT JOIN `{parent}` p ON p.`{referenced}` = c.`{name}`");
        self.run(&match column.nullable {
            true => format!("UPDATE {join} SET c.`{name}` = NULL WHERE p.`{referenced}` IS NULL"),
            false => format!("DELETE c FROM {join} WHERE p.`{referenced}` IS NULL"),
        })
    }

    /// Adds `key` under a new name, with or without checks, and leaves no orphans.
    pub fn add_key(&mut self, place: Place, key: Key) -> Step {
        let key = Key { name: self.schema.new_name("fk"), ..key };
        let constraint = self.schema.constraint(self.tool, self.schema.column(place), &key);
        let statement = format!("ALTER TABLE `{}` ADD {constraint}", self.schema.tables[place.0].name);
        let is_checked = self.rng.u8(..3) > 0;
        if is_checked {
            self.remove_orphans(place, &key)?;
            // The rival's deletes may make new orphans first.
            if self.race(&statement, key.parent).is_err() {
                self.remove_orphans(place, &key)?;
                self.run(&statement)?;
            }
        } else if self.brand.is_mariadb() {
            // MariaDB applies such a key before it logs it, so its parent must not be written meanwhile.
            self.unchecked(|app| app.run(&statement))?;
        } else {
            self.unchecked(|app| app.race(&statement, key.parent))?;
        }
        self.schema.column_mut(place).key = Some(key.clone());
        self.pause()?;
        if is_checked { Ok(()) } else { self.remove_orphans(place, &key) }
    }

    pub fn drop_key(&mut self, place: Place) -> Step<Key> {
        let key = self.schema.column(place).key.clone().unwrap();
        let statement = format!("ALTER TABLE `{}` DROP FOREIGN KEY `{}`", self.schema.tables[place.0].name, key.name);
        // MariaDB may log a delete ahead of the DDL that allowed it, which no replica with the key can apply.
        if self.brand.is_mariadb() && key.on_delete == "RESTRICT" {
            self.run(&statement)?;
        } else {
            self.race(&statement, key.parent)?;
        }
        self.schema.tables[place.0].is_whole = self.schema.stays_whole(place.0, &[place]);
        self.schema.column_mut(place).key = None;
        self.pause()?;
        Ok(key)
    }

    /// Drops the keys at `places`, runs `change`, and adds them again.
    fn without_keys(&mut self, places: &[Place], change: impl FnOnce(&mut Self, &mut [Key]) -> Step) -> Step<bool> {
        if !places.iter().all(|place| self.schema.stays_whole(place.0, places)) {
            return Ok(false);
        }
        let mut keys = places.iter().map(|&place| self.drop_key(place)).collect::<Step<Vec<_>>>()?;
        change(self, &mut keys)?;
        places.iter().zip(keys).try_for_each(|(&place, key)| self.add_key(place, key))?;
        Ok(true)
    }

    pub fn add_reference(&mut self) -> Step<bool> {
        let table = self.any_table();
        let Some(mut column) = self.draw_reference(true) else { return Ok(false) };
        let (name, key) = (self.schema.tables[table].name.clone(), column.key.take().unwrap());
        let place = (table, self.schema.tables[table].columns.len());
        let add = format!("ADD{} {}", self.tool.column_word(), self.schema.definition(self.tool, &column, None));
        if self.tool == Tool::Django && self.rng.bool() {
            self.alter(table, &format!("{add}, ADD {}", self.schema.constraint(self.tool, &column, &key)))?;
            self.schema.tables[table].columns.push(Column { key: Some(key.clone()), ..column });
            return self.backfill(place, &key).map(|()| true);
        }
        self.alter(table, &add)?;
        // The application does not know the column yet, so it stays NULL.
        self.pause()?;
        if matches!(self.tool, Tool::Rails | Tool::Liquibase) {
            let index = self.schema.new_name("index");
            self.run(&self.tool.create_index(&name, &index, &format!("`{}`", column.name)))?;
        }
        self.schema.tables[table].columns.push(column);
        let is_whole = self.schema.stays_whole(table, &[]);
        if is_whole && self.rng.bool() {
            self.backfill(place, &key)?;
            self.pause()?;
            return self.add_key(place, key).map(|()| true);
        }
        // A rival's inserts would give the column values in rows that are not kept.
        self.is_busy &= is_whole;
        self.add_key(place, key.clone())?;
        self.backfill(place, &key).map(|()| true)
    }

    /// Spreads the rows over the parents that exist.
    fn backfill(&mut self, place: Place, key: &Key) -> Step {
        let (table, column) = (&self.schema.tables[place.0], self.schema.column(place));
        let (parent, referenced) = self.schema.target(column, key);
        let seed = &table.columns.iter().find(|column| column.is_written()).unwrap().name;
        let parents = format!(
            "SELECT MIN(`{referenced}`) AS chosen, CRC32(`{referenced}`) % 4 AS lot FROM `{parent}` GROUP BY lot"
        );
        let (table, column) = (&table.name, &column.name);
        self.run(&format!(
            "UPDATE `{table}` c JOIN ({parents}) p ON p.lot = CRC32(c.`{seed}`) % 4 SET c.`{column}` = p.chosen"
        ))
    }

    pub fn remove_reference(&mut self) -> Step<bool> {
        let Some(place) = self.choose_column(|_, column| column.key.is_some()) else { return Ok(false) };
        self.drop_key(place)?;
        let (table, column) = (&self.schema.tables[place.0], self.schema.column(place));
        let has_others = table.columns.iter().filter(|column| column.is_written()).count() > 1;
        if has_others && !column.is_identifier() && !column.is_primary && !table.depends_on(column) {
            // Refused if it is part of a unique index. The column then stays, without its key.
            let _ = self.remove_column(place);
        }
        Ok(true)
    }

    pub fn change_rule(&mut self) -> Step<bool> {
        let Some(place) = self.choose_column(|_, column| column.key.is_some()) else { return Ok(false) };
        self.without_keys(&[place], |app, keys| {
            keys[0] = app.draw_key(keys[0].parent, app.schema.column(place).nullable);
            Ok(())
        })
    }

    /// Gives an identifier and all references to it a wider type, or another collation.
    pub fn widen_key(&mut self) -> Step<bool> {
        let Some(place) = self.choose_column(|_, column| column.key.is_some()) else { return Ok(false) };
        let key_type = self.schema.column(place).key_type();
        let keys = self.schema.places(|_, column| column.key_type() == key_type && column.key.is_some());
        self.without_keys(&keys, |app, _| {
            let kind = &mut app.schema.key_types[key_type.unwrap()];
            *kind = kind.widened(&mut app.rng);
            for place in app.schema.places(|_, column| column.key_type() == key_type) {
                let column = app.schema.column(place);
                let clause = app.tool.modify(&column.name, &app.schema.definition(app.tool, column, None));
                app.alter(place.0, &clause)?;
                app.pause()?;
            }
            Ok(())
        })
    }

    pub fn convert_character_set(&mut self) -> Step<bool> {
        let is_text = |at: usize| matches!(self.schema.key_types[at], KeyType::Text { .. });
        let keys = self.schema.places(|_, column| column.key.is_some() && column.key_type().is_some_and(is_text));
        let new = pick(&mut self.rng, &COLLATIONS[2..]);
        self.without_keys(&keys, |app, _| {
            app.run(&format!("ALTER DATABASE `app` {}", character_set(new)))?;
            for table in 0..app.schema.tables.len() {
                app.alter(table, &format!("CONVERT TO {}", character_set(new)))?;
                app.pause()?;
            }
            for kind in &mut app.schema.key_types {
                if let KeyType::Text { collation, .. } = kind {
                    *collation = new;
                }
            }
            Ok(())
        })
    }

    /// Adds, drops or replaces the primary key of a table that is no parent.
    pub fn change_primary_key(&mut self) -> Step<bool> {
        let at = self.choose_table(|schema, table| {
            schema.children(table).is_empty() && table.columns.iter().all(|it| it.content != Content::Unknowable)
        });
        let Some(at) = at else { return Ok(false) };
        let mut table = self.schema.tables[at].clone();
        let mut clauses = Vec::new();
        let had_one = table.has_primary_key();
        if had_one {
            clauses.push("DROP PRIMARY KEY".to_owned());
        }
        // Identifiers stay unique, as later keys may refer to them.
        for column in table.columns.iter().filter(|column| column.is_primary && column.is_identifier()) {
            clauses.push(format!("ADD UNIQUE (`{}`)", column.name));
        }
        let gets_one = !had_one || self.rng.bool();
        table.columns.iter_mut().for_each(|it| it.is_primary = gets_one && it.key_type().is_some() && !it.nullable);
        if table.has_primary_key() {
            clauses.push(format!("ADD PRIMARY KEY ({})", table.list(|column| column.is_primary)));
        }
        let is_done = !clauses.is_empty() && self.alter(at, &clauses.join(", ")).is_ok();
        if is_done {
            self.schema.tables[at] = table;
        }
        Ok(is_done)
    }

    /// No identifier is 0, so this changes no value.
    pub fn toggle_auto_increment(&mut self) -> Step<bool> {
        let is_id = |_: &Table, column: &Column| column.is_identifier() && column.is_primary && column.key.is_none();
        let Some(place) = self.choose_column(is_id) else { return Ok(false) };
        let mut column = self.schema.column(place).clone();
        column.auto_increments = !column.auto_increments;
        self.schema.tables[place.0].has_counted = true;
        let mut is_done = false;
        self.unchecked(|app| {
            is_done = app.modify(place, column, "");
            Ok(())
        })?;
        Ok(is_done)
    }

    pub fn change_index(&mut self) -> Step<bool> {
        let Some(place) = self.choose_column(|_, column| column.is_written()) else { return Ok(false) };
        let (column, other) = (format!("`{}`", self.schema.column(place).name), self.any_table());
        let (index, written) = (self.schema.new_name("index"), self.schema.tables[other].id);
        let table = &mut self.schema.tables[place.0];
        let statement = match table.indexes.pop() {
            Some(old) => self.tool.drop_index(&table.name, &old),
            None => {
                table.indexes.push(index.clone());
                self.tool.create_index(&table.name, &index, &column)
            }
        };
        // Refused for a type that has no index, and for an index that a key needs.
        Ok(self.race(&statement, written).is_ok())
    }
}
