//! A source under load, an fkrelay that must never exit, and a plain consumer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use fkrelay::internals::Connection;
use fkrelay::internals::catalog::TableName;
use parking_lot::RwLock;
use serde_json::Value;

use crate::harness::{Brand, PlainConsumer, Relay, Running, Server, Sql, Tables, is_row_change, patience};
use crate::relay::fixtures::summary;
use crate::sink::broker::Broker;

pub const IN_TEAM: &str =
    "CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE";
const TEAMS: u32 = 20;
const ROWS: u32 = 200;

pub struct World {
    running: Option<Running>,
    writers: Vec<JoinHandle<()>>,
    /// The writers wait while it is locked for writing.
    gate: Arc<RwLock<()>>,
    is_over: Arc<AtomicBool>,
    pub server: Server,
    pub relay: Relay,
    /// With the prefix of its topics.
    broker: Option<(Arc<Broker>, String)>,
    /// What the runs that have ended have printed.
    events: Vec<Value>,
    messages: String,
    /// What has happened, for a failure's message.
    pub story: Vec<&'static str>,
}

/// `SELECT` for the numbers `n` from 1 to `last`.
pub fn numbers(columns: &str, last: u32) -> String {
    format!("WITH RECURSIVE s (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < {last}) SELECT {columns} FROM s")
}

pub fn create_member() -> String {
    format!(
        "CREATE TABLE member (id INT PRIMARY KEY, team INT, v INT, {IN_TEAM}); INSERT IGNORE INTO member {}",
        numbers(&format!("n, 1 + n % {TEAMS}, 0"), ROWS)
    )
}

pub fn create_tables() -> String {
    let (teams, rows, member) = (numbers("n, 0", TEAMS), numbers("n, 0", ROWS), create_member());
    format!(
        "CREATE TABLE team (id INT PRIMARY KEY, v INT); INSERT IGNORE INTO team {teams}; {member};
         CREATE TABLE badge (id INT PRIMARY KEY, member INT, FOREIGN KEY (member) REFERENCES member (id) ON DELETE SET NULL);
         INSERT IGNORE INTO badge SELECT id, id FROM member;
         CREATE TABLE note (id INT PRIMARY KEY, v INT); INSERT IGNORE INTO note {rows};
         CREATE TABLE sale (id INT PRIMARY KEY, v INT) PARTITION BY RANGE (id)
             (PARTITION low VALUES LESS THAN (50), PARTITION high VALUES LESS THAN MAXVALUE);
         INSERT IGNORE INTO sale {rows}"
    )
}

