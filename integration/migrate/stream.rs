//! What consumers and replicas see of a migration.

use serde_json::Value;

use super::club::{Club, Kind, assert_same, describe};
use super::writers::{Expect, Writers};
use crate::harness::{Brand, Server, assert_replays, run, wait_until};
use crate::serve::replica::{Mode, Replica};
use crate::serve::stage::Stage;

/// No table is kept that no key calls for.
const NO_SPARE_ROOM: &str = "[shadow]\nsmall_table_size = \"0\"\n";

fn is_one_change_and_replicas_end_equal(brand: Brand) {
    let stage = Stage::new(brand, NO_SPARE_ROOM);
    let (server, behind_fkrelay) = (&stage.source, Replica::start(brand));
    behind_fkrelay.follow(&stage, Mode::Gtid, true);
    let direct = Server::start_with(brand, &["--server-id=3"]);
    direct.replicate(server);
    let club = Club::new(server, Kind::Widen("team"));
    club.relay.set_config(&format!("{NO_SPARE_ROOM}[output]\nschema_changes = true\n"));
    let snapshot = club.relay.catch_up();
    let mut running = club.relay.start(&["--log-level=debug"]);
    running.wait_until_following();

    let writers = Writers::start(server, Expect::SameOutcome);
    let replicas = [direct.port, behind_fkrelay.0.port].map(|port| format!("--replica=127.0.0.1:{port}"));
    club.migrate(&["--execute", "--max-lag=10m", &replicas[0], &replicas[1]]).succeeded();
    writers.advance(300);
    writers.finish();
    club.assert_changed(server);
    // No table was read again, and no cascade had to wait for a copy to be sorted.
    let said = running.stderr();
    assert!(!["WARN", "snapshot of", "sorting the rows"].iter().any(|sign| said.contains(sign)), "{said}");
    run(&mut club.relay.command("verify"));
    let finished = running.terminate().succeeded();
    let events = [finished.events(), club.relay.catch_up()].concat();

    assert_eq!(events.iter().find(|event| event.to_string().contains("~fkrelay") || event["op"] == "r"), None);
    let changes: Vec<&Value> = events.iter().filter(|event| event.get("tableChanges").is_some()).collect();
    assert_eq!(changes.len(), 4, "{changes:#?}");
    for change in changes {
        let (table, ddl) = (&change["tableChanges"][0], change["ddl"].as_str().unwrap());
        let name = table["id"].as_str().unwrap().replace('"', "`");
        assert!(table["type"] == "ALTER" && ddl.starts_with(&format!("ALTER TABLE {name} MODIFY ")), "{change}");
        assert!(table["table"]["columns"].as_array().unwrap().iter().any(|column| column["typeName"] == "BIGINT"));
    }
    assert_replays(&[snapshot, events].concat(), &mut server.sql());

    direct.catch_up_with(server);
    behind_fkrelay.catch_up(&stage);
    for replica in [&direct, &behind_fkrelay.0] {
        assert_same(&describe(&mut replica.sql(), "app"), &describe(&mut server.sql(), "app"), replica.port);
    }
}

#[test]
fn on_mariadb() {
    is_one_change_and_replicas_end_equal(Brand::MariaDb);
}

#[test]
fn on_mysql() {
    is_one_change_and_replicas_end_equal(Brand::MySql);
}

#[test]
fn a_migration_outlives_a_restart_of_its_fkrelay_and_the_loss_of_its_log() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, Kind::Alter("player", "MODIFY note TEXT"));
    let (running, writers) = (club.start_relay(), Writers::start(&server, Expect::SameOutcome));
    let mut migration = club.start_postponed(club.command(&[]));
    running.kill();
    migration.wait_for_log("trying again");
    writers.advance(100);
    let running = club.start_relay();
    wait_until("a second comparison", || migration.stderr().matches("postponing").count() == 2);
    assert!(!migration.stderr().contains("lacks some changes"));

    // The next run finds no fkrelay, and its own knows nothing of the writes meanwhile.
    migration.kill();
    running.kill();
    writers.advance(300);
    assert!(club.migrate(&["--execute"]).succeeded().stderr.contains("lacks some changes"));
    writers.finish();
    club.assert_changed(&server);
}

#[test]
fn a_relay_can_begin_in_a_directory_that_only_migrate_has_used() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, Kind::Alter("clip", "MODIFY note TEXT"));
    club.migrate(&["--execute"]).succeeded();
    let events = club.relay.catch_up();
    club.assert_changed(&server);
    assert_replays(&events, &mut server.sql());
}
