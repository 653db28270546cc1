//! Tables and the foreign-key graph at one binlog position.
//!
//! A catalog is loaded from the server and then advanced by DDL. A statement is read
//! once, into a [`CatalogChange`] of resolved tables; only those are stored and replayed.

mod change;
mod column;
pub mod ddl;
mod dialect;
mod difference;
mod graph;
mod key_quotes;
mod load;
mod namesakes;
mod opaque;
mod table;
mod wire;
pub mod working;

pub use change::{CatalogChange, ColumnOrigin, DatabaseChange, RowFate, TableChange};
pub use column::{
    Collation, Column, ColumnDefault, ColumnType, Generated, LeftOut, ShownDefault, Visibility, Zerofill, same_name,
};
pub use ddl::lexer;
pub use dialect::Dialect;
pub use graph::Catalog;
pub use load::{TableSize, load, load_into, load_names, load_tables, load_with_opaque, table_sizes};
pub use namesakes::plain_name;
pub use opaque::{KeyWords, unseen};
pub use table::{
    Action, EngineDoubt, ForeignKey, Index, IndexKind, IndexPart, Storage, Table, TableName, Versioning,
    VersioningPeriod,
};