impl World {
    /// All settings but `config` are the defaults, except that tables are compared more often.
    pub fn new(brand: Brand, config: &str, broker: Option<Arc<Broker>>) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let server = Server::start(brand);
        server.fresh_app().run(&create_tables());
        let broker = broker.map(|broker| (broker, format!("promise{}", NEXT.fetch_add(1, Ordering::Relaxed))));
        let kafka = broker.iter().map(|(broker, name)| {
            let compacted = r#"topic_properties = { "cleanup.policy" = "compact", "segment.ms" = "1000" }"#;
            format!("output.name = '{name}'\nkafka = {{ brokers = '{}', {compacted} }}", broker.address())
        });
        let config = format!("verify.every = '1s'\n{config}\n{}", String::from_iter(kafka));
        let relay = Relay::with_config(&server, &config);
        let (writers, gate, is_over, events, messages, story) = Default::default();
        let mut world = Self { running: None, writers, gate, is_over, server, relay, broker, events, messages, story };
        world.start();
        world
    }

    /// Runs statements on a new connection. Each is tried again if a writer has got in its way.
    #[track_caller]
    pub fn run(&mut self, statements: &str) {
        let mut sql = self.sql();
        for statement in statements.split(';') {
            while let Err(error) = sql.0.execute(statement) {
                assert_eq!(error.server_code(), Some(1213), "{statement}: {error}, after {:?}", self.story);
            }
        }
    }

    /// The same while no writer is at work.
    #[track_caller]
    pub fn run_alone(&mut self, statements: &str) {
        self.alone(|world| world.run(statements));
    }

    pub fn alone(&mut self, work: impl FnOnce(&mut Self)) {
        let gate = Arc::clone(&self.gate);
        let _closed = gate.write();
        work(self);
    }

    pub fn sql(&self) -> Sql {
        let mut sql = self.server.sql();
        sql.run("USE app");
        sql
    }

    /// Waits until it has its source, since a start without one is an error.
    pub fn start(&mut self) {
        let running = self.running.insert(self.relay.start(&[]));
        running.wait_until(&format!("the source, after {:?}", self.story), |it| it.stderr().contains("the binlog of"));
    }

    #[track_caller]
    fn end(&mut self, is_killed: bool) {
        self.require_running();
        let running = self.running.take().unwrap();
        let finished = if is_killed { running.kill() } else { running.terminate().succeeded() };
        self.events.extend(finished.events());
        self.messages += &finished.stderr;
    }

    pub fn kill_and_start(&mut self) {
        self.end(true);
        self.start();
    }

    pub fn while_stopped(&mut self, work: impl FnOnce(&mut Self)) {
        self.end(false);
        work(self);
        self.start();
    }

    pub fn start_writers(&mut self, seed: u64) {
        for writer in 0..2 {
            let (endpoint, gate, is_over) = (self.server.endpoint(), self.gate.clone(), self.is_over.clone());
            self.writers.push(std::thread::spawn(move || {
                let (rng, mut connection) = (&mut Rng::with_seed(2 * seed + writer), None);
                while !is_over.load(Ordering::Relaxed) {
                    std::thread::sleep(Duration::from_millis(10));
                    let _open = gate.read();
                    connection = connection.or_else(|| Connection::open(&endpoint).ok());
                    // Tables come and go, and so does the server.
                    connection.take_if(|it| it.execute(&random_write(rng)).is_err());
                }
            }));
        }
    }

    pub fn events(&self) -> Vec<Value> {
        match &self.broker {
            Some((broker, name)) => broker.records(&format!("{name}.app.")).iter().map(|it| it.json()).collect(),
            None => self.events.iter().cloned().chain(self.running.iter().flat_map(Running::events)).collect(),
        }
    }

    /// Each event that says why it exists, as `reason op table id`.
    pub fn repairs(&self) -> Vec<String> {
        let describe =
            |it: Value| Some(format!("{} {}", it["repair"].as_str()?, summary(std::slice::from_ref(&it))[0]));
        self.events().into_iter().filter_map(describe).collect()
    }

    fn consumer(&self) -> PlainConsumer {
        let mut consumer = PlainConsumer::default();
        if let Some((broker, name)) = &self.broker {
            for record in broker.records(&format!("{name}.app.")) {
                let table = TableName::new("app", record.topic.rsplit('.').next().unwrap());
                consumer.put(table, record.key.clone().unwrap(), &record.json());
            }
            return consumer;
        }
        for event in self.events().into_iter().filter(is_row_change) {
            // A table that has this column has it in its key.
            let has_part = ["before", "after"].iter().any(|side| event[side].get("part").is_some());
            consumer.apply_by(&event, if has_part { &["id", "part"] } else { &["id"] });
        }
        consumer
    }

    #[track_caller]
    fn require_running(&mut self) {
        if self.running.as_mut().unwrap().has_ended() {
            self.fail("fkrelay has exited");
        }
    }

    #[track_caller]
    fn fail(&self, cause: &str) -> ! {
        let said = self.messages.clone() + &self.running.as_ref().unwrap().stderr();
        panic!("{cause}\nafter {:?}\n{}\n{said}", self.story, self.relay.status());
    }

    #[track_caller]
    fn wait_for(&mut self, mut attempt: impl FnMut(&Self) -> Result<(), String>) {
        let deadline = Instant::now() + patience();
        while let Err(cause) = attempt(self) {
            self.require_running();
            if Instant::now() > deadline {
                self.fail(&cause);
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Waits until the consumer has the source's rows. No writer may be at work.
    #[track_caller]
    pub fn converge(&mut self) {
        let server = Tables::read(&mut self.sql());
        self.wait_for(|world| world.consumer().require_equal(&server));
    }

    /// Waits until each table has been compared with the source from now on.
    #[track_caller]
    pub fn wait_for_a_pass(&mut self) {
        let (now, tables) = (SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(), self.sql().column("SHOW TABLES"));
        self.wait_for(|world| {
            let status = world.relay.status();
            let is_old = |table: &&String| status["tables"][format!("app.{table}")]["agreed_at"].as_u64() <= Some(now);
            tables.iter().find(is_old).map_or(Ok(()), |table| Err(format!("{table} is not compared")))
        });
    }

    /// A cascade comes last, so that a stream which has only stood still does not pass.
    #[track_caller]
    pub fn finish(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        self.writers.drain(..).for_each(|writer| writer.join().unwrap());
        self.run("INSERT INTO team (id) VALUES (999); INSERT INTO member (id, team) VALUES (999, 999)");
        self.converge();
        self.run("DELETE FROM team WHERE id = 999");
        self.converge();
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}

/// The tables keep most of their rows under these.
fn random_write(rng: &mut Rng) -> String {
    let (team, id, v) = (rng.u32(1..=TEAMS), rng.u32(1..=ROWS), rng.u32(..1000));
    let table = ["note", "sale"][rng.usize(..2)];
    let members = numbers(&format!("n * {TEAMS} - {TEAMS} + {team}, {team}, {v}"), ROWS / TEAMS);
    let statement = match rng.u8(..8) {
        0 => format!(
            "DELETE FROM team WHERE id = {team}; INSERT IGNORE INTO team (id) VALUES ({team});
             INSERT IGNORE INTO member (id, team, v) {members}"
        ),
        1 => format!("UPDATE team SET id = -id WHERE id = {team}; UPDATE team SET id = -id WHERE id < 0"),
        2 => format!("UPDATE member SET team = {team}, v = {v} WHERE id = {id}"),
        3 => format!("REPLACE INTO badge (id, member) VALUES ({id}, {id})"),
        4 => format!("DELETE FROM {table} WHERE id = {id}"),
        _ => format!("INSERT INTO {table} (id, v) VALUES ({id}, 0), ({id} + 1, 0) ON DUPLICATE KEY UPDATE v = {v}"),
    };
    format!("USE app; {statement}")
}
