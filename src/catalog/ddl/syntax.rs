//! What a statement says, before the server's rules are applied to it.

use crate::catalog::{Action, Column, ColumnDefault, IndexKind, RowFate, TableName, Visibility};

/// A parsed statement that defines, empties or drops tables or databases.
pub enum Ddl {
    CreateDatabase {
        name: String,
        existing: Existing,
        charset: Charset,
    },
    AlterDatabase {
        name: String,
        charset: Charset,
    },
    DropDatabase(String),
    CreateTable {
        name: TableName,
        existing: Existing,
        clauses: Box<Clauses>,
    },
    CreateLike {
        name: TableName,
        existing: Existing,
        original: TableName,
    },
    /// Also CREATE INDEX and DROP INDEX.
    AlterTable {
        name: TableName,
        if_exists: bool,
        clauses: Box<Clauses>,
    },
    Rename(Vec<(TableName, TableName)>),
    Drop(Vec<TableName>),
    /// Leaves alone those that are ordinary tables.
    DropSequences(Vec<TableName>),
    Truncate(TableName),
    /// OPTIMIZE TABLE, which may bring old column formats up to date.
    Rebuild(Vec<TableName>),
}

/// What CREATE does when the name is taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Existing {
    #[default]
    Fail,
    Keep,
    Replace,
}

/// The body of CREATE TABLE, or the clauses of ALTER TABLE. The server applies them by kind, not
/// in the order written.
#[derive(Default)]
pub struct Clauses {
    pub columns: Vec<ColumnSpec>,
    pub column_edits: Vec<(String, ColumnEdit)>,
    pub keys: Vec<KeySpec>,
    pub foreign_keys: Vec<ForeignKeySpec>,
    pub drops: Vec<(Object, String)>,
    pub index_renames: Vec<(String, String)>,
    pub period: Option<PeriodSpec>,
    pub engine: Option<String>,
    pub sequence: Option<bool>,
    pub charset: Charset,
    /// CONVERT TO CHARACTER SET.
    pub convert: Option<Charset>,
    /// Whether system versioning is added or dropped.
    pub versioning: Option<bool>,
    pub rename: Option<TableName>,
    /// The server writes the definition anew, which it does not for a bare RENAME or a partition clause.
    pub redefines: bool,
    /// Whether ALGORITHM asks for a copy. `None` if it leaves the choice to the server.
    pub copies: Option<bool>,
    /// A new CHECK may be tried on a copy.
    pub adds_check: bool,
    /// What becomes of the table's rows, unless all of them are carried over.
    pub rows: Option<RowFate>,
    pub partner: Option<(Partner, TableName)>,
}

/// The part that a second table has in a partition clause.
#[derive(Clone, Copy)]
pub enum Partner {
    Exchanged,
    MadeFromPartition,
    MadeIntoPartition,
}

/// The kind of thing that a DROP clause names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Object {
    Column,
    Index,
    ForeignKey,
    /// A foreign key, a unique key or a check.
    Constraint,
    Period,
}

/// Where FIRST or AFTER puts a column.
pub enum ColumnPlace {
    First,
    After(String),
}

/// A change to a column that leaves the rest of its definition as it is.
pub enum ColumnEdit {
    Rename(String),
    Default(DefaultSpec),
    Visibility(Visibility),
}

/// A column that a statement adds or defines anew, as the statement writes it.
#[derive(Default)]
pub struct ColumnSpec {
    /// The column, with all that needs no resolving. A string type has the binary collation for now.
    pub column: Column,
    pub charset: Charset,
    pub labels: Vec<Literal>,
    /// The characters of `TEXT(n)`.
    pub text_length: Option<u32>,
    /// NULL or NOT NULL, if stated.
    pub nullable: Option<bool>,
    pub default: Option<DefaultSpec>,
    pub updates_itself: bool,
    /// The digits of `INT(n)`.
    pub display_width: Option<u8>,
    pub row_bound: Option<RowBound>,
    pub is_primary: bool,
    pub is_unique: bool,
    /// The old name, in CHANGE and MODIFY.
    pub replaces: Option<String>,
    pub place: Option<ColumnPlace>,
    /// IF NOT EXISTS for a new column, and IF EXISTS for a replaced one.
    pub guarded: bool,
}

/// Which end of a system-versioned row's period a column holds: ROW START or ROW END.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RowBound {
    Start,
    End,
}

/// A column's default as the statement writes it.
pub enum DefaultSpec {
    Literal(Literal),
    /// A literal such as `DATE'2024-02-29'`, and its SQL.
    Moment(Literal, String),
    Other(ColumnDefault),
}

/// A string, hexadecimal or bit literal, not yet converted for any column.
pub struct Literal {
    pub bytes: Vec<u8>,
    /// `None` for hexadecimal and bit literals.
    pub charset: Option<String>,
    /// Whether a numeric column takes the bytes for a big-endian number, and not for its digits.
    pub is_number: bool,
}

/// What a statement says about a character set and a collation. Names are in lower case.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Charset {
    pub name: Option<String>,
    pub collation: Option<String>,
    /// The BINARY attribute, which picks the `_bin` collation.
    pub binary: bool,
    /// CHARACTER SET DEFAULT: that of the database, or for a database, the server's.
    pub inherits: bool,
}

/// An index as the statement declares or implies it.
#[derive(Clone)]
pub struct KeySpec {
    pub name: Option<String>,
    pub kind: IndexKind,
    pub parts: Vec<PartSpec>,
    pub using_hash: bool,
    pub implicit: bool,
    pub existing: Existing,
    /// The period of WITHOUT OVERLAPS is the key's last part.
    pub without_overlaps: bool,
}

/// One column or expression in a [`KeySpec`].
#[derive(Clone)]
pub struct PartSpec {
    /// `None` for an expression.
    pub column: Option<String>,
    pub prefix: Option<u32>,
    pub descending: bool,
}

/// A foreign key as the statement declares it.
pub struct ForeignKeySpec {
    pub name: Option<String>,
    pub columns: Vec<String>,
    /// Its database and its name. Without a database, the parent is in the child's.
    pub parent: (Option<String>, String),
    pub parent_columns: Vec<String>,
    pub on_delete: Action,
    pub on_update: Action,
    pub existing: Existing,
}

/// A PERIOD FOR clause: the period's name, and those of its two columns.
pub struct PeriodSpec {
    pub name: String,
    pub start: String,
    pub end: String,
}

impl KeySpec {
    pub fn new(kind: IndexKind, name: Option<String>, columns: &[String], existing: Existing) -> Self {
        let part = |column: &String| PartSpec { column: Some(column.clone()), prefix: None, descending: false };
        let parts = columns.iter().map(part).collect();
        Self { name, kind, parts, using_hash: false, implicit: false, existing, without_overlaps: false }
    }
}

impl Charset {
    /// Whether it picks a collation of whatever character set it inherits.
    pub fn is_relative(&self) -> bool {
        let is_partial = |name: &String| name == "default" || name.starts_with("uca1400_");
        self.name.is_none() && self.collation.as_ref().map_or(self.binary, is_partial)
    }

    pub fn named(name: &str) -> Self {
        Self { name: Some(name.to_owned()), ..Self::default() }
    }
}

impl ColumnSpec {
    pub fn make_serial(&mut self) {
        (self.column.auto_increment, self.nullable, self.is_unique) = (true, Some(false), true);
    }
}
