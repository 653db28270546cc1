//! The plan, and all that ends a migration before it has changed anything.

use fkrelay::internals::base::Kind as ErrorKind;

use super::club::{Club, Kind, assert_same, describe};
use crate::harness::{Brand, Relay, Running, Server, free_port, run, wait_until};

const REFUSED: &[(&str, &str, &str)] = &[
    ("app.nothing", "--alter=FORCE", "has no table"),
    ("app.team", "--alter=MODIFY nothing INT", "cannot be made"),
    ("app.team", "--alter=ADD x VARCHAR(99999) NOT NULL DEFAULT 'x', ADD INDEX (x, x)", "server refuses"),
    ("app.team", "--alter=FORCE; DROP TABLE app.clip", "semicolon"),
    ("app.team", "--alter=RENAME TO squad", "renames the table"),
    ("app.team", "--alter=ENGINE = MyISAM", "out of InnoDB"),
    ("app.team", "--alter=DROP FOREIGN KEY nothing, ADD x INT", "has no foreign key"),
    ("app.tally", "--alter=ADD FOREIGN KEY (note) REFERENCES team (id)", "server refuses the key"),
    ("app.tally", "--alter=ADD FOREIGN KEY (hits) REFERENCES team (id) ON DELETE SET NULL", "server refuses the key"),
    ("app.tally", "--alter=ADD FOREIGN KEY (hits) REFERENCES team (hits)", "server refuses the key"),
    ("app.tally", "--alter=ADD FOREIGN KEY (hits) REFERENCES nothing (id)", "has no table"),
    ("app.tally", "--alter=ADD CONSTRAINT of_org FOREIGN KEY (id) REFERENCES team (id)", "is that of a key of"),
    ("app.player", "--alter=MODIFY team BIGINT", "--widen"),
    ("app.team", "--revert", "no migration to revert"),
    ("app.team", "--alter=DROP INDEX of_org", "no index"),
    ("app.topic", "--alter=MODIFY player INT NOT NULL", "to NULL"),
    ("app.player", "--alter=DROP hits, CHANGE id number INT, FORCE", "trigger"),
    ("app.goal", "--alter=PARTITION BY HASH (id)", "partitions"),
    ("app.heap", "--alter=MODIFY a BIGINT", "no usable key"),
    ("app.tally", "--alter=DROP PRIMARY KEY", "no usable key"),
    ("app.flat", "--alter=FORCE", "not an InnoDB table"),
    ("app.player", "--widen=team=BIGINT", "widen that column of app.team"),
    ("app.team", "--widen=id", "not a column and a type"),
    ("app.team", "--widen=id=BIGINT, DROP note", "not a column and a type"),
    ("app.team", "--widen=nothing=BIGINT", "has no column"),
];

fn refuses_before_it_starts(brand: Brand) {
    let server = Server::start(brand);
    let club = Club::new(&server, Kind::Widen("team"));
    server
        .sql()
        .run("CREATE TABLE app.heap (a INT, b INT); CREATE TABLE app.flat (a INT PRIMARY KEY, b INT) ENGINE = MyISAM");
    let before = describe(&mut server.sql(), "app");
    for (table, change, cause) in REFUSED {
        let refused = Running::start(club.relay.command("migrate").args([table, change, "--execute"])).wait();
        assert!(refused.code != Some(0) && refused.stderr.contains(cause), "{change}: {}", refused.stderr);
        assert!(refused.stderr.contains("remedy: "), "{change}: {}", refused.stderr);
    }
    let fresh = Relay::new(&server);
    let plan = run(fresh.command("migrate").args(club.kind.arguments()));
    for line in [
        "app.team, about ",
        "app_far.wash, about ",
        "of_org: app.team -> app_far.org ON DELETE CASCADE",
        "  joins\n",
        "  app.goal\n",
    ] {
        assert!(plan.contains(line), "{plan}");
    }
    assert!(!fresh.data_dir().exists());
    assert_same(&describe(&mut server.sql(), "app"), &before, brand);

    server.sql().run("SET GLOBAL read_only = ON");
    club.migrate(&["--execute"]).stopped_with(ErrorKind::Source, &["read-only"]);
}

#[test]
fn on_mariadb() {
    refuses_before_it_starts(Brand::MariaDb);
}

#[test]
fn on_mysql() {
    refuses_before_it_starts(Brand::MySql);
}

#[test]
fn the_grants_that_the_plan_asks_for_are_enough() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut club = Club::new(&server, Kind::Widen("team"));
        server.sql().run("CREATE USER dba@'127.0.0.1'; GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO dba@'127.0.0.1'");
        club.relay.source = club.relay.source.replace("root", "dba");
        // An account sees the triggers, and so what they need, only once it has TRIGGER.
        for _ in 0..2 {
            let plan = club.migrate(&[]);
            assert!(plan.stdout.contains("Tables to copy") && plan.stdout.contains("Keys to move"), "{plan:?}");
            plan.stdout.lines().filter(|line| line.starts_with("  GRANT ")).for_each(|grant| server.sql().run(grant));
        }
        if brand == Brand::MySql {
            // The triggers are root's.
            club.migrate(&["--execute"]).stopped_with(ErrorKind::Source, &["SYSTEM_USER if that account has it"]);
            server.sql().run("GRANT SYSTEM_USER ON *.* TO dba@'127.0.0.1'");
        } else {
            // The change reaches into another database, so the replicas must be known.
            club.migrate(&["--execute"]).stopped_with(ErrorKind::Source, &["GRANT REPLICATION MASTER ADMIN"]);
            server.sql().run("GRANT REPLICATION MASTER ADMIN ON *.* TO dba@'127.0.0.1'");
        }
        club.migrate(&["--execute"]).succeeded();
        club.assert_changed(&server);
    }
}

