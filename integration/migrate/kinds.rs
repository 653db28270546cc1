//! Each kind of migration, under writers that must not notice it.

use super::club::{Club, KeyChange, Kind};
use super::writers::Writers;
use crate::harness::{Brand, PlainConsumer, Server, Tables, is_heavy, run, scale};

static KINDS: [Kind; 9] = [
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

/// The keys of `shirt` and `wash` leave no orphan for this one.
const DIRECT: &str = "ADD CONSTRAINT direct FOREIGN KEY (team) REFERENCES {near}.team (id)";
const OWED_BY: &str = "ADD CONSTRAINT owed_by FOREIGN KEY (player) REFERENCES player (id)";

pub static KEY_KINDS: [Kind; 7] = [
    Kind::Keys(&KeyChange { table: "wash", clauses: DIRECT, tightening: None }),
    Kind::Keys(&KeyChange {
        table: "wash",
        clauses: "MODIFY note TEXT, ADD CONSTRAINT direct FOREIGN KEY (team) REFERENCES {near}.team (id)",
        tightening: None,
    }),
    Kind::Keys(&KeyChange {
        table: "fine",
        clauses: "DROP FOREIGN KEY owed_by, ADD CONSTRAINT owed_by FOREIGN KEY (player) REFERENCES player (id) ON DELETE SET NULL",
        tightening: Some(
            "DROP FOREIGN KEY owed_by, ADD CONSTRAINT owed_by FOREIGN KEY (player) REFERENCES player (id)",
        ),
    }),
    // Cascades pass through this table, before and after.
    Kind::Keys(&KeyChange {
        table: "goal",
        clauses: "MODIFY note TEXT, DROP FOREIGN KEY `by player`, \
                  ADD CONSTRAINT `by player` FOREIGN KEY (player) REFERENCES player (id) ON DELETE CASCADE",
        tightening: None,
    }),
    Kind::Keys(&KeyChange {
        table: "topic",
        clauses: "DROP FOREIGN KEY under, ADD CONSTRAINT under FOREIGN KEY (topic) REFERENCES topic (id)",
        tightening: None,
    }),
    Kind::Keys(&KeyChange { table: "fine", clauses: "DROP FOREIGN KEY owed_by", tightening: Some(OWED_BY) }),
    Kind::Keys(&KeyChange {
        table: "fine",
        clauses: "MODIFY hits BIGINT NOT NULL DEFAULT 0, DROP FOREIGN KEY owed_by",
        tightening: Some(
            "MODIFY hits INT NOT NULL DEFAULT 0, ADD CONSTRAINT owed_by FOREIGN KEY (player) REFERENCES player (id)",
        ),
    }),
];

pub fn reverts() -> Vec<Kind> {
    KINDS.iter().chain(&KEY_KINDS).map(Kind::Revert).collect()
}

/// Below the heavy level it takes one kind in `stride`, and on MySQL others than on MariaDB.
fn each_kind_ends_equal_to_the_control(brand: Brand, kinds: &[Kind], stride: usize) {
    let server = Server::start(brand);
    let (first, stride) = if is_heavy() { (0, 1) } else { (usize::from(brand.is_mariadb()), stride) };
    let kinds = Vec::from_iter(kinds.iter().copied().skip(first).step_by(stride));
    // Every other one has a running fkrelay, and the second round swaps them.
    let rounds = (0..scale("MIGRATE_ROUNDS", 1)).flat_map(|round| (round..).zip(&kinds));
    for (number, kind) in rounds {
        let club = Club::new(&server, *kind);
        let running = (number % 2 == 1).then(|| club.start_relay());
        club.make_first_change(&server);
        let writers = Writers::start(&server, club.expectation());
        let migration = club.start_postponed(club.command(&[]));
        writers.advance(200);
        club.go_on();
        let finished = migration.wait().succeeded();
        writers.advance(200);
        println!("{brand:?}, {kind:?}: the longest write took {:.0?}", writers.finish());
        let needs_own_relay = ["Keys to add, if", "Only keys"].iter().any(|it| finished.stdout.contains(it));
        let is_shared = running.is_some() && !needs_own_relay;
        assert_eq!(finished.stderr.contains("reading the log of"), is_shared, "{}", finished.stderr);
        if matches!(kind, Kind::Revert(_)) {
            assert!(!finished.stderr.contains("copying about"), "{}", finished.stderr);
            assert!(!(is_shared && finished.stderr.contains("lacks some changes")), "{kind:?}: {}", finished.stderr);
        }
        assert!(!finished.stderr.contains("differed"), "{}", finished.stderr);
        club.assert_changed(&server);
        if let Some(mut running) = running {
            let tables = Tables::read(&mut server.sql());
            running.wait_until("a plain consumer to be equal", |running| {
                let mut consumer = PlainConsumer::default();
                consumer.note_keys(&mut server.sql());
                running.events().iter().for_each(|event| consumer.apply(event));
                consumer.require_equal(&tables).is_ok()
            });
            run(&mut club.relay.command("verify"));
            let stopped = running.terminate().succeeded();
            assert!(!stopped.stderr.contains("WARN"), "{kind:?}: {}", stopped.stderr);
        }
    }
}

#[test]
fn on_mariadb() {
    each_kind_ends_equal_to_the_control(Brand::MariaDb, &KINDS, 2);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_on_mariadb_11() {
    each_kind_ends_equal_to_the_control(Brand::MariaDb11, &KINDS, 1);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_on_mariadb_11_8() {
    each_kind_ends_equal_to_the_control(Brand::MariaDb118, &KINDS, 1);
}

#[test]
fn on_mysql() {
    each_kind_ends_equal_to_the_control(Brand::MySql, &KINDS, 4);
}

#[test]
fn keys_on_mariadb() {
    each_kind_ends_equal_to_the_control(Brand::MariaDb, &KEY_KINDS, 2);
}

#[test]
fn keys_on_mysql_8_4() {
    each_kind_ends_equal_to_the_control(Brand::MySql84, &KEY_KINDS, 4);
}

#[test]
fn reverts_on_mariadb() {
    each_kind_ends_equal_to_the_control(Brand::MariaDb, &reverts(), 4);
}

#[test]
fn reverts_on_mysql_8_4() {
    each_kind_ends_equal_to_the_control(Brand::MySql84, &reverts(), 11);
}
