//! Bringing a worker's results into the log and the shadow, a slice at a time between transactions.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::order::{Portion, Product};
use super::overtaken::Overtaken;
use super::reading::TableRows;
use crate::base::Result;
use crate::binlog::{RowChange, RowChanges, RowLayout};
use crate::catalog::Table;
use crate::log::{Batch, BatchFile, BatchWriter, Lacks, LogPosition, LogWriter, Part, PartRole, Piece};
use crate::shadow::{Identity, Replacement, Shadow};
use crate::state::{Load, State};

/// About how many bytes of rows one step handles.
const SLICE_BYTES: usize = 2 << 20;
/// A slice waits for the sink to take the one before, so that transactions do not queue behind many. But not for longer than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// One table, from the worker's result until all of it is in.
pub(super) struct Delivery {
    table: Arc<Table>,
    layout: RowLayout,
    recording: u64,
    portions: VecDeque<Portion>,
    /// The sink that gets all rows, if one does.
    snapshot: Option<(String, Piece)>,
    replacement: Option<Replacement>,
    was_compared: bool,
    /// The rows that the stream has changed since the reading. Made at the first change.
    overtaken: Option<Overtaken>,
}

impl Delivery {
    pub fn new(
        table: Arc<Table>,
        layout: RowLayout,
        recording: u64,
        read: &TableRows,
        product: Product,
        load: Option<(&str, &Load)>,
    ) -> Self {
        let Product { differences, portions, replacement } = product;
        let mut portions = VecDeque::from(portions);
        if load.is_some() {
            portions.push_back(Portion {
                role: PartRole::Snapshot,
                bytes: read.bytes.clone(),
                rows: read.rows,
                lacks: Lacks::default(),
            });
        }
        let piece = |load: &Load| Piece { opens_table: true, is_requested: load.is_requested(), ..Piece::default() };
        let snapshot = load.map(|(sink, load)| (sink.to_owned(), piece(load)));
        Self {
            table,
            layout,
            recording,
            portions,
            snapshot,
            replacement,
            was_compared: differences.is_some(),
            overtaken: None,
        }
    }

    /// Takes in the changes since the reading. Returns false if there are more than fit into the slice.
    fn catch_up(&mut self, shadow: &mut Shadow, slice: &mut Slice<'_>) -> Result<bool> {
        loop {
            let (changes, is_last) = shadow.next_recorded(&self.table, self.replacement.as_mut())?;
            let publishes_all = self.snapshot.as_ref().is_some_and(|(_, piece)| piece.opens_table);
            for change in &changes {
                slice.bytes +=
                    256 + change.before.iter().chain(&change.after).map(|row| row.image.len()).sum::<usize>();
                if self.overtaken.is_none() && (change.was_partial || !self.portions.is_empty()) {
                    self.overtaken = Some(Overtaken::new(shadow, &self.table, self.snapshot.is_some())?);
                }
                if let Some(overtaken) = &mut self.overtaken {
                    overtaken.note(shadow, &self.table, &self.layout, change, publishes_all)?;
                }
            }
            if is_last || slice.is_full() {
                return Ok(is_last);
            }
        }
    }

