//! Cells as JSON fields. Every published value passes through here, and so through its mask.

use sha2::{Digest, Sha256};

use super::json::{JsonBuffer, fragment};
use super::plan::Field;
use super::selection::Treatment;
use super::settings::{DebeziumSettings, Format, Settings};
use super::{debezium, maxwell};
use crate::binlog::Cell;
use crate::catalog::{Column, ColumnType, Table};
use crate::error::{Error, Kind, Result};
use crate::sql::quote_name;
use crate::value::{Decoder, Value};

pub struct CellWriter {
    decoder: Decoder,
    /// `None` for Maxwell's format.
    debezium: Option<DebeziumSettings>,
    mask: Vec<u8>,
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
            debezium: (settings.format == Format::Debezium).then_some(settings.debezium),
            mask: fragment(|out| out.string(&settings.mask_text)),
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

    #[inline]
    pub fn value(&mut self, table: &Table, field: &Field, cell: Cell<'_>, out: &mut Vec<u8>) -> Result<()> {
        let column = &table.columns[field.column];
        match (field.treatment, cell) {
            (Treatment::Masked | Treatment::Dropped, _) => _ = out.raw(&self.mask),
            (_, None) => _ = out.raw("null"),
            (Treatment::Clear, Some(cell)) => {
                let value = self.decoder.decode(column, cell).map_err(|error| error.at(&table.name))?;
                match &self.debezium {
                    Some(settings) => debezium::write_value(column, value, settings, out),
                    None => maxwell::write_value(column, value, out).map_err(|error| error.at(&table.name))?,
                }
            }
            (Treatment::Hashed, Some(cell)) => self.hash(column, cell, field.is_in_key, out).map_err(|error| {
                // The cause may quote the cell.
                let cause = format!("{}: a value of {} cannot be read", table.name, quote_name(&column.name));
                if error.kind() == Kind::Stopped { error } else { Error::new(error.kind(), cause) }
            })?,
        }
        Ok(())
    }

    /// Text is hashed as UTF-8. Other values are hashed as Maxwell's format spells them, which unlike
    /// the cell is the same for an INT and the BIGINT that it becomes.
    fn hash(&mut self, column: &Column, cell: &[u8], is_whole: bool, out: &mut Vec<u8>) -> Result<()> {
        let mut hasher = self.salted.clone();
        match self.decoder.decode(column, cell)? {
            Value::Text(text) | Value::Enum { label: text, .. } => hasher.update(text),
            value => {
                let start = out.len();
                maxwell::write_value(column, value, out)?;
                hasher.update(&out[start..]);
                out.truncate(start);
            }
        }
        let mut digits = [0; 64];
        let _ = hex::encode_to_slice(hasher.finalize(), &mut digits);
        let length = match column.kind {
            ColumnType::Char { length, .. } | ColumnType::VarChar { length, .. } if !is_whole => length as usize,
            _ => digits.len(),
        };
        out.quoted(|out| out.extend(digits.iter().take(length)));
        Ok(())
    }
}
