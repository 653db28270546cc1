//! Rows as Confluent's `AvroConverter` writes them. The order of the writes is that of the fields in `schema.rs`.

use super::avro_schema::RegistrySubject;
use super::converter::{ChangeEvent, RecordConverter};
use super::flatten::{Flattening, Scalar};
use super::schema::{self, Schema};
use super::source::{SourceBlock, VERSION, snapshot_word};
use crate::base::Result;
use crate::binlog::Cell;
use crate::catalog::Table;
use crate::sink::formats::avro::{AvroBuffer, Nullability};
use crate::sink::formats::cells::{CellWriter, of_row};
use crate::sink::formats::encoder::{Compiled, Group};
use crate::sink::model::json::reuse;
use crate::sink::model::output::Outlet;
use crate::sink::model::plan::{Field, OutputPlan};
use crate::sink::model::settings::DebeziumSettings;

/// What is worked out once for a table in Avro: its two schemas, and which of its fields can be null.
pub struct AvroTable {
    key: RegistrySubject,
    value: RegistrySubject,
    /// Whether and how each field of the key, and of the row, can be null.
    key_nulls: Vec<Nullability>,
    row_nulls: Vec<Nullability>,
}

/// The `RecordConverter` for Avro.
pub struct AvroRows {
    settings: DebeziumSettings,
    flattening: Option<Flattening>,
    /// The registry's ids of the group's schemas.
    key_id: u32,
    value_id: u32,
}

#[inline]
fn write_row(
    table: &Table,
    (fields, nulls): (&[Field], &[Nullability]),
    row: &[Cell<'_>],
    cells: &mut CellWriter,
    out: &mut Vec<u8>,
) -> Result<()> {
    of_row(fields, row).zip(nulls).try_for_each(|((field, cell), &nulls)| cells.avro(table, field, nulls, cell, out))
}

fn number(out: &mut Vec<u8>, number: u64) -> &mut Vec<u8> {
    out.long(number as i64)
}

/// The envelope's fields after `after`, but for the last.
#[inline]
fn write_metadata(
    ChangeEvent { row, operation, table, source, order, provenance }: &ChangeEvent<'_>,
    out: &mut Vec<u8>,
) {
    let (micros, now) = (source.commit_micros, source.now_nanos);
    number(out.sized(VERSION).sized(source.connector).sized(&source.name), micros / 1_000);
    // `snapshot` has a default, so its string is the first branch. `sequence` is null, and so is `query` below.
    out.long(0).sized(snapshot_word(row.snapshot)).sized(&table.database).long(0);
    out.optional(Some(micros), number).optional(Some(source.commit_nanos()), number);
    out.optional(Some(&table.table), Vec::sized).long(source.server_id.into()).optional(source.gtid(), Vec::sized);
    number(out.sized(&source.file), source.offset).long(row.number.into());
    out.optional(source.thread.map(u64::from), number).long(0);
    out.optional(*order, |out, it| number(number(out.sized(it.transaction), it.total), it.in_table)).sized(operation);
    out.optional(Some(now / 1_000_000), number).optional(Some(now / 1_000), number).optional(Some(now), number);
    out.optional(provenance.cascade.as_ref(), |out, cascade| {
        let parent = &cascade.template.parent.name;
        out.sized(&cascade.template.constraint).sized(cascade.action).long(cascade.depth.into());
        out.sized(&parent.database).sized(&parent.table).sized(provenance.parent_key())
    });
}

impl RecordConverter for AvroRows {
    type Table = AvroTable;

    fn new(settings: DebeziumSettings, flattening: Option<Flattening>) -> Self {
        Self { settings, flattening, key_id: 0, value_id: 0 }
    }

    fn compile(&self, plan: &OutputPlan, key: Schema, value: Schema) -> Result<AvroTable> {
        let own_fields = match &self.flattening {
            Some(flattening) => vec![schema::unavailable(&flattening.unavailable)],
            None => vec![schema::cascade_of_any_parent(), schema::unavailable("unavailable"), schema::repair()],
        };
        Ok(AvroTable {
            key_nulls: key.nullabilities(),
            row_nulls: schema::row(&plan.published.table, &plan.published.fields, &self.settings).nullabilities(),
            key: RegistrySubject::new(&plan.destination, "key", key)?,
            value: RegistrySubject::new(&plan.destination, "value", value.with_fields(own_fields))?,
        })
    }

    fn begin_group(&mut self, group: &Group<'_, AvroTable>, source: &SourceBlock, out: &mut Outlet) -> Result<()> {
        let Compiled { plan, fragments } = &**group.table;
        let place = |error: crate::base::Error| {
            error.at(format!("{} at {}:{}", plan.published.table.name, source.file, source.offset))
        };
        if !plan.key.is_empty() {
            self.key_id = fragments.key.id(out).map_err(place)?;
        }
        self.value_id = fragments.value.id(out).map_err(place)?;
        Ok(())
    }

    #[inline]
    fn key(
        &self,
        table: &Compiled<AvroTable>,
        row: &[Cell<'_>],
        cells: &mut CellWriter,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let Compiled { plan, fragments } = table;
        write_row(&plan.published.table, (&plan.key, &fragments.key_nulls), row, cells, reuse(out).framed(self.key_id))
    }

    #[inline]
    fn value(
        &self,
        table: &Compiled<AvroTable>,
        event: &ChangeEvent<'_>,
        cells: &mut CellWriter,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (published, row) = (&table.plan.published, event.row);
        let fields = (&published.fields[..], &table.fragments.row_nulls[..]);
        reuse(out).framed(self.value_id);
        if let Some(flattening) = &self.flattening {
            write_row(&published.table, fields, row.after.or(row.before).unwrap_or_default(), cells, out)?;
            for field in &flattening.fields {
                match field.value(event) {
                    Scalar::Null => out.long(0),
                    Scalar::Text(text) => out.long(1).sized(text),
                    Scalar::Number(value) => number(out.long(1), value),
                };
            }
        } else {
            for side in [row.before, row.after] {
                out.long(side.is_some().into());
                side.map_or(Ok(()), |side| write_row(&published.table, fields, side, cells, out))?;
            }
            write_metadata(event, out);
        }
        let unavailable = Some(&event.provenance.unavailable).filter(|names| !names.is_empty());
        out.optional(unavailable, |out, names| out.items(names, |out, name| _ = out.sized(name)));
        if self.flattening.is_none() {
            out.optional(event.provenance.repair, Vec::sized);
        }
        Ok(())
    }
}
