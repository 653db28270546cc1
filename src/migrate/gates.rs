//! MariaDB's RENAME, which it refuses under LOCK TABLES.
//!
//! So the RENAME waits behind the lock, and beside it a *gate* for each table: a read lock on a connection
//! of its own. The server grants those before any writer's, so the lock passes to them without a gap.
//!
//! The tables are fenced by then, so a writer that gets through a gap is refused. A RENAME that times out leaves
//! such a gap, and two things could hold it up for that long.
//!
//! Gates let readers in, and the RENAME would wait for their transactions. So behind the gate of each table that is
//! renamed waits a *bar*: a request for a write lock, which no reader may pass.
//!
//! The first read lock on the server waits for InnoDB's purge to pause, and the purge may be waiting for the RENAME.
//! If the RENAME needs that gate's table, all three stand still, unseen by the server's deadlock detection. So the
//! first read lock is taken beforehand, on an empty table that nothing else needs.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::locks::{expect_no_silence, is_granted};
use super::plan::Plan;
use super::session::{Seat, WriteSession};
use crate::base::{Error, Result, crash};
use crate::catalog::TableName;
use crate::sql::{Connection, quote_text};

const LOOK_EVERY: Duration = Duration::from_millis(1);
/// The session that holds the lock is silent during these two, and the server ends it after five seconds of that.
const LONGEST_WAIT_FOR_PURGE: Duration = Duration::from_millis(250);
const LONGEST_LINING_UP: Duration = Duration::from_secs(3);
const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(5);
const RENAME_TRIES: u32 = 3;

/// The connections for a cut-over's RENAME on MariaDB: one to run it, and one for each gate and bar.
pub(super) struct Gates {
    renamer: Connection,
    gates: Vec<(TableName, Connection)>,
    bars: Vec<(TableName, Connection)>,
    /// Its read lock pauses the purge.
    empty: (TableName, Connection),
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
    pub fn connect(session: &mut WriteSession, plan: &Plan) -> Result<Self> {
        let empty = plan.empty_table().ok_or_else(|| Error::internal("a cut-over has no tables"))?;
        if !session.exists(&empty)? {
            session.run(&empty, &format!("CREATE TABLE {empty} (id INT PRIMARY KEY) ENGINE = InnoDB"))?;
        }
        let tables = plan.locks(|_| None);
        let be_patient = format!("SET lock_wait_timeout = {}", LONGEST_LOCK_WAIT.as_secs());
        let mut renamer = session.connect(Seat::Renamer)?;
        renamer.execute(&be_patient)?;
        let mut gate = |table: &TableName| {
            // Many logins must not look like silence.
            session.main.execute("DO 0")?;
            let mut connection = session.source.connect().map_err(|error| {
                error.at(format!(
                    "the cut-over needs a connection for each of {} tables, and two for one that changes",
                    tables.len()
                ))
            })?;
            connection.execute(&be_patient)?;
            Ok((table.clone(), connection))
        };
        let gates = tables.iter().filter(|table| !table.is_working()).map(&mut gate).collect::<Result<_>>()?;
        let bars = plan.tables.iter().map(|table| gate(&table.name)).collect::<Result<_>>()?;
        Ok(Self { renamer, gates, bars, empty: gate(&empty)? })
    }

