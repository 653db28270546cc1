//! What the generator knows of the application's tables.

use std::collections::BTreeSet;

use super::tools::Tool;
use super::types::{KeyType, Type};

/// The index of a table, and of one of its columns. It holds until either is dropped.
pub type Place = (usize, usize);

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Data(&'static Type),
    /// Unique and NOT NULL, so that keys may refer to it. Holds an index into `Schema::key_types`.
    Identifier(usize),
    /// Holds an index into `Schema::key_types`.
    Reference(usize),
    /// Computed by the server from the column of this name.
    Generated(String),
    /// Numbered or drawn by the server.
    Unknowable,
}

#[derive(Clone, Debug)]
pub struct Key {
    pub name: String,
    /// The parent's `Table::id`. The referenced column is its identifier of the same key type.
    pub parent: usize,
    pub on_delete: &'static str,
    pub on_update: &'static str,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub content: Content,
    pub nullable: bool,
    pub is_primary: bool,
    pub auto_increments: bool,
    pub key: Option<Key>,
}

#[derive(Clone, Debug, Default)]
pub struct Table {
    pub id: usize,
    pub name: String,
    /// Not in the server's order.
    pub columns: Vec<Column>,
    pub indexes: Vec<String>,
    /// It has or had an AUTO_INCREMENT counter, which a replica does not share.
    pub has_counted: bool,
    /// Even a lean fkrelay has had to keep all its rows so far.
    pub is_whole: bool,
}

#[derive(Default)]
pub struct Schema {
    pub tables: Vec<Table>,
    pub key_types: Vec<KeyType>,
    /// fkrelay keeps only children and the `listed` tables.
    pub is_lean: bool,
    pub listed: Vec<String>,
    /// Every name that a column has had whose values only the source knew. No name is used twice.
    pub unknowable: BTreeSet<String>,
    /// Those of them that a replica fills differently.
    pub random: BTreeSet<String>,
    names_given: usize,
}

impl Key {
    pub fn cascades(&self) -> bool {
        self.on_delete != "RESTRICT" || self.on_update != "RESTRICT"
    }
}

impl Column {
    pub fn new(name: String, content: Content, nullable: bool) -> Self {
        Self { name, content, nullable, is_primary: false, auto_increments: false, key: None }
    }

    pub fn key_type(&self) -> Option<usize> {
        match self.content {
            Content::Identifier(key_type) | Content::Reference(key_type) => Some(key_type),
            _ => None,
        }
    }

    pub fn is_identifier(&self) -> bool {
        matches!(self.content, Content::Identifier(_))
    }

    pub fn is_written(&self) -> bool {
        !matches!(self.content, Content::Generated(_) | Content::Unknowable)
    }
}

impl Table {
    /// The quoted names of the columns that `is_wanted`.
    pub fn list(&self, is_wanted: impl Fn(&Column) -> bool) -> String {
        let wanted = self.columns.iter().filter(|column| is_wanted(column));
        wanted.map(|column| format!("`{}`", column.name)).collect::<Vec<_>>().join(", ")
    }

    pub fn has_primary_key(&self) -> bool {
        self.columns.iter().any(|column| column.is_primary)
    }

    pub fn has_cascading_key(&self) -> bool {
        self.columns.iter().filter_map(|column| column.key.as_ref()).any(Key::cascades)
    }

    /// Whether a generated column is computed from `column`.
    pub fn depends_on(&self, column: &Column) -> bool {
        self.columns.iter().any(|other| matches!(&other.content, Content::Generated(base) if *base == column.name))
    }
}

impl Schema {
    pub fn new_number(&mut self) -> usize {
        self.names_given += 1;
        self.names_given
    }

    pub fn new_name(&mut self, stem: &str) -> String {
        format!("{stem}_{}", self.new_number())
    }

    pub fn config(&self) -> String {
        let mut config = "output.debezium.decimals = 'string'".to_owned();
        if self.is_lean {
            let listed: Vec<String> = self.listed.iter().map(|name| format!("app.{name}")).collect();
            config += &format!("\nshadow.small_table_size = '0'\nshadow.tables = {listed:?}");
        }
        config
    }

    pub fn column(&self, (table, column): Place) -> &Column {
        &self.tables[table].columns[column]
    }

    pub fn column_mut(&mut self, (table, column): Place) -> &mut Column {
        &mut self.tables[table].columns[column]
    }

    pub fn places(&self, is_wanted: impl Fn(&Table, &Column) -> bool) -> Vec<Place> {
        let all =
            self.tables.iter().enumerate().flat_map(|(at, table)| (0..table.columns.len()).map(move |it| (at, it)));
        all.filter(|&place| is_wanted(&self.tables[place.0], self.column(place))).collect()
    }

    /// The columns whose keys refer to `table`.
    pub fn children(&self, table: &Table) -> Vec<Place> {
        self.places(|_, column| column.key.as_ref().is_some_and(|key| key.parent == table.id))
    }

    /// The names of the table and the column that `key` on `column` refers to.
    pub fn target(&self, column: &Column, key: &Key) -> (&str, &str) {
        let parent = self.tables.iter().find(|table| table.id == key.parent).unwrap();
        let referenced = parent.columns.iter().find(|it| it.is_identifier() && it.key_type() == column.key_type());
        (&parent.name, &referenced.unwrap().name)
    }

    pub fn constraint(&self, tool: Tool, column: &Column, key: &Key) -> String {
        let (parent, referenced) = self.target(column, key);
        tool.constraint(key, &column.name, parent, referenced)
    }

    /// The name, type and attributes of a column that the application writes.
    pub fn definition(&self, tool: Tool, column: &Column, default: Option<&str>) -> String {
        let kind = match column.content {
            Content::Data(kind) => kind.sql.into(),
            _ => self.key_types[column.key_type().unwrap()].sql(),
        };
        let counter = if column.auto_increments { " AUTO_INCREMENT" } else { "" };
        format!("`{}` {kind}{}{counter}", column.name, tool.attributes(column.nullable, default))
    }

    /// Whether fkrelay must still have all rows of `table` once the keys at `dropped` are gone.
    pub fn stays_whole(&self, table: usize, dropped: &[Place]) -> bool {
        let keeps_it = |(at, column): (usize, &Column)| {
            !dropped.contains(&(table, at)) && column.key.as_ref().is_some_and(Key::cascades)
        };
        let Table { name, columns, is_whole, .. } = &self.tables[table];
        !self.is_lean || self.listed.contains(name) || (*is_whole && columns.iter().enumerate().any(keeps_it))
    }
}
