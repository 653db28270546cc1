//! What a member's threads know of its place in the group, and what members tell each other.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::base::{Error, Result, Stop};
use crate::catalog::TableName;
use crate::log::SourceState;
use crate::sink::delivery::kafka::cursor::StoredCursor;

/// A note is read only by those who are running, so whoever waits for an answer repeats it.
pub(super) const REPEAT_EVERY: Duration = Duration::from_secs(2);
pub(super) const TABLES_IN_NOTE: usize = 1_000;
const MOST_UNREAD_NOTES: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Kafka has not said yet, or cannot be reached.
    #[default]
    Candidate,
    Standby,
    Leader,
}

/// A record in the cursor's topic, outside transactions. One of an unknown kind is passed over.
#[derive(Serialize, Deserialize)]
pub(super) enum Note {
    /// A standby asks the leader to compare these tables with the source. Each has a random number for the answer.
    Compare(Vec<(TableName, u64)>),
    /// Kafka has all that those comparisons have found.
    Compared(Vec<(TableName, u64)>),
    /// `fkrelay snapshot` was run on a standby.
    Snapshot {
        id: u64,
        table: TableName,
        condition: Option<String>,
    },
    SnapshotEnded {
        id: u64,
        outcome: Result<()>,
    },
    /// A standby has had these changes for a while, and Kafka has not.
    Ahead(SourceState),
    /// The keys in which a standby's settings differ from the leader's.
    Differs(Vec<String>),
}

/// A member as `status` and the metrics show it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MemberStatus {
    pub role: Role,
    /// Whether it has its first snapshot and keeps up with the leader, or is the leader.
    pub can_take_over: bool,
    /// How long after Kafka this member's log gets a change.
    pub lag_seconds: u64,
    /// The tables that are to be checked against their topics when it leads, or are being checked.
    pub tables_in_doubt: usize,
    /// The keys in which the leader's settings differ from this member's.
    pub differing_settings: Vec<String>,
}

#[derive(Default)]
pub(super) struct Board {
    pub status: MemberStatus,
    /// It stays out of the group until then, so that another member gets the lead.
    pub resigned_until: Option<Instant>,
    /// Kafka lets it into no group, so it takes the lead unasked.
    pub lacks_group: bool,
    /// Another process has taken this one's place in the group, with a copy of its data directory.
    pub has_twin: bool,
    /// What the election's connections have lately complained of.
    pub complaint: Option<String>,
    /// Why the election's thread has ended.
    pub failure: Option<Error>,
    /// The last one in the topic.
    pub cursor: Option<Arc<StoredCursor>>,
    pub inbox: VecDeque<Note>,
    pub outbox: Vec<Note>,
    /// The snapshots that this member has asked the leader for, each with the answer.
    snapshots: BTreeMap<u64, Option<Result<()>>>,
}

impl Board {
    pub fn receive(&mut self, note: Note) {
        if let Note::SnapshotEnded { id, outcome } = note {
            return self.snapshots.get_mut(&id).into_iter().for_each(|answer| *answer = Some(outcome.clone()));
        }
        self.inbox.push_back(note);
        self.inbox.drain(..self.inbox.len().saturating_sub(MOST_UNREAD_NOTES));
    }
}

/// A handle on the board, cheap to clone. It outlives connections.
#[derive(Clone, Default)]
pub struct Membership(Arc<Mutex<Board>>);

impl Membership {
    pub(super) fn board(&self) -> MutexGuard<'_, Board> {
        self.0.lock()
    }

    pub fn status(&self) -> MemberStatus {
        self.board().status.clone()
    }

    /// Fails if the election has.
    pub(in crate::sink) fn role(&self) -> Result<Role> {
        let mut board = self.board();
        board.failure.take().map_or(Ok(board.status.role), Err)
    }

    pub(in crate::sink) fn lacks_group(&self) -> bool {
        self.board().lacks_group
    }

    /// Has the leader publish a table again. `None` if this member is no standby, or has stopped being one meanwhile.
    pub fn ask_leader_for_snapshot(
        &self,
        table: &TableName,
        condition: Option<&String>,
        stop: &Stop,
    ) -> Option<Result<()>> {
        let (id, mut ask_at) = (fastrand::u64(..), Instant::now());
        let outcome = loop {
            let mut board = self.board();
            if let Some(answer) = board.snapshots.entry(id).or_default().take() {
                break Some(answer);
            } else if board.status.role != Role::Standby {
                break None;
            } else if Instant::now() >= ask_at {
                board.outbox.push(Note::Snapshot { id, table: table.clone(), condition: condition.cloned() });
                ask_at = Instant::now() + REPEAT_EVERY;
            }
            drop(board);
            if let Err(stopped) = stop.sleep(REPEAT_EVERY / 40) {
                break Some(Err(stopped));
            }
        };
        self.board().snapshots.remove(&id);
        outcome
    }
}
