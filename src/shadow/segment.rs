//! One table's rows under one id in the store: adding, finding and removing them.

use std::cell::RefCell;
use std::sync::Arc;

use super::formats::{Formats, StoredValue};
use super::journal::JournaledChange;
use super::keying::{
    KEY_ORDER_SLOT, Keying, RowIdentity, agree, append_group, begin_key, known_content, overlap, slot_prefix,
};
use crate::base::{Result, ServerVersion};
use crate::binlog::{Bytes, Cell, Operation, RowChange, RowChanges, RowLayout, put_packed};
use crate::catalog::Table;
use crate::chunk::ChunkKey;
use crate::sql::Oracle;
use crate::store::{Key, Store};
use crate::value::{Keys, PartialRow};

/// What one thread needs to read and write rows.
pub(super) struct Access {
    pub store: Store,
    pub keys: Keys,
    pub oracle: RefCell<Oracle>,
    pub version: ServerVersion,
    /// A row's key in the first slot, one in another, and its value.
    scratch: [Vec<u8>; 3],
}

impl Access {
    pub fn new(store: Store, oracle: Oracle, version: ServerVersion) -> Self {
        Self {
            store,
            keys: Keys::new(oracle.sibling(), version),
            oracle: RefCell::new(oracle),
            version,
            scratch: Default::default(),
        }
    }

    /// The same tree and source, for another thread.
    pub fn beside(&self) -> Self {
        Self::new(self.store.beside(), self.oracle.borrow().sibling(), self.version)
    }
}

pub(super) struct Segment {
    pub id: u64,
    pub table: Arc<Table>,
    pub layout: Arc<RowLayout>,
    pub keying: Keying,
    pub formats: Formats,
    /// Some row lacks a cell, or may.
    pub lacks_cells: bool,
    /// Some row is owed to the sinks, which were given it without a cell.
    pub owes_rows: bool,
    /// Some row's parent is not known.
    pub lacks_parents: bool,
}

/// Where a row lies: its key in the first slot is `key`, whose group ends at `identity_start`.
pub(super) struct Found {
    pub key: Vec<u8>,
    pub identity_start: usize,
    pub value: Vec<u8>,
}

impl Segment {
    pub fn empty(id: u64, table: &Arc<Table>, version: ServerVersion) -> Result<Self> {
        Ok(Self {
            id,
            table: Arc::clone(table),
            layout: Arc::new(table.layout(version.flavor)?),
            keying: Keying::of(table)?,
            formats: Formats::starting_at(table, version),
            lacks_cells: false,
            owes_rows: false,
            lacks_parents: false,
        })
    }

    /// The same segment, for another thread.
    pub fn fork(&self) -> Self {
        let (table, layout) = (Arc::clone(&self.table), Arc::clone(&self.layout));
        Self { table, layout, keying: self.keying.clone(), formats: self.formats.fork(), ..*self }
    }

    /// Asks the source in one round trip for the collation keys that these rows will need.
    pub fn prefetch(&self, keys: &mut Keys, operation: Operation, images: &[u8]) -> Result<()> {
        let grouped = self.keying.live_slots().flat_map(|(_, columns)| columns).copied();
        for column in grouped.chain(self.keying.order.iter().flat_map(ChunkKey::columns)) {
            let changes = RowChanges::new(&self.layout, operation, images);
            keys.prefetch_column((&self.table.columns[column], column), &self.layout, changes)?;
        }
        Ok(())
    }

    /// Applies a change of whole rows.
    #[inline]
    pub fn apply(&mut self, access: &mut Access, change: RowChange<'_>) -> Result<()> {
        let before = change.before.map(|image| self.layout.split(image)).transpose()?;
        if !self.keying.has_keys() {
            before.map(|cells| self.remove(access, &cells, &[])).transpose()?;
            return change.after.map_or(Ok(()), |image| self.insert(access, image, &[], 1, false));
        }
        // With a key, writing needs no lookup.
        let after = change.after.map(|image| self.layout.split(image)).transpose()?;
        let stays_in_place = match (&self.keying.identity, &before, &after) {
            (RowIdentity::Key(identity), Some(before), Some(after)) => self
                .keying
                .live_slots()
                .flat_map(|(_, columns)| columns)
                .chain(identity)
                .all(|&column| before[column] == after[column]),
            _ => false,
        };
        if let Some(cells) = before.as_ref().filter(|_| !stays_in_place) {
            self.write_keyed(access, cells, None, true)?;
        }
        after.map_or(Ok(()), |cells| self.write_keyed(access, &cells, change.after, !stays_in_place))
    }

