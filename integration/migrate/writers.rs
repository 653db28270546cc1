//! Four writers that insert, update, delete and re-key at every level, in the application's tables and in the control's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fastrand::Rng;
use fkrelay::internals::{Connection, Endpoint};

use super::club::qualified;
use crate::harness::{Server, wait_until};

/// Each with its parent.
const TABLES: [(&str, &str); 9] = [
    ("org", ""),
    ("team", "org"),
    ("player", "team"),
    ("goal", "player"),
    ("clip", "goal"),
    ("shirt", "team"),
    ("wash", "shirt"),
    ("topic", "topic"),
    ("topic", "player"),
];
/// A key or a trigger that an interrupted cut-over has left.
const REFUSALS: [u16; 3] = [1451, 1452, 1644];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expect {
    /// Each statement has the outcome that it has in the control.
    SameOutcome,
    /// One may also be refused.
    Refusals,
    /// The server may die too. Both statements are then in one transaction, since its outcome may not be known.
    Outages,
}

#[derive(Default)]
struct Shared {
    is_over: AtomicBool,
    awaits_recovery: AtomicBool,
    statements: AtomicU64,
    longest_micros: AtomicU64,
}

pub struct Writers {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Writers {
    pub fn start(server: &Server, expect: Expect) -> Self {
        let shared = Arc::new(Shared::default());
        let writer = |number| {
            let (shared, endpoint) = (Arc::clone(&shared), server.endpoint());
            std::thread::spawn(move || write(&endpoint, number, expect, &shared))
        };
        Self { threads: (1..=4).map(writer).collect(), shared }
    }

    /// Waits for so many more statements.
    pub fn advance(&self, statements: u64) {
        let goal = self.shared.statements.load(Ordering::SeqCst) + statements;
        wait_until("the writers", || {
            assert!(!self.threads.iter().any(JoinHandle::is_finished), "a writer has failed");
            self.shared.statements.load(Ordering::SeqCst) >= goal
        });
    }

    /// Starts the killed server again. MySQL 8.0.33 can skip a cascade just after a crash, with or without fkrelay,
    /// so the writers come back only when it has rolled back and has opened the tables.
    pub fn restart(&self, server: &mut Server) {
        self.shared.awaits_recovery.store(true, Ordering::SeqCst);
        server.start_again();
        let mut sql = server.sql();
        let recovered = "SELECT 1 FROM information_schema.innodb_trx WHERE trx_mysql_thread_id = 0";
        wait_until("the rollback", || {
            // The server renews that table only when it has not been read for a tenth of a second.
            std::thread::sleep(Duration::from_millis(150));
            sql.rows(recovered).is_empty()
        });
        for (table, _) in TABLES {
            // A cut-over may have left one under another name.
            for schema in ["app", "control"] {
                let _ = sql.0.execute(&format!("SELECT 1 FROM {} LIMIT 1", qualified(schema, table)));
            }
        }
        self.shared.awaits_recovery.store(false, Ordering::SeqCst);
    }

    /// Returns the longest that a statement took.
    pub fn finish(mut self) -> Duration {
        self.shared.is_over.store(true, Ordering::SeqCst);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        Duration::from_micros(self.shared.longest_micros.load(Ordering::SeqCst))
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.shared.is_over.store(true, Ordering::SeqCst);
    }
}

/// For the application's tables, and for the control's.
fn statements(rng: &mut Rng, number: u32) -> [String; 2] {
    let (table, parent) = TABLES[rng.usize(..TABLES.len())];
    let [id, other] = [0; 2].map(|_| number * 1000 + rng.u32(1..80));
    let (choice, end) = (rng.u32(..20), number * 1000 + 999);
    // No scan may meet another writer's rows.
    let within =
        if table == "shirt" { format!(" AND team BETWEEN {} AND {end}", number * 1000 + 1) } else { String::new() };
    let row = format!("id = {id}{within}");
    ["app", "control"].map(|schema| {
        let (own, parents) = (qualified(schema, table), qualified(schema, parent));
        let (columns, values) = if table == "wash" { ("team, shirt", "team, id") } else { (parent, "id") };
        // A topic lies under an earlier one.
        let among = if table == parent { format!("{} AND {}", number * 1000 + 1, id - 1) } else { format!("{other} AND {end}") };
        match choice {
            0..10 if parent.is_empty() => format!("INSERT INTO {own} (id) VALUES ({id})"),
            0..10 => format!(
                "INSERT INTO {own} (id, {columns}) SELECT {id}, {values} FROM {parents} WHERE id BETWEEN {among} ORDER BY id, {values} LIMIT 1"
            ),
            // Its parent may not exist.
            10..13 if !["", "topic", "shirt"].contains(&parent) => format!("UPDATE {own} SET {parent} = {other} WHERE {row}"),
            10..15 => format!("UPDATE {own} SET hits = hits + 1 WHERE {row}"),
            15..18 => format!("UPDATE {own} SET id = {other} WHERE {row}"),
            _ => format!("DELETE FROM {own} WHERE {row}"),
        }
    })
}

fn write(endpoint: &Endpoint, number: u32, expect: Expect, shared: &Shared) {
    let (mut rng, mut kept) = (Rng::with_seed(number.into()), None);
    while !shared.is_over.load(Ordering::SeqCst) {
        std::thread::sleep(Duration::from_millis(3));
        if shared.awaits_recovery.load(Ordering::SeqCst) {
            continue;
        }
        let [own, control] = statements(&mut rng, number);
        let outcome = kept.take().map_or_else(|| connect(endpoint), Ok).and_then(|mut connection| {
            write_both(&mut connection, [&own, &control], expect, shared).map(|()| kept = Some(connection))
        });
        assert!(outcome.is_ok() || expect == Expect::Outages, "{own}: {outcome:?}");
    }
}

fn connect(endpoint: &Endpoint) -> fkrelay::internals::base::Result<Connection> {
    let mut connection = Connection::open(endpoint)?;
    connection
        .execute("SET sql_mode = DEFAULT; SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED")
        .map(|()| connection)
}

fn write_both(
    connection: &mut Connection,
    [own, control]: [&str; 2],
    expect: Expect,
    shared: &Shared,
) -> fkrelay::internals::base::Result<()> {
    let mut run = |sql: &str| match connection.execute(sql) {
        // A duplicate, a key that forbids it, or too deep a cascade.
        Err(error) if matches!(error.server_code(), Some(1062 | 1761 | 1451 | 1452 | 1644 | 1296 | 3008)) => {
            Ok(error.server_code())
        }
        outcome => outcome.map(|()| None),
    };
    if expect == Expect::Outages {
        run("BEGIN")?;
    }
    let began = Instant::now();
    let outcome = run(own)?;
    shared.longest_micros.fetch_max(began.elapsed().as_micros() as u64, Ordering::SeqCst);
    if expect == Expect::SameOutcome || !outcome.is_some_and(|code| REFUSALS.contains(&code)) {
        let expected = run(control)?;
        // Where a statement breaks two rules, the order of the keys decides which is named.
        assert_eq!(outcome.is_some(), expected.is_some(), "{own}: {outcome:?}, and in the control {expected:?}");
        assert_ne!(outcome, Some(1644), "{own}");
    }
    if expect == Expect::Outages {
        run("COMMIT")?;
    }
    shared.statements.fetch_add(1, Ordering::SeqCst);
    Ok(())
}
