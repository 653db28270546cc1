//! What the leader does for the standbys.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use super::board::{Membership, Note, Role, TABLES_IN_NOTE};
use super::{Context, DoubtFile};
use crate::base::Result;
use crate::catalog::TableName;
use crate::log::{Log, LogPosition};

/// A question that is not repeated for so long is forgotten.
const REMEMBERED_FOR: Duration = Duration::from_secs(30);
const RESIGNED_FOR: Duration = Duration::from_secs(3);

/// Work that the main loop does for a standby.
struct Errand<T> {
    reply: Receiver<T>,
    /// With the position up to which Kafka must have the log before the standby hears of it.
    outcome: Option<(T, LogPosition)>,
    asked_at: Instant,
    is_answered: bool,
}

/// Errands by what they are for.
struct Errands<K, T>(BTreeMap<K, Errand<T>>);

impl<K: Ord + Clone, T: Clone> Errands<K, T> {
    fn ask(&mut self, key: K, begin: impl FnOnce(&K) -> Receiver<T>) {
        let asked_at = Instant::now();
        let begin = |key: &K| Errand { reply: begin(key), outcome: None, asked_at, is_answered: false };
        let errand = self.0.entry(key).or_insert_with_key(begin);
        (errand.asked_at, errand.is_answered) = (asked_at, false);
    }

    /// The outcomes that are due with the log `delivered` up to there.
    fn answers(&mut self, delivered: LogPosition, log: &Log) -> Vec<(K, T)> {
        let mut answers = Vec::new();
        self.0.retain(|key, errand| {
            match errand.reply.try_recv() {
                Ok(outcome) => errand.outcome = Some((outcome, log.tip().position)),
                Err(TryRecvError::Disconnected) if errand.outcome.is_none() => return false,
                Err(_) => {}
            }
            if let Some((outcome, _)) =
                errand.outcome.as_ref().filter(|(_, end)| *end <= delivered && !errand.is_answered)
            {
                answers.push((key.clone(), outcome.clone()));
                errand.is_answered = true;
            }
            errand.asked_at.elapsed() < REMEMBERED_FOR
        });
        answers
    }
}

pub struct Desk {
    comparisons: Errands<(TableName, u64), LogPosition>,
    snapshots: Errands<u64, Result<()>>,
}

impl Desk {
    pub fn open(membership: &Membership) -> Self {
        let status = &mut membership.board().status;
        (status.can_take_over, status.lag_seconds, status.differing_settings) = (true, 0, Vec::new());
        Self { comparisons: Errands(BTreeMap::new()), snapshots: Errands(BTreeMap::new()) }
    }

    /// Kafka has the log up to `delivered`.
    pub fn serve(&mut self, membership: &Membership, delivered: LogPosition, doubts: &DoubtFile, context: &Context) {
        membership.resign_if_asked(&context.log);
        let notes = std::mem::take(&mut membership.board().inbox);
        // It cannot answer for a table that it does not publish, or has doubts about itself.
        let is_sure = |table: &TableName| {
            context.selection.publishes(table) && !doubts.doubts.is_for_all && !doubts.doubts.tables.contains_key(table)
        };
        for note in notes {
            match note {
                Note::Compare(tables) => {
                    for key in tables.into_iter().filter(|(table, _)| is_sure(table)) {
                        self.comparisons.ask(key, |(table, _)| context.relay.compare(table.clone()));
                    }
                }
                Note::Snapshot { id, table, condition } => {
                    self.snapshots.ask(id, |_| context.relay.snapshot(table, condition))
                }
                Note::Differs(keys) => {
                    tracing::warn!(
                        "a standby has other settings, so events change at a take-over: {}",
                        keys.join(", ")
                    );
                }
                _ => {}
            }
        }
        let compared =
            Vec::from_iter(self.comparisons.answers(delivered, &context.log).into_iter().map(|(key, _)| key));
        let ended = self.snapshots.answers(delivered, &context.log).into_iter();
        let mut board = membership.board();
        board.status.tables_in_doubt = doubts.published(context).count();
        board.outbox.extend(compared.chunks(TABLES_IN_NOTE).map(|tables| Note::Compared(tables.to_vec())));
        board.outbox.extend(ended.map(|(id, outcome)| Note::SnapshotEnded { id, outcome }));
    }
}

impl Membership {
    /// Gives up the lead if a standby has long had changes that `log` still lacks, as when the source is cut off.
    pub(super) fn resign_if_asked(&self, log: &Log) {
        let (mut board, tip) = (self.board(), log.tip());
        let is_behind = |note: &Note| matches!(note, Note::Ahead(state) if !tip.source.has_reached(state));
        if board.inbox.iter().any(is_behind) && !board.lacks_group {
            tracing::warn!("giving up the lead to a standby that is further in the source");
            (board.resigned_until, board.status.role) = (Some(Instant::now() + RESIGNED_FOR), Role::Standby);
            board.inbox.clear();
        }
    }
}
