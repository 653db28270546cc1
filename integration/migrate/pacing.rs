//! What holds a migration up, and that writers are not held up with it.

use super::club::{Club, Kind};
use super::writers::{Expect, Writers};
use crate::harness::{Brand, Running, Server};

const KIND: Kind = Kind::Alter("team", "MODIFY note TEXT");

#[test]
fn writers_go_on_while_a_long_transaction_keeps_the_lock_away() {
    for (brand, flags) in [(Brand::MariaDb, &[][..]), (Brand::MySql, &["--performance-schema=ON"])] {
        let server = Server::start_with(brand, flags);
        let club = Club::new(&server, KIND);
        let (writers, mut long) = (Writers::start(&server, Expect::SameOutcome), server.sql());
        let mut migration = club.start_postponed(club.command(&[]));
        long.run("BEGIN; SELECT * FROM app.team LIMIT 1");
        club.go_on();
        migration.wait_for_log(&format!("the lock was not granted in time: the session {} of root@", long.0.id()));
        writers.advance(1000);
        assert!(!migration.has_ended());
        long.run("COMMIT");
        migration.wait().succeeded();
        println!("{brand:?}: the longest write took {:.0?}", writers.finish());
        club.assert_changed(&server);
    }
}

#[test]
fn a_prepared_transaction_without_a_client_is_waited_for() {
    let server = Server::start(Brand::MariaDb);
    let club = Club::new(&server, Kind::Alter("tally", "MODIFY note TEXT"));
    let mut migration = club.start_postponed(club.command(&[]));
    let update = |schema| format!("UPDATE {schema}.tally SET hits = 99 WHERE id = 1");
    server.sql().run(&format!("XA START 'x'; {}; {}; XA END 'x'; XA PREPARE 'x'", update("app"), update("control")));
    club.go_on();
    migration.wait_for_log("an XA transaction is prepared");
    server.sql().run("XA COMMIT 'x'");
    migration.wait().succeeded();
    club.assert_changed(&server);
}

#[test]
fn it_pauses_for_a_busy_source_and_for_a_replica() {
    let (server, replica) = (Server::start(Brand::MariaDb), Server::start_with(Brand::MariaDb, &["--server-id=2"]));
    let club = Club::new(&server, KIND);
    let copied = || server.sql().value("SELECT COUNT(*) FROM app.`~fkrelay_new_team`");
    let mut holder = server.sql();
    holder.run("DO GET_LOCK('busy', 0)");
    let mut migration = std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| server.sql().run("DO GET_LOCK('busy', 600); DO RELEASE_LOCK('busy')"));
        }
        let mut holder = holder;
        let flags = ["--execute", "--max-threads-running=7", "--max-lag=1s", &format!("--replica={}", replica.url())];
        let mut migration = Running::start(&mut club.command(&flags));
        migration.wait_for_log("pausing: Threads_running is above 7");
        holder.run("DO RELEASE_LOCK('busy')");
        migration
    });
    migration.wait_for_log("is not replicating");
    assert_eq!(copied(), "0");
    // Its lag is the age of the binlog's first statement.
    std::thread::sleep(std::time::Duration::from_secs(2));
    replica.sql().run("CHANGE MASTER TO MASTER_DELAY = 3600");
    replica.replicate(&server);
    migration.wait_for_log("--max-lag behind");
    replica.sql().run("STOP SLAVE; CHANGE MASTER TO MASTER_DELAY = 0; START SLAVE");
    migration.wait().succeeded();
    club.assert_changed(&server);
}
