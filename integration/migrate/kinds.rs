//! Each kind of migration, under writers that must not notice it.

use super::club::{Club, Kind};
use super::writers::{Expect, Writers};
use crate::harness::{Brand, Server, run, scale};

const KINDS: [Kind; 9] = [
    Kind::Alter("clip", "MODIFY note TEXT"),
    Kind::Alter("org", "MODIFY hits BIGINT NOT NULL DEFAULT 0, ADD INDEX (note)"),
    Kind::Alter("team", "MODIFY note TEXT"),
    Kind::Alter("player", "CHANGE note remark TEXT, ADD size INT NOT NULL DEFAULT 5"),
    Kind::Alter("shirt", "MODIFY note TEXT"),
    Kind::Alter("wash", "DROP note, MODIFY hits BIGINT NOT NULL DEFAULT 0"),
    Kind::Alter("topic", "MODIFY note TEXT"),
    Kind::Widen("team"),
    Kind::Widen("topic"),
];

fn each_kind_ends_equal_to_the_control(brand: Brand) {
    let server = Server::start(brand);
    for (round, kind) in (0..).zip(KINDS.iter().cycle()).take(KINDS.len() * scale("MIGRATE_ROUNDS", 1) as usize) {
        let club = Club::new(&server, *kind);
        let running = (round % 2 == 1).then(|| club.start_relay());
        let writers = Writers::start(&server, Expect::SameOutcome);
        let migration = club.start_postponed(club.command(&[]));
        writers.advance(200);
        club.go_on();
        let finished = migration.wait().succeeded();
        writers.advance(200);
        println!("{brand:?}, {kind:?}: the longest write took {:.0?}", writers.finish());
        assert_eq!(finished.stderr.contains("reading the log of"), running.is_some(), "{}", finished.stderr);
        assert!(!finished.stderr.contains("differed"), "{}", finished.stderr);
        club.assert_changed(&server);
        if let Some(running) = running {
            run(&mut club.relay.command("verify"));
            running.terminate().succeeded();
        }
    }
}

#[test]
fn on_mariadb() {
    each_kind_ends_equal_to_the_control(Brand::MariaDb);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_on_mariadb_11() {
    each_kind_ends_equal_to_the_control(Brand::MariaDb11);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_on_mariadb_11_8() {
    each_kind_ends_equal_to_the_control(Brand::MariaDb118);
}

#[test]
fn on_mysql() {
    each_kind_ends_equal_to_the_control(Brand::MySql);
}
