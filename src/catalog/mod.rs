//! Tables and the foreign-key graph at one binlog position.
//!
//! A catalog is loaded from `information_schema` and then advanced by DDL. A statement is read
//! once, into a [`CatalogChange`] of resolved tables; only those are stored and replayed.

mod change;
mod column;
mod graph;
mod table;
mod wire;

pub use change::{CatalogChange, ColumnOrigin, DatabaseChange, RowFate, TableChange};
pub use column::{Collation, Column, ColumnDefault, ColumnType, Generated, Visibility};
pub use graph::{Catalog, Reference};
pub use table::{Action, ForeignKey, Index, IndexKind, IndexPart, Table, TableName, Versioning};