    /// Returns whether all is published.
    fn publish(&mut self, state: &mut State, file: &mut BatchFile, slice: &mut Slice<'_>) -> Result<bool> {
        // Without a key, each published row must be counted from the first on, in case a change comes.
        if self.snapshot.is_some() && self.overtaken.is_none() && !Identity::of(&self.table).is_key() {
            self.overtaken = Some(Overtaken::new(&mut state.shadow, &self.table, true)?);
        }
        while let Some(mut portion) = self.portions.pop_front() {
            // The last rows stay together, so that one is left to carry the snapshot's closing marker.
            let pauses = |slice: &Slice<'_>, portion: &Portion| {
                slice.is_full() && portion.bytes.end - portion.bytes.start > SLICE_BYTES as u64 / 2
            };
            while !portion.bytes.is_empty() && !pauses(slice, &portion) {
                self.publish_event(&mut state.shadow, file, &mut portion, slice)?;
            }
            if portion.role != PartRole::Snapshot {
                slice.end_part(Part {
                    lacks: portion.lacks.clone(),
                    piece: Some(Piece::default()),
                    ..Part::new(self.table.version, portion.role, (0..0, 0))
                })?;
            }
            if !portion.bytes.is_empty() {
                let is_snapshot = portion.role == PartRole::Snapshot;
                self.portions.push_front(portion);
                return if is_snapshot { self.end_last_part(state, slice, false) } else { Ok(false) };
            }
        }
        let (images, is_last) = match &mut self.overtaken {
            Some(overtaken) => overtaken.take_pending(&mut state.shadow, SLICE_BYTES)?,
            None => (Vec::new(), true),
        };
        images.iter().try_for_each(|image| slice.push(RowChange { before: None, after: Some(image) }))?;
        self.end_last_part(state, slice, is_last)
    }

    fn publish_event(
        &mut self,
        shadow: &mut Shadow,
        file: &mut BatchFile,
        portion: &mut Portion,
        slice: &mut Slice<'_>,
    ) -> Result<()> {
        let Some((operation, images)) = file.take_event(&mut portion.bytes)? else { return Ok(()) };
        let (table, layout, unknown) = (&self.table, &self.layout, &portion.lacks.columns);
        slice.bytes += images.len();
        for change in RowChanges::new(layout, operation, images) {
            let change = change?;
            let is_overtaken = match (&mut self.overtaken, change.after) {
                (None, _) => false,
                (Some(overtaken), Some(image)) => overtaken.is_stale(shadow, table, layout, image)?,
                (Some(overtaken), None) => {
                    overtaken.has_returned(shadow, table, layout, change.before.unwrap_or_default(), unknown)?
                }
            };
            if !is_overtaken {
                slice.push(change)?;
                // So that a crash before the end leaves only the rest to be found.
                if portion.role == PartRole::Repair {
                    shadow.mend(table, layout, change, unknown)?;
                } else if let (PartRole::Snapshot, Some(overtaken)) = (portion.role, &mut self.overtaken) {
                    overtaken.note_published(shadow, table, layout, change.after.unwrap_or_default())?;
                }
            }
        }
        Ok(())
    }

    /// Ends the part with the snapshot's rows, or else with the rows that were owed. Returns `is_last`.
    fn end_last_part(&mut self, state: &mut State, slice: &mut Slice<'_>, is_last: bool) -> Result<bool> {
        let mut part =
            Part { piece: Some(Piece::default()), ..Part::new(self.table.version, PartRole::Fill, (0..0, 0)) };
        if let Some((sink, piece)) = self.snapshot.as_mut().filter(|_| is_last || slice.has_open_part) {
            part.only_for = Some(sink.clone());
            (part.role, part.piece) = (PartRole::Snapshot, Some(Piece { closes_table: is_last, ..*piece }));
            piece.opens_table = false;
            if is_last {
                state.finish_load(part.version, Some(sink), piece.is_requested);
            }
        }
        slice.end_part(part).map(|()| is_last)
    }

    fn finish(self, state: &mut State) -> Result<()> {
        state.shadow.stop_recording(self.table.version, self.recording);
        match self.replacement {
            Some(replacement) => state.shadow.adopt(replacement)?,
            None if self.was_compared => state.shadow.confirm(&self.table),
            None => {}
        }
        Ok(())
    }
}

/// What one step adds to the log.
struct Slice<'a> {
    scratch: &'a Path,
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
        let rows = self.rows.take().map_or_else(|| BatchWriter::create(self.scratch), Ok)?;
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
pub(super) struct HandIn {
    deliveries: VecDeque<Delivery>,
    file: BatchFile,
    /// Where the last slice began in the log, and when it was written.
    last_slice: Option<(LogPosition, Instant)>,
    /// The tables that are wholly handed in.
    pub finished: Vec<Arc<Table>>,
}

impl HandIn {
    pub fn new(mut deliveries: Vec<Delivery>, file: BatchFile) -> Self {
        let has_rows = |delivery: &&mut Delivery| {
            delivery.portions.back().is_some_and(|it| it.role == PartRole::Snapshot && it.rows > 0)
        };
        let mut pieces: Vec<&mut Piece> =
            deliveries.iter_mut().filter(has_rows).filter_map(|it| Some(&mut it.snapshot.as_mut()?.1)).collect();
        pieces.first_mut().into_iter().for_each(|piece| piece.is_of_first_table = true);
        pieces.last_mut().into_iter().for_each(|piece| piece.is_of_last_table = true);
        Self { deliveries: deliveries.into(), file, last_slice: None, finished: Vec::new() }
    }

    pub fn is_done(&self) -> bool {
        self.deliveries.is_empty()
    }

    /// Whether a step now would keep the stream's own transactions waiting for the sink.
    pub fn waits_for_sink(&self, writer: &LogWriter) -> bool {
        self.last_slice.is_some_and(|(start, at)| at.elapsed() < LONGEST_PAUSE && !writer.log().is_delivered(start))
    }

    /// Does about one slice's worth of work.
    pub fn step(&mut self, state: &mut State, writer: &mut LogWriter, scratch: &Path) -> Result<()> {
        let mut slice = Slice { scratch, rows: None, has_open_part: false, parts: Vec::new(), bytes: 0 };
        while !slice.is_full()
            && let Some(mut delivery) = self.deliveries.pop_front()
        {
            // A schema change or a gap has made the reading useless.
            if !state.shadow.is_recording(delivery.table.version, delivery.recording) {
                continue;
            }
            if !(delivery.catch_up(&mut state.shadow, &mut slice)?
                && delivery.publish(state, &mut self.file, &mut slice)?)
            {
                self.deliveries.push_front(delivery);
                break;
            }
            slice.bytes += 1 << 10;
            self.finished.push(Arc::clone(&delivery.table));
            delivery.finish(state)?;
        }
        if let Some(rows) = slice.rows.filter(|_| !slice.parts.is_empty()) {
            self.last_slice = Some((writer.committed().position, Instant::now()));
            writer.append_batch(Batch { parts: slice.parts }, rows)?;
            writer.flush()?;
            state.advance(writer.committed().position);
        }
        Ok(())
    }
}