    /// Gives up the session's lock, and runs `sql` before any writer. It renames the tables `renamed`.
    pub fn rename(&mut self, session: &mut WriteSession, sql: &str, renamed: &[&TableName]) -> Result<()> {
        let Self { renamer, gates, bars, empty: (empty_table, pauser) } = self;
        let gate_ids = Vec::from_iter(gates.iter().map(|(_, gate)| gate.id()));
        let later_ids = Vec::from_iter(bars.iter().map(|(_, bar)| bar.id()).chain([renamer.id()]));
        let lock_timeout = session.lock_timeout;
        std::thread::scope(|scope| {
            let ((_resumer, resuming), (on_paused, paused)) = (mpsc::channel::<()>(), mpsc::channel::<()>());
            scope.spawn(move || hold_read_lock(pauser, empty_table, lock_timeout, move || drop(on_paused), &resuming));
            // If this takes long it is still the first, which is all that counts.
            let _ = paused.recv_timeout(LONGEST_WAIT_FOR_PURGE);
            let mut shut = Vec::new();
            for (table, gate) in gates {
                let (table, (opener, opening)) = (&*table, mpsc::channel::<()>());
                shut.push(Shut { table, id: gate.id(), _opener: opener });
                scope.spawn(move || hold_read_lock(gate, table, lock_timeout, || {}, &opening));
            }
            // Of a gate and its bar, the server grants the one that asked first.
            let deadline = Instant::now() + LONGEST_LINING_UP;
            let _ = await_queue(&mut session.observer, &gate_ids, deadline);
            for (table, bar) in bars {
                // The RENAME goes before it, so it is granted only when it is no longer needed.
                scope.spawn(move || bar.execute(&format!("LOCK TABLES {table} WRITE; UNLOCK TABLES")));
            }
            // It is never killed: that can leave the table's triggers unreadable.
            let renaming = scope.spawn(|| rename_with_retries(renamer, sql));
            // The RENAME is under way whatever fails here, and must get the tables.
            let _ = await_queue(&mut session.observer, &later_ids, deadline);
            crash::point("migrate-step");
            let _ = session.main.execute("UNLOCK TABLES");
            crash::point("migrate-step");
            let mut opened = Vec::new();
            loop {
                let is_renamed = renaming.is_finished();
                let opens = |gate: &mut Shut<'_>| {
                    is_renamed || (renamed.contains(&gate.table) && is_awaited(&mut session.observer, gate.table))
                };
                opened.extend(shut.extract_if(.., opens).map(|gate| gate.id));
                if !interrupt_flushes(&mut session.observer, &opened).unwrap_or(false) && is_renamed {
                    break;
                }
                let _ = session.main.execute("DO 0");
                std::thread::sleep(LOOK_EVERY);
            }
            renaming.join().unwrap_or_else(|_| Err(Error::internal("the RENAME panicked")))
        })
    }

    pub fn close(self) {
        self.renamer.close();
        self.gates.into_iter().chain(self.bars).chain([self.empty]).for_each(|(_, gate)| gate.close());
    }
}

/// Asks for the lock, calls `on_answer`, and keeps the lock until the sender of `opening` is dropped.
fn hold_read_lock(
    connection: &mut Connection,
    table: &TableName,
    lock_timeout: Duration,
    on_answer: impl FnOnce(),
    opening: &mpsc::Receiver<()>,
) -> Result<()> {
    let lock = format!("FLUSH NO_WRITE_TO_BINLOG TABLES {table} WITH READ LOCK");
    let _ = expect_no_silence(connection, lock_timeout).and_then(|()| connection.execute(&lock));
    on_answer();
    let _ = opening.recv();
    // The first may be ended by a KILL that came late.
    connection.execute("UNLOCK TABLES").or_else(|_| connection.execute("UNLOCK TABLES"))
}

/// Tries again after a deadlock, but not once it has waited for its whole time.
fn rename_with_retries(connection: &mut Connection, sql: &str) -> Result<()> {
    let began = Instant::now();
    for _ in 1..RENAME_TRIES {
        let outcome = connection.execute(sql);
        if began.elapsed() >= LONGEST_LOCK_WAIT {
            return outcome;
        }
        if is_granted(outcome)? {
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
fn interrupt_flushes(observer: &mut Connection, ids: &[u32]) -> Result<bool> {
    if ids.is_empty() {
        return Ok(false);
    }
    // Only after it has opened its table: a KILL during that leaves the table's triggers broken for writers.
    let flushing = observer.rows(&format!(
        "SELECT id, state IN ('System lock', 'Table lock') FROM information_schema.processlist \
         WHERE id IN ({}) AND info LIKE 'FLUSH%'",
        id_list(ids)
    ))?;
    for gate in flushing.iter().filter(|gate| gate.text(1) == "1") {
        observer.execute(&format!("KILL QUERY {}", gate.number::<u32>(0)?))?;
    }
    Ok(!flushing.is_empty())
}

/// Returns when each of the connections `ids` is waiting for its lock, or at `deadline`.
fn await_queue(observer: &mut Connection, ids: &[u32], deadline: Instant) -> Result<()> {
    let list = id_list(ids);
    let query = format!(
        "SELECT COUNT(*) FROM information_schema.processlist WHERE id IN ({list}) AND state LIKE 'Waiting for%metadata lock'"
    );
    while observer.row(&query)?.number::<usize>(0)? < ids.len() && Instant::now() < deadline {
        std::thread::sleep(LOOK_EVERY);
    }
    Ok(())
}

/// Whether the RENAME has asked for `table`, which it does for one after another. A gate does not keep PREPARE
/// from a table, and such a request does.
fn is_awaited(observer: &mut Connection, table: &TableName) -> bool {
    let query = quote_text(&format!("SELECT 1 FROM {table}"));
    let probe =
        format!("SET @patience = @@lock_wait_timeout, lock_wait_timeout = 0; PREPARE fkrelay_probe FROM {query}");
    observer.execute(&probe).and(observer.execute("SET lock_wait_timeout = @patience")).is_err()
}
