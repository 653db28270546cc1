//! Ending the snapshots of frozen tables, whose changes were withheld.
//!
//! The rows as they were read, and then the changes since, enter the log as one batch. So after a
//! crash the sink has all of them or none, and the shadow can be rebuilt from the log.

use std::sync::Arc;

use super::order::{Portion, Product};
use super::reading::TableRows;
use crate::base::Result;
use crate::binlog::RowChange;
use crate::catalog::Table;
use crate::log::{Batch, BatchWriter, Chunk, Lacks, LogWriter, Part, PartRole, Piece, ShadowUse};
use crate::shadow::{Change, Replacement};
use crate::state::{Load, Purpose, State};

/// How many batches of recorded changes one step takes.
const BATCHES_IN_STEP: usize = 4;

struct Member {
    table: Arc<Table>,
    recording: u64,
    replacement: Option<Replacement>,
    only_for: Option<String>,
}

/// The batch that ends the snapshots of some frozen tables, while the changes since their reading are added.
pub(super) struct Completion {
    members: Vec<Member>,
    parts: Vec<Part>,
    file: BatchWriter,
}

impl Member {
    fn part(&self, portion: Portion, is_for_sink: bool, shadow: ShadowUse) -> Part {
        let only_for = self.only_for.clone().filter(|_| is_for_sink);
        let role = if only_for.is_some() { portion.role } else { PartRole::Reread };
        let shadow = if self.replacement.is_some() { shadow } else { ShadowUse::None };
        let chunk = Some(Chunk { extent: None, shadow, condition: None });
        Part {
            only_for,
            lacks: portion.lacks,
            chunk,
            ..Part::new(self.table.version, role, (portion.bytes, portion.rows))
        }
    }
}

impl Completion {
    /// `file` holds the rows and the products' portions.
    pub fn new(file: BatchWriter) -> Self {
        Self { members: Vec::new(), parts: Vec::new(), file }
    }

    pub fn add(
        &mut self,
        (table, read, product): (Arc<Table>, TableRows, Product),
        recording: u64,
        load: Option<(&str, &Load)>,
    ) {
        let Product { differences, mut portions, replacement } = product;
        let member = Member { table, recording, replacement, only_for: load.map(|(sink, _)| sink.to_owned()) };
        let is_mending = load.is_some_and(|(_, load)| load.purpose == Purpose::Mending);
        let role = if is_mending { PartRole::Repair } else { PartRole::Snapshot };
        let whole = Portion { role, bytes: read.bytes, rows: read.rows, lacks: Lacks::default() };
        // The rows that were missing come last. Even with none, a part must end the sink's snapshot.
        if differences.is_some() && portions.last().is_none_or(|last| last.role != role) {
            portions.push(Portion { role, bytes: 0..0, rows: 0, lacks: Lacks::default() });
        }
        let parts = portions.into_iter().map(|portion| member.part(portion, true, ShadowUse::None));
        for mut part in parts.chain([member.part(whole, differences.is_none(), ShadowUse::Replaces)]) {
            let opens_table = load.is_some_and(|(_, load)| !load.is_open);
            part.piece = (part.role == PartRole::Snapshot).then(|| Piece {
                opens_table,
                closes_table: true,
                ..Piece::default()
            });
            self.parts.push(part);
        }
        self.members.push(member);
    }

    /// Whether a schema change or a missed cascade has made one of the readings useless.
    pub fn is_useless(&self, state: &State) -> bool {
        !self.members.iter().all(|member| state.shadow.is_recording(member.table.version, member.recording))
    }

    /// Takes in some of the changes since the reading. Returns whether they were the last.
    pub fn catch_up(&mut self, state: &mut State) -> Result<bool> {
        let mut batches = 0;
        for member in &mut self.members {
            loop {
                let (changes, is_last) = state.shadow.next_recorded(&member.table, member.replacement.as_mut())?;
                let unknown = |change: &Change| {
                    change.before.iter().chain(&change.after).next().map(|row| row.unknown.clone()).unwrap_or_default()
                };
                for run in changes.chunk_by(|one, next| unknown(one) == unknown(next)) {
                    for change in run {
                        let [before, after] = [&change.before, &change.after].map(|row| Some(&row.as_ref()?.image[..]));
                        self.file.push(RowChange { before, after })?;
                    }
                    let former_key = state.shadow.former_key(member.table.version).to_vec();
                    let ((bytes, rows), lacks) =
                        (self.file.end_part()?, Lacks { columns: unknown(&run[0]), former_key });
                    self.parts.push(member.part(
                        Portion { role: PartRole::Repair, bytes, rows, lacks },
                        true,
                        ShadowUse::Applies,
                    ));
                }
                batches += usize::from(!changes.is_empty());
                match is_last {
                    true => break,
                    false if batches >= BATCHES_IN_STEP => return Ok(false),
                    false => {}
                }
            }
        }
        Ok(true)
    }

    /// To be called right after the last changes are taken in. `sink_has_more` says that a later table has rows for the sink.
    pub fn finish(self, state: &mut State, writer: &mut LogWriter, sink_has_more: bool) -> Result<Vec<Arc<Table>>> {
        let Self { members, mut parts, file } = self;
        let mut pieces: Vec<&mut Piece> =
            parts.iter_mut().filter(|part| part.rows > 0).filter_map(|it| it.piece.as_mut()).collect();
        pieces.first_mut().into_iter().for_each(|piece| piece.is_of_first_table = !state.loads.has_begun);
        pieces.last_mut().into_iter().for_each(|piece| piece.is_of_last_table = !sink_has_more);
        let mut tables = Vec::new();
        for Member { table, recording, replacement, .. } in members {
            state.shadow.stop_recording(table.version, recording);
            replacement.map(|replacement| state.shadow.adopt(replacement)).transpose()?;
            tables.push(table);
        }
        for part in &parts {
            let table = tables.iter().find(|table| table.version == part.version);
            part.chunk.iter().zip(table).for_each(|(chunk, table)| state.note_chunk(part, chunk, table));
        }
        // The tables that waited for these can now be read.
        state.loads_revision += 1;
        writer.append_batch(Batch { parts }, file)?;
        writer.flush()?;
        state.advance(writer.committed().position);
        Ok(tables)
    }
}
