//! Migrations of columns.

use super::app::{App, Step};
use super::schema::{Column, Content, Place, Table};
use super::tools::Tool;
use super::types::Type;
use crate::values::draw::pick;

fn is_free_data(table: &Table, column: &Column) -> bool {
    matches!(column.content, Content::Data(_)) && !table.depends_on(column)
}

impl App {
    /// A column of data, and its definition.
    pub fn draw_column(&mut self) -> (Column, String) {
        let (kind, nullable) = (Type::draw(&mut self.rng), self.rng.bool());
        let default = match self.rng.u8(..4) {
            0 if nullable => pick(&mut self.rng, &[None, Some("NULL")]),
            0 if kind.has_valid_zero() => None,
            _ => Some(pick(&mut self.rng, kind.defaults)),
        };
        let column = Column::new(self.schema.new_name("field"), Content::Data(kind), nullable);
        let definition = self.schema.definition(self.tool, &column, default);
        (column, definition)
    }

    /// FIRST or AFTER some column other than `moved`.
    fn draw_position(&mut self, table: usize, moved: &str) -> String {
        let other = &self.rng.choice(&self.schema.tables[table].columns).unwrap().name;
        if other == moved { " FIRST".into() } else { format!(" AFTER `{other}`") }
    }

    pub fn add_column(&mut self) -> Step<bool> {
        let table = self.any_table();
        let count = if matches!(self.tool, Tool::Prisma | Tool::Laravel) { self.rng.usize(1..=3) } else { 1 };
        let (mut columns, mut clauses) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let (column, definition) = self.draw_column();
            let position = if self.rng.u8(..3) == 0 { self.draw_position(table, "") } else { String::new() };
            clauses.push(format!("ADD{} {definition}{position}", self.tool.column_word()));
            columns.push(column);
        }
        self.alter(table, &clauses.join(", "))?;
        let name = columns[0].name.clone();
        self.schema.tables[table].columns.extend(columns);
        if self.tool == Tool::Django || self.rng.u8(..5) == 0 {
            self.pause()?;
            self.alter(table, &format!("ALTER COLUMN `{name}` DROP DEFAULT"))?;
        }
        Ok(true)
    }

    /// Gives the column at `place` the definition of `column`, unless its rows make the server refuse.
    pub fn modify(&mut self, place: Place, column: Column, position: &str) -> bool {
        let clause = self.tool.modify(&column.name, &self.schema.definition(self.tool, &column, None));
        let is_done = self.alter(place.0, &format!("{clause}{position}")).is_ok();
        if is_done {
            *self.schema.column_mut(place) = column;
        }
        is_done
    }

    /// Fills in a column's NULLs and forbids them, or allows them.
    pub fn require_column(&mut self) -> Step<bool> {
        let Some(place) = self.choose_column(is_free_data) else { return Ok(false) };
        let mut column = self.schema.column(place).clone();
        column.nullable = !column.nullable;
        if !column.nullable {
            let (table, name) = (&self.schema.tables[place.0].name, &column.name);
            let value = self.schema.literal(&mut self.rng, &column);
            self.run(&format!("UPDATE `{table}` SET `{name}` = {value} WHERE `{name}` IS NULL"))?;
        }
        Ok(self.modify(place, column, ""))
    }

    pub fn drop_column(&mut self) -> Step<bool> {
        let is_spare = |table: &Table, column: &Column| {
            let has_others = table.columns.iter().any(|other| other.is_written() && other.name != column.name);
            column.key_type().is_none() && !column.is_primary && !table.depends_on(column) && has_others
        };
        let Some(place) = self.choose_column(is_spare) else { return Ok(false) };
        self.remove_column(place).map(|()| true)
    }

    pub fn remove_column(&mut self, place: Place) -> Step {
        self.alter(place.0, &format!("DROP{} `{}`", self.tool.column_word(), self.schema.column(place).name))?;
        self.schema.tables[place.0].columns.remove(place.1);
        Ok(())
    }

    pub fn rename_column(&mut self) -> Step<bool> {
        let Some(place) = self.choose_column(|table, column| !table.depends_on(column)) else { return Ok(false) };
        let mut column = self.schema.column(place).clone();
        // MySQL 8.0.33 may report an error after renaming a referenced column, and then skip cascades.
        let is_referenced = column.is_identifier() && !self.schema.children(&self.schema.tables[place.0]).is_empty();
        if is_referenced && !self.brand.is_mariadb() {
            return Ok(false);
        }
        let old = std::mem::replace(&mut column.name, self.schema.new_name("renamed"));
        let clause = if column.is_written() && self.rng.bool() {
            format!("CHANGE `{old}` {}", self.schema.definition(self.tool, &column, None))
        } else {
            format!("RENAME COLUMN `{old}` TO `{}`", column.name)
        };
        if self.alter(place.0, &clause).is_err() {
            return Ok(false);
        }
        for names in [&mut self.schema.unknowable, &mut self.schema.random] {
            if names.contains(&old) {
                names.insert(column.name.clone());
            }
        }
        *self.schema.column_mut(place) = column;
        Ok(true)
    }

    pub fn move_column(&mut self) -> Step<bool> {
        let Some(place) = self.choose_column(|_, column| column.is_written()) else { return Ok(false) };
        let column = self.schema.column(place).clone();
        let position = self.draw_position(place.0, &column.name);
        Ok(self.modify(place, column, &position))
    }

    pub fn retype_column(&mut self) -> Step<bool> {
        let Some(place) = self.choose_column(is_free_data) else { return Ok(false) };
        let column = self.schema.column(place).clone();
        let Content::Data(kind) = column.content else { unreachable!() };
        let Some(kind) = kind.draw_successor(&mut self.rng) else { return Ok(false) };
        Ok(self.modify(place, Column { content: Content::Data(kind), ..column }, ""))
    }

    pub fn add_generated_column(&mut self) -> Step<bool> {
        let is_base = |_: &Table, column: &Column| matches!(column.content, Content::Data(_) | Content::Reference(_));
        let Some(place) = self.choose_column(is_base) else { return Ok(false) };
        let Column { name: base, content, .. } = self.schema.column(place).clone();
        let ((kind, expression), storage) = match content {
            Content::Data(kind) => {
                (pick(&mut self.rng, &kind.expressions(&base)), pick(&mut self.rng, &["VIRTUAL", "STORED"]))
            }
            // No stored column may depend on one that a cascade sets.
            _ => (("bool", format!("`{base}` IS NULL")), "VIRTUAL"),
        };
        let (name, always) = (self.schema.new_name("derived"), pick(&mut self.rng, &["", " GENERATED ALWAYS"]));
        let is_done = self.alter(place.0, &format!("ADD `{name}` {kind}{always} AS ({expression}) {storage}")).is_ok();
        if is_done {
            self.schema.tables[place.0].columns.push(Column::new(name, Content::Generated(base), true));
        }
        Ok(is_done)
    }

    /// A new AUTO_INCREMENT column, which may become the primary key. A replica numbers the rows alike.
    pub fn add_serial_number(&mut self) -> Step<bool> {
        let Some(at) = self.choose_table(|_, table| !table.has_counted) else { return Ok(false) };
        let mut column = Column::new(self.schema.new_name("serial"), Content::Unknowable, false);
        let table = &self.schema.tables[at];
        let add = format!("ADD{} `{}` bigint NOT NULL AUTO_INCREMENT", self.tool.column_word(), column.name);
        column.is_primary = !table.has_primary_key() || self.rng.bool();
        let clauses = match (column.is_primary, table.has_primary_key()) {
            (false, _) => format!("{add} UNIQUE"),
            (true, false) => format!("{add} PRIMARY KEY FIRST"),
            (true, true) => {
                format!("DROP PRIMARY KEY, {add} PRIMARY KEY, ADD UNIQUE ({})", table.list(|it| it.is_primary))
            }
        };
        if self.alter(at, &clauses).is_err() {
            return Ok(false);
        }
        self.schema.unknowable.insert(column.name.clone());
        let table = &mut self.schema.tables[at];
        table.columns.iter_mut().for_each(|old| old.is_primary &= !column.is_primary);
        table.columns.push(column);
        table.has_counted = true;
        Ok(true)
    }

    /// MySQL refuses this with a binlog. A replica draws other values, so it needs a primary key to find the rows.
    pub fn add_uuid(&mut self) -> Step<bool> {
        let table = self.choose_table(|_, table| table.has_primary_key());
        let Some(table) = table.filter(|_| self.brand.is_mariadb()) else { return Ok(false) };
        let name = self.schema.new_name("token");
        self.alter(table, &format!("ADD `{name}` char(36){}", self.tool.attributes(false, Some("(UUID())"))))?;
        self.schema.unknowable.insert(name.clone());
        self.schema.random.insert(name.clone());
        self.schema.tables[table].columns.push(Column::new(name, Content::Unknowable, false));
        Ok(true)
    }
}
