//! Backups of a running fkrelay, and starts that restore them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fkrelay::internals::base::Kind;
use tempfile::TempDir;

use super::{Load, Member, assert_nothing_repeats, converge, stocked};
use crate::harness::{Brand, Relay, Running, Server, assert_mirrors, free_port, http_get, metric, run, tool};
use crate::relay::fixtures::{incompressible, summary, teams};
use crate::sink::broker::Broker;
use crate::sink::kafka_config;

/// MinIO, with the bucket `backups`.
struct S3 {
    port: u16,
    home: TempDir,
    process: Option<Running>,
}

impl S3 {
    fn start() -> Self {
        let mut this = Self { port: free_port(), home: TempDir::new().unwrap(), process: None };
        fs::create_dir_all(this.home.path().join("data/backups")).unwrap();
        this.start_again();
        this
    }

    fn start_again(&mut self) {
        let mut command = Command::new(tool("minio").join("env/bin/minio"));
        command
            .args(["server", "--quiet", "--address", &format!("127.0.0.1:{}", self.port)])
            .arg(self.home.path().join("data"));
        let settings =
            [("ROOT_USER", "fkrelay"), ("ROOT_PASSWORD", "only-for-tests"), ("BROWSER", "off"), ("UPDATE", "off")];
        command.envs(settings.map(|(name, value)| (format!("MINIO_{name}"), value))).env("HOME", self.home.path());
        let is_up = |_: &Running| {
            std::net::TcpStream::connect(("127.0.0.1", self.port)).is_ok()
                && http_get(self.port, "/minio/health/cluster").0 == 200
        };
        self.process.insert(Running::start(&mut command)).wait_until("MinIO to answer", is_up);
    }

    fn command(&self, relay: &Relay, subcommand: &str) -> Command {
        let mut command = relay.command(subcommand);
        command.env("AWS_ENDPOINT", format!("http://127.0.0.1:{}", self.port)).env("AWS_ALLOW_HTTP", "true");
        command.env("AWS_ACCESS_KEY_ID", "fkrelay").env("AWS_SECRET_ACCESS_KEY", "only-for-tests");
        command
    }

    fn member(&self, relay: Relay) -> Member {
        Member { running: Some(Running::start(&mut self.command(&relay, "run"))), relay, said: String::new() }
    }
}

/// The files below `folder` whose paths hold `part`, oldest first.
fn files(folder: &Path, part: &str) -> Vec<PathBuf> {
    let found = run(Command::new("find").arg(folder).args(["-type", "f"]));
    let mut found = Vec::from_iter(found.lines().filter(|path| path.contains(part)).map(PathBuf::from));
    found.sort_by_key(|path| path.metadata().unwrap().modified().unwrap());
    found
}

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_backup_in_s3_under_load_is_restored_with_no_event_lost_or_doubled() {
    let (server, broker, mut s3, port) = (Server::start(Brand::MariaDb), Broker::shared(), S3::start(), free_port());
    let mut sql = stocked(&server);
    let config = format!(
        "ops.listen = '{port}'\nlog.file_size = '20KiB'\nbackup = {{ url = 's3://backups/of/tests', every = '1s' }}\n{}",
        kafka_config(&broker, "backed-up", "", "")
    );
    let mut first = s3.member(Relay::with_config(&server, &config));
    first.running().wait_until_following();
    let load = Load::start(&server, 100);
    let backups = |it: &Running| it.stderr().matches("backed up to").count();
    first.running().wait_until("backups", |it| backups(it) >= 2);

    s3.process = None;
    first.running().wait_until("a failure", |_| metric(port, "fkrelay_backup_failed") == 1.0);
    assert!(
        first.relay.ask("status", &[]).stdout.contains("the last attempt has failed")
            && http_get(port, "/readyz").0 == 200
    );
    s3.start_again();
    let before = backups(first.running());
    first.running().wait_until("more backups", |it| backups(it) >= before + 2);
    assert!(metric(port, "fkrelay_backup_timestamp_seconds") > 0.0 && !first.log().contains("only-for-tests"));
    let denied = Running::start(s3.command(&first.relay, "backup").env("AWS_SECRET_ACCESS_KEY", "wrong")).wait();
    assert!(denied.code != Some(0) && !denied.stderr.contains("wrong"), "{}", denied.stderr);

    first.end(true);
    s3.process = None;
    let mut second = s3.member(Relay::with_config(&server, &config));
    second.running().wait_for_log("waiting for the backups");
    assert_eq!((http_get(port, "/healthz").0, http_get(port, "/readyz").0), (200, 503));
    s3.start_again();
    second.wait_until_leading();
    let written = load.finish();
    converge(&broker, "backed-up", &mut sql, &[&first, &second]);
    assert_eq!(assert_nothing_repeats(&broker, "backed-up"), written);
    assert!(second.log().contains("restoring the backup") && !second.log().contains("snapshot of"), "{}", second.log());
}

