//! Table definitions. They are stored in the data directory, so fields may only be added.

use std::fmt;

use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::column::{Collation, Column};
use crate::base::ServerVersion;
use crate::sql::quote_name;

/// What stands for the engine of a sequence.
pub(super) const SEQUENCE: &str = "sequence";

const SYSTEM_DATABASES: [&str; 4] = ["mysql", "sys", "information_schema", "performance_schema"];

/// A table's name with its database, spelled as table maps spell it. It prints as quoted SQL.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TableName {
    pub database: String,
    pub table: String,
}

impl TableName {
    pub fn new(database: &str, table: &str) -> Self {
        Self { database: database.to_owned(), table: table.to_owned() }
    }

    /// The server's own tables are not in the catalog.
    pub fn is_system(&self) -> bool {
        SYSTEM_DATABASES.contains(&self.database.as_str())
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", quote_name(&self.database), quote_name(&self.table))
    }
}

/// A foreign key's ON DELETE or ON UPDATE rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Also NO ACTION and SET DEFAULT, which InnoDB treats alike.
    Restrict,
    Cascade,
    SetNull,
}

/// A foreign key, as a part of its child table's definition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    /// Indexes into the child's columns.
    pub columns: Vec<usize>,
    /// By name, as the parent may not exist yet.
    pub parent: TableName,
    pub parent_columns: Vec<String>,
    pub on_delete: Action,
    pub on_update: Action,
}

impl ForeignKey {
    /// Whether InnoDB changes child rows for this key.
    pub fn cascades(&self) -> bool {
        self.on_delete != Action::Restrict || self.on_update != Action::Restrict
    }

    /// What InnoDB calls the key, and orders a parent's keys by. Since MariaDB 12.1 a name is unique only within its table.
    pub(crate) fn innodb_name(&self, child: &TableName, server: ServerVersion) -> Vec<u8> {
        let (database, key) = (as_file_name(&child.database), self.name.as_bytes());
        if server.is_mariadb() && server.number >= 120_100 {
            [database.as_bytes(), b"/", as_file_name(&child.table).as_bytes(), b"\xff", key].concat()
        } else {
            [database.as_bytes(), b"/", key].concat()
        }
    }
}

/// The servers give letters outside ASCII shorter codes, which also begin with `@`.
fn as_file_name(name: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    name.chars().map(|it| if is_plain(it) { it.to_string() } else { format!("@{:04x}", u32::from(it)) }).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexKind {
    Primary,
    Unique,
    Plain,
    Fulltext,
    Spatial,
    Vector,
}

/// One column or expression in an index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexPart {
    /// An index into the table's columns. `None` for an expression.
    pub column: Option<usize>,
    /// In characters, if only a prefix is indexed.
    pub prefix: Option<u32>,
    pub descending: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    pub name: String,
    pub kind: IndexKind,
    pub parts: Vec<IndexPart>,
    /// MariaDB's long unique key, which adds a hash column to row images.
    #[serde(default)]
    pub hashed: bool,
    /// Made for a foreign key, so the server drops it once another index can serve that key.
    /// The server does not show this: a loaded index never has it.
    #[serde(default)]
    pub implicit: bool,
    /// Declared USING HASH. In a MEMORY table it is not `hashed`, but becomes so in another engine.
    #[serde(default)]
    pub using_hash: bool,
}

impl Index {
    pub(super) fn new(name: String, kind: IndexKind) -> Self {
        Self { name, kind, parts: Vec::new(), hashed: false, implicit: false, using_hash: false }
    }

    /// Whether this index can serve a foreign key on `columns`.
    pub fn begins_with(&self, columns: &[usize]) -> bool {
        matches!(self.kind, IndexKind::Primary | IndexKind::Unique | IndexKind::Plain)
            && !self.hashed
            && self.parts.len() >= columns.len()
            && self
                .parts
                .iter()
                .zip(columns)
                .all(|(part, &column)| part.column == Some(column) && part.prefix.is_none())
    }
}

/// The period columns of a system-versioned table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Versioning {
    pub start: usize,
    pub end: usize,
}

/// MariaDB's application-time period, whose columns are always NOT NULL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersioningPeriod {
    pub name: String,
    pub start: usize,
    pub end: usize,
}

/// Why a table's engine is in doubt. The binlog does not show a session's default or enforced engine, so the server may
/// have chosen another than a statement says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EngineDoubt {
    /// The keys that its CREATE declared. They hold if the server made an InnoDB table after all.
    IgnoredKeys(Vec<ForeignKey>),
    /// Its first write was not logged as its engine's are. The table maps of each statement tell whether its keys hold.
    Contested,
}

/// How much of a table the data directory holds, from the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Storage {
    /// No reader needs its rows, and no cascade that a reader needs goes through them. It may still be a parent.
    Nothing,
    /// Only cascades or a migration need its rows, so columns outside its keys are left out.
    Keys,
    #[default]
    Rows,
}

impl Storage {
    fn is_default(&self) -> bool {
        *self == Self::Rows
    }
}

