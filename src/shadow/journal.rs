//! The changes to one table while its rows are being stored anew, in order. They lie in the store.

use serde::{Deserialize, Serialize};

use super::formats::{Formats, StoredValue, put_columns, take_columns};
use super::keying::id_prefix;
use crate::base::Result;
use crate::binlog::{Bytes, RowChange, put_packed, put_packed_bytes};
use crate::sql::Oracle;
use crate::store::{Key, Store};
use crate::value::PartialRow;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Journal {
    pub id: u64,
    pub bytes: u64,
    written: u64,
    /// How many changes have been read. That is of use only to the process that read them, so it is not stored.
    #[serde(skip)]
    read: u64,
}

/// One change, under the table's present definition.
pub struct JournaledChange {
    pub before: Option<PartialRow>,
    pub after: Option<PartialRow>,
    /// Sinks were given it without some cells.
    pub was_partial: bool,
}

impl Journal {
    pub fn new(id: u64) -> Self {
        Self { id, bytes: 0, written: 0, read: 0 }
    }

    pub fn is_read(&self) -> bool {
        self.read == self.written
    }

    pub fn rewind(&mut self) {
        self.read = 0;
    }

    fn key(&self, number: u64) -> Vec<u8> {
        [id_prefix(self.id).as_slice(), &number.to_be_bytes()].concat()
    }

    pub fn push(&mut self, store: &mut Store, format: usize, change: RowChange<'_>, unknown: &[usize]) -> Result<()> {
        let mut value = Vec::new();
        put_packed(&mut value, format as u64);
        put_columns(&mut value, unknown);
        // No image is empty.
        for image in [change.before, change.after].map(Option::unwrap_or_default) {
            put_packed_bytes(&mut value, image);
        }
        self.written += 1;
        self.bytes += value.len() as u64;
        store.write(Key::plain(&self.key(self.written)), Some(&value))
    }

    /// The next changes, about `most_bytes` of them.
    pub fn next(
        &mut self,
        store: &Store,
        formats: &Formats,
        oracle: &mut Oracle,
        most_bytes: usize,
    ) -> Result<Vec<JournaledChange>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let mut scan = store.scan(Key::plain(&id_prefix(self.id)), Some(&self.key(self.read)))?;
        while self.read + (entries.len() as u64) < self.written
            && let Some((_, value)) = scan.next_row()?
        {
            bytes += 64 + value.len();
            entries.push(value.to_vec());
            if bytes >= most_bytes {
                break;
            }
        }
        if entries.is_empty() && !self.is_read() {
            return Err(crate::base::Error::internal("the shadow has lost changes that it had set aside"));
        }
        self.read += entries.len() as u64;
        let (mut values, mut shapes) = (Vec::new(), Vec::new());
        for entry in &entries {
            let mut bytes = Bytes(entry);
            let (format, unknown) = (bytes.packed()? as usize, take_columns(&mut bytes)?);
            let images = [bytes.packed_bytes()?, bytes.packed_bytes()?];
            shapes.push((images.map(|image| !image.is_empty()), !unknown.is_empty()));
            let present = images.into_iter().filter(|image| !image.is_empty());
            values.extend(
                present.map(|image| StoredValue { unknown: unknown.clone(), ..StoredValue::whole(format, image) }),
            );
        }
        let mut rows = formats.current_rows(&values, oracle)?.into_iter();
        let changes = shapes.into_iter().map(|(sides, was_partial)| {
            let [before, after] = sides.map(|is_present| if is_present { rows.next() } else { None });
            JournaledChange { before, after, was_partial }
        });
        Ok(changes.collect())
    }
}
