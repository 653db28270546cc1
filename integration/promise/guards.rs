//! Where healing would do harm, and fkrelay stops or refuses.

use std::fs;
use std::process::Command;

use fkrelay::internals::base::Kind;

use super::world::create_tables;
use crate::harness::{Brand, PlainConsumer, Relay, Server, Tables, is_row_change, run};
use crate::relay::fixtures::purge;

/// A relay that has published the tables of a new server.
fn published(brand: Brand) -> (Server, Relay, Vec<serde_json::Value>) {
    let server = Server::start(brand);
    server.fresh_app().run(&create_tables());
    let relay = Relay::new(&server);
    let events = relay.catch_up();
    // A binlog is told from one with the same transactions by the second in which it was begun.
    std::thread::sleep(std::time::Duration::from_secs(1));
    (server, relay, events)
}

#[track_caller]
fn assert_stops(relay: &Relay, kind: Kind, mentions: &[&str]) {
    assert!(!relay.try_catch_up().stopped_with(kind, mentions).events().iter().any(is_row_change));
}

#[test]
fn another_server_is_refused_even_with_the_same_tables() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let (_server, mut relay, _) = published(brand);
        // The first has the source's id, and so on MariaDB its GTIDs too.
        for flags in [&[][..], &["--server-id=5"]] {
            let other = Server::start_with(brand, flags);
            relay.source = other.url();
            assert_stops(&relay, Kind::WrongSource, &[]);
            other.fresh_app().run(&format!("{}; DELETE FROM team WHERE id > 15; FLUSH LOGS", create_tables()));
            assert_stops(&relay, Kind::WrongSource, &[]);
        }
    }
}

#[test]
fn a_half_restored_source_empties_no_consumer_and_heals_once_it_is_whole() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let (server, relay, mut events) = published(brand);
        let mut sql = server.sql();

        sql.run(&brand.reworded("DROP DATABASE app; RESET MASTER"));
        assert_stops(&relay, Kind::Diverged, &["lacks most of the published rows"]);

        sql.run(&format!("CREATE DATABASE app; USE app; {}; RENAME TABLE sale TO loading", create_tables()));
        sql.run("CREATE TABLE sale LIKE loading; INSERT INTO sale SELECT * FROM loading WHERE id < 30");
        assert_stops(&relay, Kind::Diverged, &["`app`.`sale`", "still being restored"]);

        sql.run("INSERT INTO sale SELECT * FROM loading WHERE id BETWEEN 30 AND 190; DROP TABLE loading");
        let healed = relay.catch_up();
        assert_eq!(healed.iter().filter(|event| is_row_change(event)).count(), 10);
        events.extend(healed);
        assert_equal(&events, &server);
    }
}

#[test]
fn a_person_can_accept_a_source_that_has_lost_its_rows() {
    let (server, relay, mut events) = published(Brand::MariaDb);
    server.sql().run("USE app; DELETE FROM team; DELETE FROM badge; DELETE FROM note; DELETE FROM sale");
    purge(&mut server.sql());
    assert_stops(&relay, Kind::Purged, &["fkrelay verify --repair"]);
    relay.ask("verify", &["--repair"]).succeeded();
    events.extend(relay.catch_up());
    assert_equal(&events, &server);
}

#[test]
fn a_lost_shadow_does_not_make_another_server_the_source() {
    let (server, mut relay, _) = published(Brand::MariaDb);
    relay.set_config("log.file_size = '1KiB'\nlog.retain_size = '1KiB'");
    for _ in 0..3 {
        server.sql().run("UPDATE app.note SET v = v + 1");
        relay.catch_up();
    }
    assert!(!relay.data_dir().join("log/fkrelay-bin.000001").exists());
    fs::remove_dir_all(relay.data_dir().join("shadow")).unwrap();
    let (other, copy) = (Server::start_with(Brand::MariaDb, &["--server-id=5"]), Relay::new(&server));
    run(Command::new("cp").arg("-a").args([relay.data_dir(), copy.data_dir()]));
    relay.source = other.url();
    assert_stops(&relay, Kind::WrongSource, &[]);

    server.sql().run("DELETE FROM app.team WHERE id = 1");
    assert_eq!(copy.catch_up().iter().filter(|event| is_row_change(event)).count(), 21);
}

#[track_caller]
fn assert_equal(events: &[serde_json::Value], server: &Server) {
    let mut consumer = PlainConsumer::default();
    events.iter().filter(|event| is_row_change(event)).for_each(|event| consumer.apply_by(event, &["id"]));
    consumer.require_equal(&Tables::read(&mut server.sql())).unwrap();
}
