//! Tables with cascading keys, and a writer that keeps cascades running through them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::harness::{Server, Sql, wait_until};

pub const TABLES: [&str; 5] = ["team", "member", "badge", "control", "note"];
/// Each child table and its constraint.
pub const KEYS: [(&str, &str); 4] =
    [("member", "in_team"), ("badge", "of_member"), ("control", "like_badge"), ("note", "on_team")];
/// Leaves the machine to the programs under test.
const PACE: Duration = Duration::from_millis(15);

/// `control` gets the same rows and cascades as `badge`.
pub fn create_tables(sql: &mut Sql) {
    sql.run(
        "CREATE TABLE team (id INT PRIMARY KEY, name VARCHAR(20));
         CREATE TABLE member (id INT PRIMARY KEY, team INT,
             CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE);
         CREATE TABLE badge (id INT PRIMARY KEY, member INT,
             CONSTRAINT of_member FOREIGN KEY (member) REFERENCES member (id) ON DELETE CASCADE ON UPDATE CASCADE);
         CREATE TABLE control (id INT PRIMARY KEY, member INT,
             CONSTRAINT like_badge FOREIGN KEY (member) REFERENCES member (id) ON DELETE CASCADE ON UPDATE CASCADE);
         CREATE TABLE note (id INT PRIMARY KEY, team INT,
             CONSTRAINT on_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE SET NULL ON UPDATE CASCADE)",
    );
    (0..20).for_each(|_| add_team(sql));
}

/// Tries again after a deadlock with a migration, as an application would.
fn commit(sql: &mut Sql, transaction: &str) {
    while let Err(error) = sql.0.execute(transaction) {
        assert_eq!(error.server_code(), Some(1213), "{error}");
        sql.run("ROLLBACK");
    }
}

/// Team `n` has the note `n`, the members `2n` and `2n + 1`, and a badge of the same number for each.
pub fn add_team(sql: &mut Sql) {
    let team: u32 = sql.value("SELECT COALESCE(MAX(id), 0) + 1 FROM note").parse().unwrap();
    let (first, second) = (2 * team, 2 * team + 1);
    commit(
        sql,
        &format!(
            "BEGIN; INSERT INTO team VALUES ({team}, 'team {team}'); INSERT INTO note VALUES ({team}, {team});
         INSERT INTO member VALUES ({first}, {team}), ({second}, {team});
         INSERT INTO badge (id, member) VALUES ({first}, {first}), ({second}, {second});
         INSERT INTO control VALUES ({first}, {first}), ({second}, {second}); COMMIT"
        ),
    );
}

/// Adds a team, then deletes or re-keys a random parent.
pub fn churn(sql: &mut Sql, random: &mut fastrand::Rng) {
    add_team(sql);
    let teams = sql.column("SELECT id FROM team");
    let team = random.choice(&teams).unwrap();
    let statement = match random.u8(..4) {
        0 => format!("UPDATE team SET id = -id WHERE id = {team}"),
        1 => format!("UPDATE member SET id = -id WHERE team = {team}"),
        _ => format!("DELETE FROM team WHERE id = {team}"),
    };
    commit(sql, &statement);
}

pub fn churn_times(sql: &mut Sql, rounds: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    (0..rounds).for_each(|_| churn(sql, &mut random));
}

/// Stops when dropped.
pub struct Load {
    rounds: Arc<AtomicU64>,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Load {
    pub fn start(source: &Server) -> Self {
        let (rounds, is_stopping) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (mut sql, counted, stop) = (source.sql(), Arc::clone(&rounds), Arc::clone(&is_stopping));
        let thread = std::thread::spawn(move || {
            let mut random = fastrand::Rng::with_seed(2);
            sql.run("USE app");
            while !stop.load(Ordering::SeqCst) {
                churn(&mut sql, &mut random);
                counted.fetch_add(1, Ordering::SeqCst);
                std::thread::sleep(PACE);
            }
        });
        let load = Self { rounds, is_stopping, thread: Some(thread) };
        load.advance(5);
        load
    }

    /// Waits for so many more rounds.
    pub fn advance(&self, rounds: u64) {
        let goal = self.rounds.load(Ordering::SeqCst) + rounds;
        wait_until("the writer", || {
            assert!(!self.thread.as_ref().unwrap().is_finished(), "the writer failed");
            self.rounds.load(Ordering::SeqCst) >= goal
        });
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::SeqCst);
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || std::thread::panicking(), "the writer failed");
    }
}