#[test]
fn a_galera_node_and_an_old_server_are_refused() {
    let galera = [
        "--wsrep-on=ON",
        "--wsrep-provider=/usr/lib/galera/libgalera_smm.so",
        "--wsrep-cluster-address=gcomm://",
        "--wsrep-node-address=127.0.0.1",
        "--innodb-autoinc-lock-mode=2",
        &format!("--wsrep-provider-options=gmcast.listen_addr=tcp://127.0.0.1:{};gcache.size=4M", free_port()),
    ];
    for (flags, cause) in [(&galera[..], "Galera node"), (&["--version=10.5.9-MariaDB"], "too old")] {
        let server = Server::start_with(Brand::MariaDb, flags);
        wait_until("the node", || server.sql().0.execute("CREATE DATABASE app").is_ok());
        server.sql().run("CREATE TABLE app.t (id INT PRIMARY KEY)");
        let refused = Running::start(Relay::new(&server).command("migrate").args(["app.t", "--alter=FORCE"])).wait();
        refused.stopped_with(ErrorKind::Source, &[cause]);
    }
}

#[test]
fn an_instant_change_is_left_to_the_server() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let club = Club::new(&server, Kind::Alter("team", "ADD colour VARCHAR(9) DEFAULT 'red'"));
        assert!(club.migrate(&[]).succeeded().stdout.contains("instantly"));
        let finished = club.migrate(&["--execute"]).succeeded();
        assert!(finished.stdout.contains("Changed app.team instantly") && !finished.stderr.contains("copying"));
        club.assert_changed(&server);
    }
}

#[test]
fn one_migration_of_a_table_at_a_time() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, Kind::Alter("goal", "MODIFY note TEXT"));
    let migration = club.start_postponed(club.command(&[]));
    club.migrate(&["--execute"]).stopped_with(ErrorKind::DataDir, &["is running"]);
    assert_eq!(migration.terminate().code, Some(130));
    let other = |relay: &Relay| {
        Running::start(relay.command("migrate").args(["app.goal", "--alter=FORCE", "--execute"])).wait()
    };
    other(&club.relay).stopped_with(ErrorKind::Config, &["another change comes first", "MODIFY note TEXT"]);
    other(&Relay::new(&server)).stopped_with(ErrorKind::Config, &["another change comes first"]);
    club.migrate(&["--drop-old"]).stopped_with(ErrorKind::Config, &["no old table yet"]);

    club.migrate(&["--execute"]).succeeded();
    assert!(club.migrate(&["--execute"]).succeeded().stdout.contains("has been made"));
    let plan = run(club.relay.command("migrate").args(["app.goal", "--alter=FORCE", "--drop-old"]));
    assert!(plan.contains("Tables to copy"), "{plan}");
    assert!(other(&club.relay).succeeded().stdout.contains("old_goal`, app.`~fkrelay_old2_goal`"));
    club.assert_changed(&server);
}

#[test]
fn an_aborted_change_can_be_made_while_an_earlier_old_table_is_kept() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, Kind::Alter("goal", "MODIFY note TEXT"));
    run(club.relay.command("migrate").args(["app.goal", "--alter=FORCE", "--execute"]));
    club.start_postponed(club.command(&[])).kill();
    club.migrate(&["--abort"]).succeeded();
    let finished = club.migrate(&["--execute"]).succeeded();
    assert!(finished.stdout.contains("Changed app.goal"), "{}", finished.stdout);
    club.assert_changed(&server);
}

#[test]
fn other_ddl_is_taken_in_or_ends_the_migration() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, Kind::Alter("goal", "MODIFY note TEXT"));
    let migration = club.start_postponed(club.command(&[]));
    server.sql().run("ALTER TABLE app.goal ADD INDEX late (note)");
    migration.wait().stopped_with(ErrorKind::Drift, &["has been altered", "--abort"]);
    club.migrate(&["--abort"]).succeeded();
    server.sql().run("ALTER TABLE app.goal DROP INDEX late");

    let migration = club.start_postponed(club.command(&[]));
    for schema in ["app", "control"] {
        server.sql().run(&format!(
            "USE {schema}; CREATE TABLE cheer (id INT PRIMARY KEY, goal INT, CONSTRAINT new FOREIGN KEY (goal) REFERENCES goal (id));
             CREATE TRIGGER late AFTER DELETE ON goal FOR EACH ROW DO 0;
             CREATE TABLE league (id INT PRIMARY KEY, hits INT); INSERT INTO league VALUES (1, 0);
             ALTER TABLE player ADD league INT, ADD CONSTRAINT in_league FOREIGN KEY (league) REFERENCES league (id) ON DELETE CASCADE;
             UPDATE player SET league = 1 WHERE id = 1001; DELETE FROM league;
             ALTER TABLE player DROP FOREIGN KEY in_league"
        ));
    }
    club.go_on();
    migration.wait().succeeded();
    club.assert_changed(&server);
}
