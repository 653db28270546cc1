//! MariaDB's RENAME, which it refuses under LOCK TABLES.
//!
//! So the RENAME waits behind the lock, and beside it a *gate* for each table: a read lock on a connection
//! of its own. The server grants those before any writer's, so the lock passes to them without a gap.

use std::collections::BTreeSet;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::locks::{expect_no_silence, is_granted};
use super::session::{Seat, Session};
use crate::catalog::TableName;
use crate::crash;
use crate::error::{Error, Result};
use crate::sql::{Connection, quote_text};

const LOOK_EVERY: Duration = Duration::from_millis(1);
const LONGEST_LINING_UP: Duration = Duration::from_millis(500);
const RENAME_TRIES: u32 = 3;

/// The connections for a cut-over's RENAME on MariaDB: one to run it, and one for each table's read lock.
pub(super) struct Gates {
    renamer: Connection,
    gates: Vec<(TableName, Connection)>,
}

/// A gate that holds its lock, or waits for it.
struct Shut<'a> {
    table: &'a TableName,
    id: u32,
    /// The gate's thread gives the lock up when this is dropped.
    _opener: mpsc::Sender<()>,
}

impl Gates {
    /// Opens the connections. To be called before the lock is taken, since logins take time and can be refused.
    pub fn connect(session: &Session, tables: &BTreeSet<TableName>) -> Result<Self> {
        let gate = |table: &TableName| {
            let mut connection = session.source.connect().map_err(|error| {
                error.at(format!("the cut-over needs a connection for each of {} tables", tables.len()))
            })?;
            connection.execute("SET lock_wait_timeout = 5")?;
            Ok((table.clone(), connection))
        };
        let gates = tables.iter().filter(|table| !table.is_working()).map(gate).collect::<Result<_>>()?;
        Ok(Self { renamer: session.connect(Seat::Renamer)?, gates })
    }

    /// Gives up the session's lock, and runs `sql` before any writer. It renames the tables `renamed`.
    pub fn rename(&mut self, session: &mut Session, sql: &str, renamed: &[&TableName]) -> Result<()> {
        let Self { renamer, gates } = self;
        let ids: Vec<u32> = gates.iter().map(|(_, gate)| gate.id()).chain([renamer.id()]).collect();
        let lock_timeout = session.lock_timeout;
        std::thread::scope(|scope| {
            let mut shut = Vec::new();
            for (table, gate) in gates {
                let (id, (opener, opening)) = (gate.id(), mpsc::channel::<()>());
                let lock = format!("FLUSH NO_WRITE_TO_BINLOG TABLES {table} WITH READ LOCK");
                shut.push(Shut { table, id, _opener: opener });
                scope.spawn(move || {
                    let _ = expect_no_silence(gate, lock_timeout).and_then(|()| gate.execute(&lock));
                    let _ = opening.recv();
                    // The first may be ended by a KILL that came late.
                    gate.execute("UNLOCK TABLES").or_else(|_| gate.execute("UNLOCK TABLES"))
                });
            }
            // It is never killed: that can leave the table's triggers unreadable.
            let renaming = scope.spawn(|| rename_with_retries(renamer, sql));
            // The RENAME is under way whatever fails here, and must get the tables.
            let _ = await_queue(&mut session.watcher, &ids);
            crash::point("migrate-step");
            let _ = session.main.execute("UNLOCK TABLES");
            crash::point("migrate-step");
            let mut opened = Vec::new();
            loop {
                let is_renamed = renaming.is_finished();
                let opens = |gate: &mut Shut<'_>| {
                    is_renamed || (renamed.contains(&gate.table) && is_awaited(&mut session.watcher, gate.table))
                };
                opened.extend(shut.extract_if(.., opens).map(|gate| gate.id));
                if !interrupt_flushes(&mut session.watcher, &opened).unwrap_or(false) && is_renamed {
                    break;
                }
                std::thread::sleep(LOOK_EVERY);
            }
            renaming.join().unwrap_or_else(|_| Err(Error::internal("the RENAME panicked")))
        })
    }

    pub fn close(self) {
        self.renamer.close();
        self.gates.into_iter().for_each(|(_, gate)| gate.close());
    }
}

fn rename_with_retries(connection: &mut Connection, sql: &str) -> Result<()> {
    for _ in 1..RENAME_TRIES {
        if is_granted(connection.execute(sql))? {
            return Ok(());
        }
    }
    connection.execute(sql)
}

fn id_list(ids: &[u32]) -> String {
    ids.iter().map(u32::to_string).collect::<Vec<_>>().join(", ")
}

/// Once it has its lock, a gate goes on to write the table's changed pages to disk, which writers must not wait for.
/// Returns whether any of the gates `ids` is still in its FLUSH.
fn interrupt_flushes(watcher: &mut Connection, ids: &[u32]) -> Result<bool> {
    if ids.is_empty() {
        return Ok(false);
    }
    // Only after it has opened its table: a KILL during that leaves the table's triggers broken for writers.
    let flushing = watcher.rows(&format!(
        "SELECT id, state IN ('System lock', 'Table lock') FROM information_schema.processlist \
         WHERE id IN ({}) AND info LIKE 'FLUSH%'",
        id_list(ids)
    ))?;
    for gate in flushing.iter().filter(|gate| gate.text(1) == "1") {
        watcher.execute(&format!("KILL QUERY {}", gate.number::<u32>(0)?))?;
    }
    Ok(!flushing.is_empty())
}

/// Returns when each of the connections `ids` is waiting for its lock.
fn await_queue(watcher: &mut Connection, ids: &[u32]) -> Result<()> {
    let list = id_list(ids);
    let query = format!(
        "SELECT COUNT(*) FROM information_schema.processlist WHERE id IN ({list}) AND state LIKE 'Waiting for%metadata lock'"
    );
    let began = Instant::now();
    while watcher.row(&query)?.number::<usize>(0)? < ids.len() && began.elapsed() < LONGEST_LINING_UP {
        std::thread::sleep(LOOK_EVERY);
    }
    Ok(())
}

/// Whether the RENAME has asked for `table`, which it does for one after another. A gate does not keep PREPARE
/// from a table, and such a request does.
fn is_awaited(watcher: &mut Connection, table: &TableName) -> bool {
    let query = quote_text(&format!("SELECT 1 FROM {table}"));
    let probe =
        format!("SET @patience = @@lock_wait_timeout, lock_wait_timeout = 0; PREPARE fkrelay_probe FROM {query}");
    watcher.execute(&probe).and(watcher.execute("SET lock_wait_timeout = @patience")).is_err()
}
