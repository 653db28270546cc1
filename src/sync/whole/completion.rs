//! Ending the snapshots of tables whose changes were withheld.
//!
//! The rows as they were read, and then the changes since, enter the log as one batch. So after a
//! crash the sink has all of them or none, and the shadow can be rebuilt from the log.

use std::sync::Arc;

use super::diff::{Member, PartWriter};
use crate::base::Result;
use crate::binlog::RowChange;
use crate::catalog::Table;
use crate::log::{BatchWriter, Chunk, Lacks, LogWriter, Part, PartRole, Piece, ShadowUse};
use crate::state::State;
use crate::sync::hand_in::{HandIn, mark_ends};
use crate::table_state::{Load, Purpose};

/// How many batches of recorded changes one step takes.
const BATCHES_IN_STEP: usize = 4;

/// That batch, while the changes since the reading are added.
pub struct Completion {
    members: Vec<Member>,
    parts: Vec<Part>,
    file: BatchWriter,
    /// A table that is not among them has rows for the sink.
    sink_has_more: bool,
}

impl Member {
    /// Makes `part` a last step of the table's snapshot.
    fn last_step(&self, part: Part, is_for_sink: bool, shadow: ShadowUse, state: &State) -> Part {
        let (load, shadow) = (self.load.as_ref().filter(|_| is_for_sink), self.replacement.as_ref().map(|_| shadow));
        let piece = |load: &Load| Piece { opens_table: !load.is_open, closes_table: true, ..Piece::default() };
        Part {
            role: if load.is_some() { part.role } else { PartRole::Reread },
            only_for: load.map(|_| state.shadow.states.sinks.current.to_string()),
            piece: load.filter(|_| part.role == PartRole::Snapshot).map(piece),
            chunk: Some(Chunk { extent: None, shadow: shadow.unwrap_or(ShadowUse::None), condition: None }),
            ..part
        }
    }
}

impl Completion {
    /// `file` holds the members' rows and differences.
    pub fn new(mut members: Vec<Member>, file: BatchWriter, sink_has_more: bool, state: &State) -> Self {
        let mut parts = Vec::new();
        for member in &mut members {
            let (version, was_compared) = (member.table.version, member.differences.is_some());
            let is_mending = member.load.as_ref().is_some_and(|load| load.purpose == Purpose::Mending);
            let role = if is_mending { PartRole::Repair } else { PartRole::Snapshot };
            let mut differences = std::mem::take(&mut member.parts);
            // The rows that were missing come last. Even with none, a part must end the sink's snapshot.
            if was_compared && differences.last().is_none_or(|last| last.role != role) {
                differences.push(Part::new(version, role, (0..0, 0)));
            }
            parts.extend(differences.into_iter().map(|part| member.last_step(part, true, ShadowUse::None, state)));
            parts.push(member.last_step(member.read.as_part(version, role), !was_compared, ShadowUse::Replaces, state));
        }
        Self { members, parts, file, sink_has_more }
    }

    /// Whether a schema change or a missed cascade has made one of the readings useless.
    pub fn is_useless(&self, state: &State) -> bool {
        !self.members.iter().all(|member| member.is_of_use(state))
    }

    /// Takes in some of the changes since the reading. Returns whether they were the last.
    pub fn catch_up(&mut self, state: &mut State) -> Result<bool> {
        let mut batches = 0;
        for member in &mut self.members {
            loop {
                let (changes, is_last) = state.shadow.next_recorded(&member.table, member.replacement.as_mut())?;
                let mut parts = PartWriter::new(&mut self.file, member.table.version, None);
                for change in &changes {
                    let columns = change.before.iter().chain(&change.after).next().map(|row| row.unknown.clone());
                    let former_key = state.shadow.former_key(member.table.version).to_vec();
                    let [before, after] = [&change.before, &change.after].map(|row| Some(&row.as_ref()?.image[..]));
                    let lacks = Lacks { columns: columns.unwrap_or_default(), former_key };
                    parts.push(PartRole::Repair, &lacks, RowChange { before, after })?;
                }
                let last_step = |part| member.last_step(part, true, ShadowUse::Applies, state);
                self.parts.extend(parts.finish()?.into_iter().map(last_step));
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

    /// To be called right after the last changes are taken in.
    pub fn finish(self, state: &mut State, writer: &mut LogWriter, hand_in: &mut HandIn) -> Result<Vec<Arc<Table>>> {
        let Self { members, mut parts, file, sink_has_more } = self;
        let pieces = parts.iter_mut().filter(|part| part.rows > 0).filter_map(|part| part.piece.as_mut());
        mark_ends(pieces, state.snapshot.has_begun, sink_has_more);
        let tables = members.iter().map(|member| Arc::clone(&member.table)).collect();
        hand_in.append((state, writer), (parts, file), |state, _| {
            members.into_iter().try_for_each(|it| it.finish(state))
        })?;
        Ok(tables)
    }
}
