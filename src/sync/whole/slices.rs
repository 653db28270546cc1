//! Bringing a worker's results into the log and the shadow, a slice at a time between transactions.

use std::collections::VecDeque;
use std::sync::Arc;

use super::diff::Member;
use super::overtaken::Overtaken;
use crate::base::Result;
use crate::binlog::{RowChange, RowChanges, RowLayout};
use crate::catalog::Table;
use crate::log::{BatchFile, BatchWriter, LogWriter, Part, PartRole, Piece};
use crate::shadow::{RowIdentity, Shadow};
use crate::state::State;
use crate::sync::hand_in::{HandIn, mark_ends};
use crate::table_state::Event;

/// About how many bytes of rows one step handles.
const SLICE_BYTES: usize = 2 << 20;

/// One table, from the worker's result until all of it is in.
struct SliceDelivery {
    member: Member,
    layout: RowLayout,
    /// What is left to publish of the worker's file.
    portions: VecDeque<Part>,
    /// The sink that gets all rows, if one does.
    snapshot: Option<(String, Piece)>,
    /// The rows that the stream has changed since the reading. Made at the first change.
    overtaken: Option<Overtaken>,
}

impl SliceDelivery {
    fn new(mut member: Member, state: &State) -> Result<Self> {
        let mut portions = VecDeque::from(std::mem::take(&mut member.parts));
        let snapshot = member.load.take().map(|load| {
            portions.push_back(member.read.as_part(member.table.version, PartRole::Snapshot));
            let sink = state.shadow.states.sinks.current.to_string();
            (sink, Piece { opens_table: true, is_requested: load.is_requested(), ..Piece::default() })
        });
        Ok(Self { layout: member.table.layout(state.version.flavor)?, member, portions, snapshot, overtaken: None })
    }

    /// Takes in the changes since the reading. Returns false if there are more than fit into the slice.
    fn catch_up(&mut self, shadow: &mut Shadow, slice: &mut Slice<'_>) -> Result<bool> {
        loop {
            let (changes, is_last) = shadow.next_recorded(&self.member.table, self.member.replacement.as_mut())?;
            let publishes_all = self.snapshot.as_ref().is_some_and(|(_, piece)| piece.opens_table);
            for change in &changes {
                slice.bytes +=
                    256 + change.before.iter().chain(&change.after).map(|row| row.image.len()).sum::<usize>();
                if self.overtaken.is_none() && (change.was_partial || !self.portions.is_empty()) {
                    self.overtaken =
                        Some(Overtaken::new(shadow, &self.member.table, &self.layout, self.snapshot.is_some())?);
                }
                if let Some(overtaken) = &mut self.overtaken {
                    overtaken.note(shadow, change, publishes_all)?;
                }
            }
            if is_last || slice.is_full() {
                return Ok(is_last);
            }
        }
    }

    /// Returns whether all is published.
    fn publish(&mut self, shadow: &mut Shadow, file: &mut BatchFile, slice: &mut Slice<'_>) -> Result<bool> {
        // Without a key, each published row must be counted from the first on, in case a change comes.
        if self.snapshot.is_some() && self.overtaken.is_none() && !RowIdentity::of(&self.member.table).is_key() {
            self.overtaken = Some(Overtaken::new(shadow, &self.member.table, &self.layout, true)?);
        }
        while let Some(mut portion) = self.portions.pop_front() {
            // The last rows stay together, so that one is left to carry the snapshot's closing marker.
            let pauses = |slice: &Slice<'_>, portion: &Part| {
                slice.is_full() && portion.bytes.end - portion.bytes.start > SLICE_BYTES as u64 / 2
            };
            while !portion.bytes.is_empty() && !pauses(slice, &portion) {
                self.publish_event(shadow, file, &mut portion, slice)?;
            }
            if portion.role != PartRole::Snapshot {
                slice.end_part(Part { piece: Some(Piece::default()), ..portion.clone() })?;
            }
            if !portion.bytes.is_empty() {
                let is_snapshot = portion.role == PartRole::Snapshot;
                self.portions.push_front(portion);
                return if is_snapshot { self.end_last_part(slice, false) } else { Ok(false) };
            }
        }
        let (images, is_last) = match &mut self.overtaken {
            Some(overtaken) => overtaken.take_pending(shadow, SLICE_BYTES)?,
            None => (Vec::new(), true),
        };
        images.iter().try_for_each(|image| slice.push(RowChange { before: None, after: Some(image) }))?;
        self.end_last_part(slice, is_last)
    }

    fn publish_event(
        &mut self,
        shadow: &mut Shadow,
        file: &mut BatchFile,
        portion: &mut Part,
        slice: &mut Slice<'_>,
    ) -> Result<()> {
        let Some((operation, images)) = file.take_event(&mut portion.bytes)? else { return Ok(()) };
        let (table, layout, unknown) = (&self.member.table, &self.layout, &portion.lacks.columns);
        slice.bytes += images.len();
        for change in RowChanges::new(layout, operation, images) {
            let change = change?;
            let is_overtaken = match (&mut self.overtaken, change.after) {
                (None, _) => false,
                (Some(overtaken), Some(image)) => overtaken.is_stale(shadow, image)?,
                (Some(overtaken), None) => {
                    overtaken.has_returned(shadow, change.before.unwrap_or_default(), unknown)?
                }
            };
            if !is_overtaken {
                slice.push(change)?;
                // So that a crash before the end leaves only the rest to be found.
                if portion.role == PartRole::Repair {
                    shadow.store_row(table.version, change, unknown)?;
                } else if let (PartRole::Snapshot, Some(overtaken)) = (portion.role, &mut self.overtaken) {
                    overtaken.note_published(shadow, change.after.unwrap_or_default())?;
                }
            }
        }
        Ok(())
    }

    /// Ends the part with the snapshot's rows, or else with the rows that were owed. Returns `is_last`.
    fn end_last_part(&mut self, slice: &mut Slice<'_>, is_last: bool) -> Result<bool> {
        let mut part =
            Part { piece: Some(Piece::default()), ..Part::new(self.member.table.version, PartRole::Fill, (0..0, 0)) };
        if let Some((sink, piece)) = self.snapshot.as_mut().filter(|_| is_last || slice.has_open_part) {
            part.only_for = Some(sink.clone());
            (part.role, part.piece) = (PartRole::Snapshot, Some(Piece { closes_table: is_last, ..*piece }));
            piece.opens_table = false;
        }
        slice.end_part(part).map(|()| is_last)
    }
}

