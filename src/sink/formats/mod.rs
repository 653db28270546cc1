//! From rows and statements to records. A format knows its output only as the model's `Outlet`.

mod avro;
pub mod cells;
pub mod debezium;
pub mod encoder;
pub mod maxwell;
pub mod notice;
pub mod provenance;
pub mod read_back;
mod values;
