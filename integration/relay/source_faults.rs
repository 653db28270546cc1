//! A source that restarts, falls silent, fails over, or is not the one it was.

use std::process::Command;

use fkrelay::internals::base::Kind;

use super::fixtures::{Writers, purge, teams, wait_for_change};
use crate::harness::{
    Brand, Relay, Running, STOPS, Server, assert_mirrors, assert_replays, freeze, run, thaw, wait_for,
};

fn reconnects(brand: Brand) {
    let mut server = Server::start(brand);
    let mut sql = teams(&server);
    let relay = Relay::with_config(&server, "source.timeout = '2s'");
    let mut running = relay.start(&[]);
    running.wait_until_following();

    let dump = wait_for("the dump", || {
        sql.column("SELECT id FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%'").pop()
    });
    sql.run(&format!("KILL {dump}; DELETE FROM team WHERE id = 1"));
    wait_for_change(&mut running, "d team 1");

    freeze(server.process_id());
    running.wait_for_log("has been silent");
    thaw(server.process_id());
    sql.run("DELETE FROM team WHERE id = 2");
    wait_for_change(&mut running, "d team 2");

    server.shut_down();
    server.start_again();
    let mut sql = server.sql();
    sql.run("DELETE FROM app.team WHERE id = 3");
    wait_for_change(&mut running, "d team 3");
    assert_replays(&running.terminate().succeeded().events(), &mut sql);
}

#[test]
fn mariadb_is_rejoined_after_a_kill_silence_and_a_restart() {
    reconnects(Brand::MariaDb);
}

#[test]
fn mysql_is_rejoined_after_a_kill_silence_and_a_restart() {
    reconnects(Brand::MySql);
}

fn fails_over(brand: Brand) {
    let (mut primary, standby) =
        (Server::start(brand), Server::start_with(brand, &["--server-id=2", "--log-slave-updates"]));
    let mut promoted = standby.sql();
    // Its files and offsets must differ from the primary's.
    promoted.run("FLUSH BINARY LOGS; FLUSH BINARY LOGS");
    standby.replicate(&primary);
    let mut sql = teams(&primary);
    let relay = Relay::with_config(&primary, &format!("source.failover = ['127.0.0.1:{}']", standby.port));
    let mut events = relay.catch_up();

    // A replica that lacks what fkrelay has read cannot continue it, as long as it is not promoted.
    promoted.run("STOP SLAVE; SET GLOBAL read_only = 1");
    sql.run("DELETE FROM team WHERE id = 1");
    events.extend(relay.catch_up());
    let mut behind = crate::harness::fkrelay();
    behind.args(["run", "--until", "caught-up", "--source", &standby.url(), "--data-dir"]).arg(relay.data_dir());
    Running::start(&mut behind).wait().stopped_with(Kind::WrongSource, &["behind"]);
    promoted.run("SET GLOBAL read_only = 0; START SLAVE");

    let writers = Writers::start(&primary, 1, "DO 0");
    let mut running = relay.start(&[]);
    running.wait_until_following();
    writers.wait_for_more_rounds();
    // What is written from here on reaches fkrelay only through the replica.
    freeze(running.id());
    for dump in sql.column("SELECT MAX(id) FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%'") {
        sql.run(&format!("KILL {dump}"));
    }
    writers.wait_for_more_rounds();
    writers.finish();
    promoted.run("STOP SLAVE; START SLAVE");
    standby.catch_up_with(&primary);
    promoted.run("STOP SLAVE; RESET SLAVE ALL");
    primary.shut_down();
    thaw(running.id());

    promoted.run("DELETE FROM app.team WHERE id = 2");
    wait_for_change(&mut running, "d team 2");
    events.extend(running.terminate().succeeded().events());
    promoted.run("DELETE FROM app.team WHERE id = 3");
    events.extend(relay.catch_up());
    assert_replays(&events, &mut promoted);
}

#[test]
fn a_promoted_mariadb_replica_is_followed_by_gtid() {
    fails_over(Brand::MariaDb);
}

#[test]
fn a_promoted_mysql_replica_is_followed_by_gtid() {
    fails_over(Brand::MySql);
}

#[test]
fn another_a_restored_or_a_reset_server_is_refused() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let mut server = Server::start(brand);
        teams(&server);
        server.shut_down();
        let (data, backup) = (server.home().join("data"), server.home().join("backup"));
        run(Command::new("cp").arg("-r").args([&data, &backup]));
        server.start_again();
        server.sql().run("DELETE FROM app.team WHERE id = 1");
        let mut relay = Relay::stopping(&server);
        relay.catch_up();

        let other = Server::start_with(brand, &["--server-id=5"]);
        (0..5).for_each(|_| drop(teams(&other)));
        relay.source = other.url();
        relay.try_catch_up().stopped_with(Kind::WrongSource, &["another server"]);

        relay.source = server.url();
        server.shut_down();
        std::fs::remove_dir_all(&data).unwrap();
        std::fs::rename(&backup, &data).unwrap();
        server.start_again();
        relay.try_catch_up().stopped_with(Kind::WrongSource, &["behind"]);

        // With as many files and transactions as before, and more.
        server.sql().run("RESET MASTER; FLUSH BINARY LOGS");
        (0..5).for_each(|_| drop(teams(&server)));
        relay.try_catch_up().stopped_with(Kind::WrongSource, &["cannot continue"]);
    }
}

#[test]
fn a_purged_position_is_reported_and_a_repair_gets_past_it() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        let relay = Relay::with_config(&server, &format!("{STOPS}shadow.small_table_size = '0'"));
        let mut events = relay.catch_up();
        // A purge that took no transaction with it loses nothing.
        purge(&mut sql);
        sql.run("DELETE FROM team WHERE id = 3");
        events.extend(relay.catch_up());
        assert_replays(&events, &mut sql);

        sql.run("DELETE FROM team WHERE id = 1; UPDATE member SET name = 'new' WHERE id = 3; INSERT INTO member VALUES (8, 2, 'e')");
        purge(&mut sql);
        relay.try_catch_up().stopped_with(Kind::Purged, &["purged", "fkrelay verify --repair"]);
        let report = run(relay.command("verify").arg("--repair"));
        assert!(
            report.contains("`app`.`member`: 1 rows missing from the shadow, 2 gone from the source, 1 changed"),
            "{report}"
        );

        assert!(
            report.contains("not mended: `app`.`team`") && report.contains("new snapshot: `app`.`team`"),
            "{report}"
        );
        events.extend(relay.catch_up());
        sql.run("DELETE FROM team WHERE id = 2");
        events.extend(relay.catch_up());
        assert_mirrors(&events, &mut sql, &["team", "member"]);
    }
}
