//! The definitions that a table's stored rows were written under.
//!
//! A schema change adds a step and touches no row. A row is taken through the steps that it has
//! missed when it is read.
//!
//! A whole row of the first format is stored bare: its image, after its number of copies where the
//! table has no key. Any other begins with a marker that no bare row can: a count of zero, or a bitmap
//! in which the key is NULL.

use std::cell::RefCell;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::keying::RowIdentity;
use crate::base::{Error, Result, ServerVersion};
use crate::binlog::{Bytes, Session, put_packed};
use crate::catalog::{ColumnOrigin, Table};
use crate::sql::Oracle;
use crate::value::{PartialRow, RowConverter};

pub(super) struct Formats {
    marker: Vec<u8>,
    /// Whether a bare row begins with its number of copies.
    is_counted: bool,
    steps: Vec<FormatStep>,
    version: ServerVersion,
}

struct FormatStep {
    before: Arc<Table>,
    after: Arc<Table>,
    origins: Vec<ColumnOrigin>,
    session: Session,
    /// How rows take this step. It is made at first need, since that may take the source.
    plan: RefCell<Option<RowConverter>>,
}

/// What a checkpoint holds of the formats. Tables are named by version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct StoredFormats {
    marker: Vec<u8>,
    is_counted: bool,
    steps: Vec<(u64, u64, Vec<ColumnOrigin>, Session)>,
}

/// A stored value, taken apart.
pub(super) struct StoredValue<'a> {
    pub format: usize,
    pub copies: u64,
    /// Sinks were given this row without some of its cells.
    pub is_owed: bool,
    pub unknown: Vec<usize>,
    pub image: &'a [u8],
}

impl<'a> StoredValue<'a> {
    /// One copy of a row that lacks no cell.
    #[inline]
    pub fn whole(format: usize, image: &'a [u8]) -> Self {
        Self { format, copies: 1, is_owed: false, unknown: Vec::new(), image }
    }
}

impl Formats {
    pub fn starting_at(table: &Table, version: ServerVersion) -> Self {
        let is_counted = !RowIdentity::of(table).is_key();
        let marker = if is_counted { vec![0] } else { vec![0xff; table.columns.len().div_ceil(8)] };
        Self { marker, is_counted, steps: Vec::new(), version }
    }

    pub fn restore(
        stored: &StoredFormats,
        version: ServerVersion,
        table: &dyn Fn(u64) -> Result<Arc<Table>>,
    ) -> Result<Self> {
        let mut formats =
            Self { marker: stored.marker.clone(), is_counted: stored.is_counted, steps: Vec::new(), version };
        for (before, after, origins, session) in &stored.steps {
            formats.push(&table(*before)?, &table(*after)?, origins, session, None);
        }
        Ok(formats)
    }

    pub fn stored(&self) -> StoredFormats {
        let steps = self
            .steps
            .iter()
            .map(|step| (step.before.version, step.after.version, step.origins.clone(), step.session.clone()));
        StoredFormats { marker: self.marker.clone(), is_counted: self.is_counted, steps: steps.collect() }
    }

    /// A copy for another thread.
    pub fn fork(&self) -> Self {
        let mut copy = Self { marker: self.marker.clone(), steps: Vec::new(), ..*self };
        self.steps.iter().for_each(|step| copy.push(&step.before, &step.after, &step.origins, &step.session, None));
        copy
    }

    pub fn push(
        &mut self,
        before: &Arc<Table>,
        after: &Arc<Table>,
        origins: &[ColumnOrigin],
        session: &Session,
        plan: Option<RowConverter>,
    ) {
        let (before, after) = (Arc::clone(before), Arc::clone(after));
        self.steps.push(FormatStep {
            before,
            after,
            origins: origins.to_vec(),
            session: session.clone(),
            plan: RefCell::new(plan),
        });
    }

    /// The format of the table's present definition.
    pub fn current(&self) -> usize {
        self.steps.len()
    }

    pub fn table_versions(&self) -> impl Iterator<Item = u64> {
        self.steps.iter().flat_map(|step| [step.before.version, step.after.version])
    }

    /// Whether a whole row of the present definition is stored as its image alone.
    #[inline]
    pub fn stores_images(&self) -> bool {
        self.steps.is_empty() && !self.is_counted
    }

    /// Replaces `out` with the stored form of `value`.
    pub fn encode(&self, value: &StoredValue<'_>, out: &mut Vec<u8>) {
        out.clear();
        if value.format > 0 || value.is_owed || !value.unknown.is_empty() || (value.copies > 1 && !self.is_counted) {
            out.extend_from_slice(&self.marker);
            put_packed(out, value.format as u64);
            put_packed(out, value.copies << 1 | u64::from(value.is_owed));
            put_columns(out, &value.unknown);
        } else if self.is_counted {
            put_packed(out, value.copies);
        }
        out.extend_from_slice(value.image);
    }

    #[inline]
    pub fn decode<'a>(&self, stored: &'a [u8]) -> Result<StoredValue<'a>> {
        let Some(rest) = stored.strip_prefix(self.marker.as_slice()).filter(|rest| !rest.is_empty()) else {
            let mut bytes = Bytes(stored);
            let copies = if self.is_counted { bytes.packed()? } else { 1 };
            return Ok(StoredValue { copies, ..StoredValue::whole(0, bytes.0) });
        };
        let mut bytes = Bytes(rest);
        let (format, count) = (bytes.packed()? as usize, bytes.packed()?);
        Ok(StoredValue {
            format,
            copies: count >> 1,
            is_owed: count & 1 == 1,
            unknown: take_columns(&mut bytes)?,
            image: bytes.0,
        })
    }

    /// Each value's row under the present definition.
    pub fn current_rows(&self, values: &[StoredValue<'_>], oracle: &mut Oracle) -> Result<Vec<PartialRow>> {
        if values.iter().any(|value| value.format > self.current()) {
            return Err(Error::internal("a row of the shadow has a format that is not known"));
        }
        // Oldest first, so that each step takes all of its rows at once.
        let mut order: Vec<usize> = (0..values.len()).collect();
        order.sort_by_key(|&at| values[at].format);
        let mut rows: Vec<PartialRow> = order
            .iter()
            .map(|&at| PartialRow { image: values[at].image.to_vec(), unknown: values[at].unknown.clone() })
            .collect();
        for (format, FormatStep { before, after, origins, session, plan }) in self.steps.iter().enumerate() {
            let count = order.partition_point(|&at| values[at].format <= format);
            if count > 0 {
                let mut plan = plan.borrow_mut();
                let plan = match &mut *plan {
                    Some(plan) => plan,
                    none => none.insert(RowConverter::new(before, after, origins, session, self.version, oracle)?),
                };
                plan.carry(&mut rows[..count], oracle)?;
            }
        }
        let mut in_order = vec![PartialRow::default(); rows.len()];
        order.into_iter().zip(rows).for_each(|(at, row)| in_order[at] = row);
        Ok(in_order)
    }

    pub fn current_row(&self, stored: &[u8], oracle: &mut Oracle) -> Result<PartialRow> {
        Ok(self.current_rows(&[self.decode(stored)?], oracle)?.pop().unwrap_or_default())
    }
}

pub(super) fn put_columns(out: &mut Vec<u8>, columns: &[usize]) {
    put_packed(out, columns.len() as u64);
    columns.iter().for_each(|&column| put_packed(out, column as u64));
}

pub(super) fn take_columns(bytes: &mut Bytes<'_>) -> Result<Vec<usize>> {
    (0..bytes.packed()?).map(|_| Ok(bytes.packed()? as usize)).collect()
}
