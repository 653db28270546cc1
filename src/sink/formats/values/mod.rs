//! How each format spells a value of each column type.

pub mod debezium;
pub mod defaults;
pub mod maxwell;
pub mod primitives;
mod wkt;
