//! MariaDB's RENAME, held up after the point of no return. Writers must wait for it, and not be refused.

use std::time::Duration;

use super::club::{Club, Kind};
use super::writers::{Expect, Writers};
use crate::harness::{Brand, Running, Server, edited_url, find, wait_until};

/// A transaction reads a table while the cut-over has it locked, runs `next`, and stays open.
fn a_reader_waits_for_the_rename(brand: Brand, next: &str) {
    let server = Server::start(brand);
    let club = Club::new(&server, Kind::Widen("team"));
    let writers = Writers::start(&server, Expect::SameOutcome);
    let (mut reader, mut sql) = (server.sql(), server.sql());
    let mut migration = Running::start(club.relay.holding(&mut club.command(&["--execute"]), "migrate-committed"));
    migration.wait_for_log("holding at");
    std::thread::scope(|scope| {
        // The RENAME is waiting for `player`, and has not asked for `shirt` yet.
        scope.spawn(|| reader.run(&format!("BEGIN; SELECT COUNT(*) FROM app.shirt; {next}")));
        let queued = "SELECT 1 FROM information_schema.processlist \
                      WHERE info LIKE 'SELECT COUNT(*) FROM app.shirt%' AND state LIKE 'Waiting for%'";
        wait_until("the reader to queue", || !sql.rows(queued).is_empty());
        club.relay.release();
    });
    writers.advance(50);
    migration.wait_for_log("the cut-over held the lock");
    reader.run("COMMIT");
    migration.wait().succeeded();
    writers.finish();
    club.assert_changed(&server);
}

#[test]
fn a_reader_that_stays_does_not_get_in_before_the_rename() {
    a_reader_waits_for_the_rename(Brand::MariaDb, "DO 0");
}

#[test]
fn a_reader_that_goes_on_to_write_does_not_get_in_before_the_rename() {
    for brand in [Brand::MariaDb, Brand::MariaDb11] {
        // No writer uses that row.
        a_reader_waits_for_the_rename(brand, "UPDATE app.team SET hits = hits WHERE id = 5001");
    }
}

/// The RENAME waits for long here, so InnoDB's purge often comes to wait behind it.
#[test]
fn the_lock_is_kept_until_late_gates_have_queued() {
    let server = Server::start(Brand::MariaDb);
    let mut club = Club::new(&server, Kind::Widen("team"));
    club.relay.source = edited_url(&server, |packet, is_reply| {
        if !is_reply && find(packet, "WITH READ LOCK").is_some() && find(packet, "~fkrelay").is_none() {
            std::thread::sleep(Duration::from_millis(1500));
        }
        true
    });
    let writers = Writers::start(&server, Expect::SameOutcome);
    club.migrate(&["--execute"]).succeeded();
    writers.advance(50);
    assert!(writers.finish() > Duration::from_secs(1), "the gates were not late");
    club.assert_changed(&server);
}
