//! What turns a row's event into bytes, as Kafka Connect's converters do.

use super::flatten::Flattening;
use super::schema::Schema;
use super::source::SourceBlock;
use crate::base::Result;
use crate::binlog::Cell;
use crate::catalog::TableName;
use crate::sink::formats::cells::CellWriter;
use crate::sink::formats::encoder::{Compiled, Group, Row};
use crate::sink::formats::provenance::Provenance;
use crate::sink::model::output::Outlet;
use crate::sink::model::plan::OutputPlan;
use crate::sink::model::settings::DebeziumSettings;

/// An event's place in its transaction, counted from one.
#[derive(Clone, Copy)]
pub struct FieldOrder<'a> {
    pub transaction: &'a str,
    pub total: u64,
    pub in_table: u64,
}

/// All that Debezium's envelope holds.
pub struct ChangeEvent<'a> {
    pub row: &'a Row<'a>,
    pub operation: &'static str,
    pub table: &'a TableName,
    pub source: &'a SourceBlock,
    pub order: Option<FieldOrder<'a>>,
    pub provenance: &'a Provenance,
}

/// One encoding of the keys and values of Debezium's row events: JSON or Avro.
pub trait RecordConverter {
    /// What it works out for a table beforehand.
    type Table;

    fn new(settings: DebeziumSettings, flattening: Option<Flattening>) -> Self;

    fn compile(&self, plan: &OutputPlan, key: Schema, value: Schema) -> Result<Self::Table>;

    /// Comes before the group's first key or value, with `source` at its place.
    fn begin_group(&mut self, group: &Group<'_, Self::Table>, source: &SourceBlock, out: &mut Outlet) -> Result<()>;

    /// Replaces what `out` holds, as `value` does.
    fn key(
        &self,
        table: &Compiled<Self::Table>,
        row: &[Cell<'_>],
        cells: &mut CellWriter,
        out: &mut Vec<u8>,
    ) -> Result<()>;

    fn value(
        &self,
        table: &Compiled<Self::Table>,
        event: &ChangeEvent<'_>,
        cells: &mut CellWriter,
        out: &mut Vec<u8>,
    ) -> Result<()>;
}
