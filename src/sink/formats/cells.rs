//! Cells as JSON or Avro. Every published value passes through here, and so through its mask.

use sha2::{Digest, Sha256};

use super::avro::{AvroBuffer, Nullability};
use super::values::primitives::{Avro, Json, Primitives};
use super::values::{debezium, maxwell};
use crate::base::{Error, Kind, Result};
use crate::binlog::Cell;
use crate::catalog::{Column, Table};
use crate::sink::model::json::JsonBuffer;
use crate::sink::model::plan::Field;
use crate::sink::model::selection::Treatment;
use crate::sink::model::settings::{DebeziumSettings, Format, Settings};
use crate::sql::quote_name;
use crate::value::{Decoder, Value};

/// Decodes cells, masks or hashes them as their fields say, and spells them in the output's format.
pub struct CellWriter {
    decoder: Decoder,
    format: Format,
    debezium: DebeziumSettings,
    mask: String,
    salted: Sha256,
}

/// Each field with its cell of the row.
#[inline]
pub fn of_row<'a>(fields: &'a [Field], row: &'a [Cell<'a>]) -> impl Iterator<Item = (&'a Field, Cell<'a>)> {
    fields.iter().map(|field| (field, row.get(field.column).copied().flatten()))
}

impl CellWriter {
    pub fn new(decoder: Decoder, settings: &Settings) -> Self {
        Self {
            decoder,
            format: settings.format,
            debezium: settings.debezium,
            mask: settings.mask_text.clone(),
            salted: Sha256::new_with_prefix(&settings.hash_salt.0),
        }
    }

    /// Appends `"a":1,"b":2`.
    #[inline]
    pub fn fields<'a>(
        &mut self,
        table: &Table,
        fields: impl Iterator<Item = (&'a Field, Cell<'a>)>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        for (at, (field, cell)) in fields.enumerate() {
            if at > 0 {
                out.push(b',');
            }
            self.value(table, field, cell, out.raw(&field.label))?;
        }
        Ok(())
    }

    /// Appends the `fields` of `row` in braces, or `null`.
    #[inline]
    pub fn object(
        &mut self,
        table: &Table,
        fields: &[Field],
        row: Option<&[Cell<'_>]>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        match row {
            Some(row) => self.fields(table, of_row(fields, row), out.raw("{")).map(|()| out.push(b'}'))?,
            None => out.extend_from_slice(b"null"),
        }
        Ok(())
    }

    #[inline]
    pub fn value(&mut self, table: &Table, field: &Field, cell: Cell<'_>, out: &mut Vec<u8>) -> Result<()> {
        if let (Format::Maxwell, Treatment::Clear, Some(cell)) = (self.format, field.treatment, cell) {
            let column = &table.columns[field.column];
            let written = self.decoder.decode(column, cell).and_then(|value| maxwell::write_value(column, value, out));
            return written.map_err(|error| error.at(&table.name));
        }
        if !self.write(table, field, cell, &mut Json(out))? {
            out.raw("null");
        }
        Ok(())
    }

    #[inline]
    pub fn avro(
        &mut self,
        table: &Table,
        field: &Field,
        nulls: Nullability,
        cell: Cell<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (start, is_value_second) = (out.len(), nulls == Nullability::NullFirst);
        if nulls != Nullability::Required {
            out.long(is_value_second.into());
        }
        if self.write(table, field, cell, &mut Avro(out))? {
            return Ok(());
        }
        if nulls == Nullability::Required {
            let column = quote_name(&table.columns[field.column].name);
            return Err(Error::new(
                Kind::Sink,
                format!("{}.{column} is NOT NULL, and a row has NULL there", table.name),
            )
            .remedy("leave the column out by output.exclude_columns, and report the message"));
        }
        out.truncate(start);
        out.long((!is_value_second).into());
        Ok(())
    }

    /// Appends one cell's value. Returns false, with nothing appended, for NULL.
    #[inline]
    fn write(&mut self, table: &Table, field: &Field, cell: Cell<'_>, out: &mut impl Primitives) -> Result<bool> {
        let column = &table.columns[field.column];
        match (field.treatment, cell) {
            (Treatment::Masked | Treatment::Dropped, _) => out.text(&self.mask),
            (_, None) => return Ok(false),
            (Treatment::Clear, Some(cell)) if field.is_boolean => out.boolean(cell != [0]),
            (Treatment::Clear, Some(cell)) => {
                let value = self.decoder.decode(column, cell).map_err(|error| error.at(&table.name))?;
                return Ok(debezium::write_value(column, value, &self.debezium, out).is_some());
            }
            (Treatment::Hashed, Some(cell)) => self.hash(column, cell, field.hash_length, out).map_err(|error| {
                // The cause may quote the cell.
                let cause = format!("{}: a value of {} cannot be read", table.name, quote_name(&column.name));
                if error.kind() == Kind::Stopped { error } else { Error::new(error.kind(), cause) }
            })?,
        }
        Ok(true)
    }

    /// Text is hashed as UTF-8. Other values are hashed as Maxwell's format spells them, which unlike
    /// the cell is the same for an INT and the BIGINT that it becomes.
    fn hash(&mut self, column: &Column, cell: &[u8], length: Option<u32>, out: &mut impl Primitives) -> Result<()> {
        let mut hasher = self.salted.clone();
        match self.decoder.decode(column, cell)? {
            Value::Text(text) | Value::Enum { label: text, .. } => hasher.update(text),
            value => {
                let mut json = Vec::new();
                maxwell::write_value(column, value, &mut json)?;
                hasher.update(json);
            }
        }
        let mut digits = [0; 64];
        let _ = hex::encode_to_slice(hasher.finalize(), &mut digits);
        out.ascii(|out| out.extend(digits.iter().take(length.map_or(digits.len(), |length| length as usize))));
        Ok(())
    }
}
