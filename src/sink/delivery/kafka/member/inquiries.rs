//! How a standby clears its doubts: first the leader compares the table with the source, and then the standby does. If
//! neither has had anything to publish for it since, consumers hold what this log says.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use super::board::{Note, REPEAT_EVERY, TABLES_IN_NOTE};
use super::{Context, DoubtFile};
use crate::catalog::{Table, TableName};
use crate::log::LogPosition;

/// A snapshot or a repair comes in many batches, and is not asked about until they pause.
const QUIET_FOR: Duration = Duration::from_millis(300);

enum Inquiry {
    /// The leader is to be asked at this time, and again until it answers.
    ForLeader {
        number: u64,
        ask_at: Instant,
    },
    Own(Receiver<LogPosition>),
    /// The doubt ends once the log is passed up to here.
    Compared(LogPosition),
}

#[derive(Default)]
pub struct Inquiries {
    by_table: BTreeMap<TableName, Inquiry>,
    names: Option<Receiver<Vec<Arc<Table>>>>,
}

impl Inquiries {
    /// To be called before `hear`, with all that the cursors and the log have said up to there.
    pub fn take_news(&mut self, doubts: &mut DoubtFile, context: &Context) {
        if doubts.doubts.is_for_all {
            self.by_table.clear();
            match self.names.get_or_insert_with(|| context.relay.tables()).try_recv() {
                Err(TryRecvError::Empty) => return,
                tables => tables.into_iter().for_each(|tables| doubts.resolve(&tables, context)),
            }
            self.names = None;
        }
        for table in std::mem::take(&mut doubts.news).into_iter().filter(|it| context.selection.publishes(it)) {
            self.by_table
                .insert(table, Inquiry::ForLeader { number: fastrand::u64(..), ask_at: Instant::now() + QUIET_FOR });
        }
    }

    pub fn hear(&mut self, compared: Vec<(TableName, u64)>, context: &Context) {
        for (table, answered) in compared {
            if let Some(inquiry) = self.by_table.get_mut(&table)
                && matches!(inquiry, Inquiry::ForLeader { number, .. } if *number == answered)
            {
                *inquiry = Inquiry::Own(context.relay.compare(table));
            }
        }
    }

    /// The log is `passed` up to there. Returns the notes for the leader.
    pub fn advance(&mut self, passed: LogPosition, doubts: &mut DoubtFile, context: &Context) -> Vec<Note> {
        let (now, may_ask, mut asked) = (Instant::now(), !context.log.is_in_first_snapshot(), Vec::new());
        self.by_table.retain(|table, inquiry| {
            match inquiry {
                Inquiry::ForLeader { number, ask_at } if may_ask && now >= *ask_at => {
                    asked.push((table.clone(), *number));
                    *ask_at = now + REPEAT_EVERY;
                }
                Inquiry::ForLeader { .. } => {}
                Inquiry::Own(reply) => match reply.try_recv() {
                    Ok(position) => *inquiry = Inquiry::Compared(position),
                    Err(TryRecvError::Disconnected) => *reply = context.relay.compare(table.clone()),
                    Err(TryRecvError::Empty) => {}
                },
                Inquiry::Compared(position) if passed >= *position => {
                    doubts.doubts.tables.remove(table);
                    return false;
                }
                Inquiry::Compared(_) => {}
            }
            true
        });
        asked.chunks(TABLES_IN_NOTE).map(|tables| Note::Compare(tables.to_vec())).collect()
    }

    pub fn count(&self, doubts: &DoubtFile) -> usize {
        self.by_table.len().max(doubts.doubts.is_for_all.into())
    }
}