    /// Adds a run of whole images, of rows that have a key and have never been stored under this id.
    pub fn add_new_rows(&self, access: &mut Access, images: &[u8]) -> Result<()> {
        self.prefetch(&mut access.keys, Operation::Insert, images)?;
        let (mut rest, mut cells) = (Bytes(images), Vec::new());
        while !rest.is_empty() {
            cells.clear();
            let image = self.layout.walk(&mut rest, |cell| cells.push(cell))?;
            self.write_keyed(access, &cells, Some(image), true)?;
        }
        Ok(())
    }

    /// Applies a change whose rows lack cells. After a cascade, which leaves those cells as they
    /// were, both rows are completed with what is stored of them.
    pub fn apply_partial(&mut self, access: &mut Access, change: &mut JournaledChange) -> Result<()> {
        let removed = change
            .before
            .as_ref()
            .map(|row| self.remove(access, &self.layout.split(&row.image)?, &row.unknown))
            .transpose()?;
        if let Some(stored) = removed.flatten().filter(|_| change.was_partial) {
            let stored = self.formats.current_row(&stored, access.oracle.get_mut())?;
            let old = self.layout.split(&stored.image)?;
            for row in [&mut change.before, &mut change.after].into_iter().flatten() {
                let (mut cells, mut image) = (self.layout.split(&row.image)?, Vec::new());
                let is_stored = |column: &mut usize| {
                    !stored.unknown.contains(column) && self.table.columns[*column].generated.is_none()
                };
                row.unknown.extract_if(.., is_stored).for_each(|column| cells[column] = old[column]);
                self.layout.join(&cells, &mut image)?;
                row.image = image;
            }
        }
        let Some(PartialRow { image, unknown }) = &change.after else { return Ok(()) };
        self.insert(access, image, unknown, 1, change.was_partial && !unknown.is_empty())
    }

    /// Adds a row of the present definition.
    pub fn insert(
        &mut self,
        access: &mut Access,
        image: &[u8],
        unknown: &[usize],
        mut copies: u64,
        mut is_owed: bool,
    ) -> Result<()> {
        let cells = self.layout.split(image)?;
        self.lacks_cells |= !unknown.is_empty();
        self.owes_rows |= is_owed;
        self.lacks_parents |= self.table.cascading_keys().any(|(_, key)| overlap(&key.columns, unknown));
        let Access { store, keys, scratch: [home, other, value], .. } = access;
        let identity_start = self.begin_home(&cells, keys, home)?;
        let is_identified = self.keying.identity.is_known(unknown);
        if is_identified {
            self.keying.identity.append(&self.table, &cells, home)?;
        } else {
            let (known, sets) = (known_content(&self.table, unknown), &mut self.keying.anonymous);
            let set = sets.iter().position(|set| *set == known).unwrap_or_else(|| {
                sets.push(known);
                sets.len() - 1
            });
            self.keying.append_anonymous(set, &self.table, &cells, home)?;
        }
        if !(is_identified && self.keying.identity.is_key())
            && let Some(stored) = store.get(Key::grouped(home, identity_start))?
        {
            let stored = self.formats.decode(&stored)?;
            (copies, is_owed) = (copies + stored.copies, is_owed || stored.is_owed);
        }
        self.formats.encode(
            &StoredValue { format: self.formats.current(), copies, is_owed, unknown: unknown.to_vec(), image },
            value,
        );
        store.write(Key::grouped(home, identity_start), Some(value))?;
        self.write_pointers(store, keys, &cells, home.split_at(identity_start), true, other)
    }

