//! What the tests and the fuzzers call directly. It is no interface for other programs.

pub mod base {
    pub use crate::base::{Error, Flavor, Kind, Result, ServerVersion, Size, Stop};
}

pub mod binlog {
    pub use crate::binlog::*;
}

pub mod catalog {
    pub use crate::catalog::{
        Action, Catalog, Collation, Column, ColumnDefault, ColumnOrigin, ColumnType, Dialect, Index, RowFate, Table,
        TableChange, TableName, Visibility, ddl, load, load_tables,
    };
}

pub mod table_state {
    pub use crate::chunk::{ChunkKey, Extent};
    pub use crate::log::AsideFor;
    pub use crate::table_state::{Alteration, Event, Facts, Need, Purpose, Reason, Sinks, TableState, TableStates};
}

pub mod value {
    pub use crate::value::{
        Decoder, Keys, PartialRow, RowConverter, RowEncoder, Value, VirtualColumns, append_exact, apply_json_diffs,
        canonical_cell, copy_key_cell, current_rows, filler, is_comparable, period_cell,
    };
}

pub use crate::config::{Config, Flag, Shape};
pub use crate::inspect::{Impact, ImpactStatement, ServerSchema};
pub use crate::log::{LogPosition, Note};
pub use crate::serve::protocol;
pub use crate::sink::{Selection, Sink};
pub use crate::sql::{Connection, Endpoint, Oracle, TlsMode, quote_name, quote_text};