/// One version of a table's definition.
#[derive(Clone, Debug, SmartDefault, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    /// Names this definition in the log, which assigns it. Zero until then.
    #[serde(default)]
    pub version: u64,
    pub name: TableName,
    /// In lower case. A sequence has `sequence`.
    pub engine: String,
    /// The default for new columns.
    #[default(Collation::binary())]
    pub collation: Collation,
    /// In row-image order, without the hidden columns behind hashed and functional indexes.
    pub columns: Vec<Column>,
    /// In the server's order.
    pub indexes: Vec<Index>,
    /// The keys of which this table is the child, sorted by name.
    pub foreign_keys: Vec<ForeignKey>,
    #[serde(default)]
    pub versioning: Option<Versioning>,
    #[serde(default)]
    pub period: Option<VersioningPeriod>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub engine_doubt: Option<EngineDoubt>,
    /// The table that was there first, of those whose names may give this one's topic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namesake: Option<TableName>,
    #[serde(default, skip_serializing_if = "Storage::is_default")]
    pub storage: Storage,
}

impl Table {
    /// A table without keys.
    pub fn new(name: TableName, engine: &str, collation: Collation, columns: Vec<Column>) -> Self {
        Self { name, engine: engine.to_owned(), collation, columns, ..Self::default() }
    }

    /// A table of just `columns`, to walk this one by. Its key is `index`, whose columns come first, or else all of them.
    pub(crate) fn reduced_to(&self, index: Option<&Index>, columns: &[usize]) -> Self {
        let part = |at: usize| match index {
            Some(index) => index.parts.get(at).map(|part| IndexPart { column: Some(at), ..part.clone() }),
            None => Some(IndexPart { column: Some(at), prefix: None, descending: false }),
        };
        let mut key = Index::new(index.map_or("", |index| &index.name).into(), IndexKind::Primary);
        key.parts.extend((0..columns.len()).map_while(part));
        let columns = columns.iter().map(|&column| self.columns[column].clone()).collect();
        Self { indexes: vec![key], ..Self::new(self.name.clone(), "innodb", self.collation.clone(), columns) }
    }

    /// The columns by which InnoDB orders the rows. Empty if it numbers them itself.
    pub(crate) fn clustered_columns(&self) -> Vec<usize> {
        self.clustered_index().iter().flat_map(|index| &index.parts).filter_map(|part| part.column).collect()
    }

    pub fn column_index(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.is_named(name))
    }

    pub(crate) fn names_of(&self, columns: &[usize]) -> Vec<String> {
        columns.iter().filter_map(|&at| self.columns.get(at)).map(|column| column.name.clone()).collect()
    }

    /// The columns of the declared primary key.
    pub fn primary_key(&self) -> Option<Vec<usize>> {
        let primary = self.indexes.iter().find(|index| index.kind == IndexKind::Primary)?;
        primary.parts.iter().map(|part| part.column).collect()
    }

    /// The index that InnoDB stores rows in: the primary key, or else the first unique key over
    /// whole, NOT NULL columns.
    pub fn clustered_index(&self) -> Option<&Index> {
        let is_whole = |part: &IndexPart| {
            let column = part.column.and_then(|column| self.columns.get(column));
            part.prefix.is_none() && column.is_some_and(|column| !column.nullable && !column.is_virtual())
        };
        let primary = self.indexes.iter().find(|index| index.kind == IndexKind::Primary);
        primary.or_else(|| {
            self.indexes
                .iter()
                .find(|index| index.kind == IndexKind::Unique && !index.hashed && index.parts.iter().all(is_whole))
        })
    }

    /// The keys whose cascades the binlog leaves out, each with its place in `foreign_keys`.
    /// NDB logs its own.
    pub fn cascading_keys(&self) -> impl Iterator<Item = (usize, &ForeignKey)> {
        self.foreign_keys.iter().enumerate().filter(|(_, key)| self.engine == "innodb" && key.cascades())
    }

    /// Whether cascades can change its rows.
    pub(crate) fn is_child(&self) -> bool {
        self.cascading_keys().next().is_some()
    }

    /// Whether any of its rows or columns are not stored.
    pub(crate) fn is_thinned(&self) -> bool {
        self.storage != Storage::Rows || self.left_out().next().is_some()
    }

    /// The places of the columns whose values are not stored.
    pub(crate) fn left_out(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|&at| self.columns[at].left_out.is_some())
    }

    pub(crate) fn has_contested_engine(&self) -> bool {
        self.engine_doubt == Some(EngineDoubt::Contested)
    }

    /// Whether its rows are nowhere, or belong to other tables.
    pub(crate) fn is_rowless(&self) -> bool {
        ["blackhole", "mrg_myisam", "federated", "connect", "spider", "sphinx"].contains(&self.engine.as_str())
    }

    /// Whether a consumer that goes by key can hold a copy of its rows.
    pub fn can_be_upserted(&self) -> bool {
        self.storage == Storage::Rows && self.clustered_index().is_some() && !self.is_sequence() && !self.is_rowless()
    }

    pub(crate) fn is_sequence(&self) -> bool {
        self.engine == SEQUENCE
    }

    pub fn is_transactional(&self) -> bool {
        matches!(self.engine.as_str(), "innodb" | "rocksdb" | "tokudb" | "ndbcluster")
    }
}