    /// Removes one copy of a row, and returns what was stored of it.
    fn remove(&self, access: &mut Access, cells: &[Cell<'_>], unknown: &[usize]) -> Result<Option<Vec<u8>>> {
        let Some(Found { key, identity_start, value: stored }) = self.find(access, cells, unknown)? else {
            return Ok(None);
        };
        let Access { store, keys, scratch: [_, other, value], .. } = access;
        let old = self.formats.decode(&stored)?;
        if old.copies > 1 {
            self.formats.encode(&StoredValue { copies: old.copies - 1, ..old }, value);
            store.write(Key::grouped(&key, identity_start), Some(value))?;
        } else {
            store.write(Key::grouped(&key, identity_start), None)?;
            self.write_pointers(store, keys, cells, key.split_at(identity_start), false, other)?;
        }
        Ok(Some(stored))
    }

    /// The stored row that agrees with `cells` in what both know.
    pub fn find(&self, access: &mut Access, cells: &[Cell<'_>], unknown: &[usize]) -> Result<Option<Found>> {
        let mut key = Vec::with_capacity(48);
        let identity_start = self.begin_home(cells, &mut access.keys, &mut key)?;
        let is_identified = self.keying.identity.is_known(unknown);
        let sets = (0..self.keying.anonymous.len()).filter(|&set| !overlap(&self.keying.anonymous[set], unknown));
        for set in is_identified.then_some(None).into_iter().chain(sets.map(Some)) {
            key.truncate(identity_start);
            match set {
                None => self.keying.identity.append(&self.table, cells, &mut key)?,
                Some(set) => self.keying.append_anonymous(set, &self.table, cells, &mut key)?,
            }
            if let Some(value) = access.store.get(Key::grouped(&key, identity_start))? {
                return Ok(Some(Found { key, identity_start, value }));
            }
        }
        if is_identified { Ok(None) } else { self.find_among_siblings(access, cells, unknown) }
    }

    /// For a change that knows less of its row than the store does. It came from a cascade, so the row has a parent.
    fn find_among_siblings(&self, access: &mut Access, cells: &[Cell<'_>], unknown: &[usize]) -> Result<Option<Found>> {
        for (slot, columns) in
            self.keying.live_slots().filter(|(_, columns)| !columns.is_empty() && !overlap(columns, unknown))
        {
            let mut prefix = slot_prefix(self.id, slot);
            if !self.append_group(columns, cells, &mut access.keys, &mut prefix)? {
                continue;
            }
            let mut siblings = access.store.scan(Key::grouped(&prefix, prefix.len()), None)?;
            while let Some((entry, value)) = siblings.next_row()? {
                let Some(found) = self.follow_entry(&access.store, slot, prefix.len(), entry, value)? else {
                    continue;
                };
                let row = self.formats.current_row(&found.value, &mut access.oracle.borrow_mut())?;
                if agree(&self.table, cells, &self.layout.split(&row.image)?, &[unknown, &row.unknown].concat())? {
                    return Ok(Some(found));
                }
            }
            break;
        }
        Ok(None)
    }

    /// The row that an entry of `slot` stands for. The entry's identity begins at `identity_start`.
    pub fn follow_entry(
        &self,
        store: &Store,
        slot: usize,
        identity_start: usize,
        entry: &[u8],
        value: &[u8],
    ) -> Result<Option<Found>> {
        if slot == 0 {
            return Ok(Some(Found { key: entry.to_vec(), identity_start, value: value.to_vec() }));
        }
        let (key, group_end) = self.home_of(identity_start, entry, value);
        // After a write that bypassed the binlog, a row may have left this entry behind.
        Ok(store.get(Key::grouped(&key, group_end))?.map(|value| Found { key, identity_start: group_end, value }))
    }

    /// The key in the first slot that an entry of another points to, and where its group ends.
    #[inline]
    pub fn home_of(&self, identity_start: usize, entry: &[u8], value: &[u8]) -> (Vec<u8>, usize) {
        let mut key = slot_prefix(self.id, 0);
        key.extend_from_slice(value);
        let group_end = key.len();
        key.extend_from_slice(&entry[identity_start..]);
        (key, group_end)
    }

    /// Stores a whole row under its key, or removes it if there is no `image`.
    #[inline]
    fn write_keyed(&self, access: &mut Access, cells: &[Cell<'_>], image: Option<&[u8]>, moves: bool) -> Result<()> {
        let Access { store, keys, scratch: [home, other, value], .. } = access;
        let identity_start = self.begin_home(cells, keys, home)?;
        self.keying.identity.append(&self.table, cells, home)?;
        match image.filter(|_| !self.formats.stores_images()) {
            None => store.write(Key::grouped(home, identity_start), image)?,
            Some(image) => {
                self.formats.encode(&StoredValue::whole(self.formats.current(), image), value);
                store.write(Key::grouped(home, identity_start), Some(value))?;
            }
        }
        if moves {
            self.write_pointers(store, keys, cells, home.split_at(identity_start), image.is_some(), other)
        } else {
            Ok(())
        }
    }

    /// Adds or removes the row's entries in the other slots. `home` is its key in the first, up to and from its identity.
    #[inline]
    fn write_pointers(
        &self,
        store: &mut Store,
        keys: &mut Keys,
        cells: &[Cell<'_>],
        home: (&[u8], &[u8]),
        adds: bool,
        key: &mut Vec<u8>,
    ) -> Result<()> {
        if let Some(order) = &self.keying.order {
            let mut value = Vec::new();
            put_packed(&mut value, home.0.len() as u64);
            value.extend(home.0.iter().chain(home.1));
            store.write(Key::plain(&self.key_in_order(order, cells, keys)?), adds.then_some(&value))?;
        }
        self.each_pointer(keys, cells, home, key, |key, group| store.write(key, adds.then_some(group)))
    }

    pub fn key_in_order(&self, order: &ChunkKey, cells: &[Cell<'_>], keys: &mut Keys) -> Result<Vec<u8>> {
        let mut key = slot_prefix(self.id, KEY_ORDER_SLOT);
        let cells = order.columns().map(|column| cells[column].unwrap_or_default());
        order.append_order(&self.table, cells, keys, &mut key).map(|()| key)
    }

    /// Shows `visit` the key and value of each entry that a whole row has in the other slots.
    pub fn each_pointer_of(&self, keys: &mut Keys, image: &[u8], mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let (cells, mut home) = (self.layout.split(image)?, Vec::new());
        let identity_start = self.begin_home(&cells, keys, &mut home)?;
        self.keying.identity.append(&self.table, &cells, &mut home)?;
        self.each_pointer(keys, &cells, home.split_at(identity_start), &mut Vec::new(), |key, group| {
            visit(key.bytes, group);
            Ok(())
        })
    }

    #[inline]
    fn each_pointer(
        &self,
        keys: &mut Keys,
        cells: &[Cell<'_>],
        (home, identity): (&[u8], &[u8]),
        key: &mut Vec<u8>,
        mut visit: impl FnMut(Key<'_>, &[u8]) -> Result<()>,
    ) -> Result<()> {
        for (slot, columns) in self.keying.live_slots().skip(1) {
            begin_key(self.id, 0, key);
            let group = &home[key.len()..];
            begin_key(self.id, slot, key);
            if self.append_group(columns, cells, keys, key)? {
                let group_length = key.len();
                key.extend_from_slice(identity);
                visit(Key::grouped(key, group_length), group)?;
            }
        }
        Ok(())
    }

    /// Replaces `key` with the row's key in the first slot up to its identity, and returns that length.
    #[inline]
    fn begin_home(&self, cells: &[Cell<'_>], keys: &mut Keys, key: &mut Vec<u8>) -> Result<usize> {
        begin_key(self.id, 0, key);
        self.append_group(self.keying.home_columns(), cells, keys, key).map(|_| key.len())
    }

    #[inline]
    fn append_group(&self, columns: &[usize], cells: &[Cell<'_>], keys: &mut Keys, out: &mut Vec<u8>) -> Result<bool> {
        append_group(columns.iter().map(|&column| (&self.table.columns[column], cells[column])), keys, out)
    }
}