#[test]
fn backups_are_incremental_and_pruned_and_outlive_kills_and_damage() {
    let (server, folder) = (Server::start(Brand::MariaDb), TempDir::new().unwrap());
    let (mut sql, folder) = (teams(&server), folder.path());
    sql.run("CREATE TABLE big (id INT PRIMARY KEY, v MEDIUMBLOB)");
    (0..6).for_each(|id| {
        sql.run(&format!("INSERT INTO big VALUES ({id}, {})", incompressible(&id.to_string(), 200_000)))
    });
    let config = format!("backup = {{ url = '{}', keep = 2 }}", folder.display());
    let relay = Relay::with_config(&server, &config);
    let mut events = relay.catch_up();
    let bytes = || files(folder, "/pieces/").iter().map(|it| it.metadata().unwrap().len()).sum::<u64>();
    relay.ask("backup", &[]).succeeded();
    let full = bytes();

    let mut change = |id: u32| {
        sql.run(&format!("INSERT INTO team (id) VALUES ({id}); INSERT INTO member (id, team) VALUES ({id}, {id})"));
        events.extend(relay.catch_up());
    };
    for (id, point) in (10..).zip(["piece-sent", "before-manifest", "after-manifest"]) {
        change(id);
        let killed = Running::start(relay.command("backup").env("CRASH_POINT", format!("backup-{point}:1"))).wait();
        assert_eq!(killed.code, None, "{}", killed.stderr);
    }
    assert_eq!(files(folder, "manifest-").len(), 2);
    flip_a_bit(&files(folder, "/pieces/").into_iter().max_by_key(|it| it.metadata().unwrap().len()).unwrap());
    assert!(relay.ask("backup", &[]).succeeded().stderr.contains("the last backup is damaged"));
    change(20);
    relay.ask("backup", &[]).succeeded();
    assert!(files(folder, "manifest-").len() == 2 && bytes() < full + full / 4, "{full} have become {}", bytes());

    // Only the newest has this piece, so the one before is restored, and its standard output repeats the last change.
    flip_a_bit(files(folder, "/pieces/").last().unwrap());
    sql.run("DELETE FROM team WHERE id = 10");
    let restored = Relay::with_config(&server, &config);
    Running::start(restored.command("run").env("CRASH_POINT", "restore-moved:1")).wait();
    let finished = restored.try_catch_up().succeeded();
    assert!(finished.stderr.contains("fails its checksum"), "{}", finished.stderr);
    assert_eq!(summary(&finished.events()), ["c team 20", "c member 20", "d member 10", "d team 10"]);
    events.extend(finished.events());
    assert_mirrors(&events, &mut sql, &["team", "member"]);

    files(folder, "manifest-").iter().for_each(|path| flip_a_bit(path));
    Relay::with_config(&server, &config).try_catch_up().stopped_with(Kind::Damage, &["every backup", "damaged"]);
}

#[test]
fn a_place_that_cannot_hold_backups_is_refused() {
    let server = Server::start(Brand::MariaDb);
    let relay = Relay::new(&server);
    relay.catch_up();
    let inside = relay.data_dir().join("backups").display().to_string();
    for (url, mention) in
        [("ftp://host/path", "ftp"), ("s3://me:hunter2@bucket", "credentials"), (&inside, "data directory")]
    {
        assert!(!relay.ask("backup", &[url]).stopped_with(Kind::Config, &[mention]).stderr.contains("hunter2"));
    }
    relay.ask("backup", &[]).stopped_with(Kind::Config, &["backup.url"]);
}
