//! Why events are published that no transaction has logged. The log stores it, and events carry its name.

use serde::{Deserialize, Serialize};

/// Each is graver than the one before, and stands for it where a table has had both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RepairCause {
    /// The table was dropped and made again.
    Recreate,
    Truncate,
    Partition,
    SchemaChange,
    /// Another table has taken the name.
    Rename,
    NewKey,
    /// A write was logged as a statement or in part, or the table's definition was not known.
    UnknownChange,
    /// A stretch of the binlog was jumped over.
    LostBinlog,
    /// A cascade could not be followed.
    Gap,
    /// A comparison has found a difference that nothing explains.
    Mismatch,
    /// Kafka's topics hold a row that this data directory never knew of, and the source lacks. No log has it.
    TakeOver,
}

impl RepairCause {
    pub const ALL: [Self; 11] = [
        Self::Recreate,
        Self::Truncate,
        Self::Partition,
        Self::SchemaChange,
        Self::Rename,
        Self::NewKey,
        Self::UnknownChange,
        Self::Gap,
        Self::LostBinlog,
        Self::Mismatch,
        Self::TakeOver,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Recreate => "recreate",
            Self::Truncate => "truncate",
            Self::Partition => "partition",
            Self::SchemaChange => "schema_change",
            Self::Rename => "rename",
            Self::NewKey => "new_key",
            Self::UnknownChange => "unknown_change",
            Self::Gap => "gap",
            Self::LostBinlog => "lost_binlog",
            Self::Mismatch => "mismatch",
            Self::TakeOver => "take_over",
        }
    }

    /// Whether somebody meant it, so that it is no mishap.
    pub fn is_ddl(self) -> bool {
        self <= Self::NewKey
    }

    /// Whether replication clients lack the change too. They get DDL and unknown changes as the source logged them,
    /// and cannot cross a jump.
    pub fn is_missing_from_log(self) -> bool {
        self >= Self::Gap
    }
}
