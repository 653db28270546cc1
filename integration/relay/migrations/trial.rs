//! One seed from start to end, on servers that all seeds share.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, fs};

use fastrand::Rng;

use super::app::{App, Halt};
use super::oracle::{self, StreamCounts};
use super::process::Process;
use super::replica::Replica;
use super::script::Script;
use crate::harness::{Brand, Server, follows_ddl, is_row_change};

/// What some seeds have exercised.
#[derive(Default)]
pub struct Counts {
    pub kinds: BTreeMap<&'static str, usize>,
    pub stream: StreamCounts,
    pub kills: usize,
    /// Seeds whose migrations ended early, because their rows made the server refuse a statement.
    pub cut_short: usize,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        other.kinds.iter().for_each(|(kind, count)| *self.kinds.entry(kind).or_default() += count);
        self.stream.added += other.stream.added;
        self.stream.lacking += other.stream.lacking;
        self.stream.read_again += other.stream.read_again;
        self.kills += other.kills;
        self.cut_short += other.cut_short;
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kinds, stream: StreamCounts { added, lacking, read_again }, kills, cut_short } = self;
        write!(
            out,
            "{} migrations, {kills} kills, {added} rows added by cascades ({lacking} with unavailable columns), \
             {read_again} rows read again, and {cut_short} seeds cut short by the server",
            kinds.values().sum::<usize>()
        )
    }
}

pub struct Trial {
    source: Server,
    replica: Replica,
}

impl Trial {
    pub fn start(brand: Brand) -> Self {
        let source = Server::start_with(brand, &["--innodb-file-per-table=0"]);
        Self { source, replica: Replica::start(brand) }
    }

    /// `environment` is fkrelay's. A failure leaves a case file and fkrelay's messages.
    pub fn run(&mut self, seed: u64, environment: &[(&str, &str)]) -> Result<Counts, String> {
        let mut rng = Rng::with_seed(seed);
        let script = Script::new(&self.source, Process::new(&self.source, environment, rng.fork()));
        let mut app = App::new(rng, self.source.brand, script);
        // A wait that gives up must not end a long run.
        let outcome = catch_unwind(AssertUnwindSafe(|| self.check(&mut app)));
        outcome.unwrap_or_else(|_| Err("see the panic above".into())).map_err(|failure| {
            let stem = format!("{}/migrations-{:?}-{seed}", env!("CARGO_TARGET_TMPDIR"), self.source.brand);
            let may_lack: String = app.schema.unknowable.iter().map(|name| format!(" {name}")).collect();
            let (config, statements) = (app.schema.config().replace('\n', "; "), app.script.history.join("\n"));
            let case = format!("-- case: seed-{seed}\n-- config: {config}\n-- @may-lack{may_lack}\n{statements}\n");
            fs::write(format!("{stem}.sql"), case).unwrap();
            fs::write(format!("{stem}.stderr"), app.script.process.messages()).unwrap();
            format!("{failure}\nsee {stem}.sql and .stderr")
        })
    }

    fn check(&mut self, app: &mut App) -> Result<Counts, String> {
        let mut counts = Counts::default();
        app.create().map_err(|(Halt::Refused(why) | Halt::Failed(why))| why)?;
        self.replica.load(&app.script.history);
        app.script.take_snapshot(&app.schema.config())?;
        match app.migrate(&mut counts.kinds) {
            Ok(()) => {}
            Err(Halt::Failed(why)) => return Err(why),
            Err(Halt::Refused(why)) => {
                println!("cut short: {why}");
                counts.cut_short = 1;
            }
        }
        app.script.finish();
        let process = &mut app.script.process;
        let mut events = process.whole_log()?;
        events.retain(is_row_change);
        let plain = &mut app.script.plain;
        events.iter().for_each(|event| plain.apply(event));
        plain.require_equal(&app.script.checkpoints.last().unwrap().tables)?;
        events.retain(|event| !follows_ddl(event));
        counts.stream = oracle::replay(&events, &app.script.checkpoints, &app.schema.unknowable)?;
        process.verify()?;
        let (port, log_end) = process.listen(&self.source)?;
        self.replica.follow(port, &log_end)?;
        self.replica.require_equal(&self.source, &app.schema.random)?;
        self.replica.require_no_cascades(&events)?;
        counts.kills = process.kills;
        Ok(counts)
    }
}