/// What one step adds to the log.
struct Slice<'a> {
    hand_in: &'a HandIn,
    rows: Option<BatchWriter>,
    has_open_part: bool,
    parts: Vec<Part>,
    /// How much work it has taken, in bytes of rows.
    bytes: usize,
}

impl Slice<'_> {
    fn is_full(&self) -> bool {
        self.bytes >= SLICE_BYTES
    }

    fn rows(&mut self) -> Result<&mut BatchWriter> {
        let rows = self.rows.take().map_or_else(|| self.hand_in.new_file(), Ok)?;
        Ok(self.rows.insert(rows))
    }

    fn push(&mut self, change: RowChange<'_>) -> Result<()> {
        self.has_open_part = true;
        self.rows()?.push(change)
    }

    /// Notes the rows since the last part as `part`. Only a snapshot is worth a part without rows.
    fn end_part(&mut self, part: Part) -> Result<()> {
        if std::mem::take(&mut self.has_open_part) || part.role == PartRole::Snapshot {
            let (bytes, rows) = self.rows()?.end_part()?;
            self.parts.push(Part { bytes, rows, ..part });
        }
        Ok(())
    }
}

/// The tables of one finished reading, on their way into the log and the shadow.
pub struct Slices {
    deliveries: VecDeque<SliceDelivery>,
    file: BatchFile,
    /// The tables that are wholly handed in.
    pub finished: Vec<Arc<Table>>,
}

impl Slices {
    pub fn new(members: Vec<Member>, file: BatchFile, state: &State) -> Result<Self> {
        let mut deliveries: VecDeque<_> =
            members.into_iter().map(|it| SliceDelivery::new(it, state)).collect::<Result<_>>()?;
        let with_rows = deliveries.iter_mut().filter(|delivery| delivery.member.read.rows > 0);
        mark_ends(with_rows.filter_map(|delivery| Some(&mut delivery.snapshot.as_mut()?.1)), false, false);
        Ok(Self { deliveries, file, finished: Vec::new() })
    }

    pub fn is_done(&self) -> bool {
        self.deliveries.is_empty()
    }

    /// Does about one slice's worth of work.
    pub fn step(&mut self, state: &mut State, writer: &mut LogWriter, hand_in: &mut HandIn) -> Result<()> {
        let mut slice = Slice { hand_in, rows: None, has_open_part: false, parts: Vec::new(), bytes: 0 };
        while !slice.is_full()
            && let Some(mut delivery) = self.deliveries.pop_front()
        {
            if !delivery.member.is_of_use(state) {
                continue;
            }
            let shadow = &mut state.shadow;
            if !(delivery.catch_up(shadow, &mut slice)? && delivery.publish(shadow, &mut self.file, &mut slice)?) {
                self.deliveries.push_front(delivery);
                break;
            }
            slice.bytes += 1 << 10;
            let Member { table, differences, .. } = &delivery.member;
            self.finished.push(Arc::clone(table));
            if differences.is_some() {
                shadow.apply(table, Event::Confirmed)?;
            }
            delivery.member.finish(state)?;
        }
        match (slice.parts, slice.rows) {
            (parts, Some(file)) if !parts.is_empty() => hand_in.append((state, writer), (parts, file), |_, _| Ok(())),
            _ => Ok(()),
        }
    }
}
