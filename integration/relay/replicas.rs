//! A MariaDB replica that does not log what it applies, read by a user who may not ask whether it is one.

use fkrelay::internals::base::Kind;

use super::fixtures::{reader_url, teams, wait_for_change};
use crate::harness::{Brand, Relay, Server};

#[test]
fn a_replica_that_would_show_nothing_is_refused_and_a_promoted_one_is_not() {
    for brand in [Brand::MariaDb, Brand::MariaDb11] {
        let (primary, replica) = (Server::start(brand), Server::start_with(brand, &["--server-id=2"]));
        let mut relay = Relay::new(&replica);
        relay.source = reader_url(&replica);
        replica.replicate(&primary);
        teams(&primary);
        replica.catch_up_with(&primary);
        let mut sql = replica.sql();
        for statement in ["DO 0", "STOP SLAVE"] {
            sql.run(statement);
            assert!(relay.check().stopped_with(Kind::Source, &[]).stdout.contains("FAIL  log_slave_updates"));
            relay.try_catch_up().stopped_with(Kind::Source, &["log_slave_updates"]);
        }

        sql.run("RESET SLAVE ALL; DELETE FROM app.team WHERE id = 1");
        assert!(relay.check().succeeded().stdout.contains("WARN  log_slave_updates"));
        assert!(relay.try_catch_up().succeeded().stderr.contains("log_slave_updates cannot be checked"));
        sql.run("GRANT SLAVE MONITOR ON *.* TO reader@'127.0.0.1'");
        assert!(!relay.check().succeeded().stdout.contains("WARN"));
    }
}

#[test]
fn a_source_that_becomes_such_a_replica_stops_the_stream() {
    let (server, successor) = (Server::start(Brand::MariaDb), Server::start_with(Brand::MariaDb, &["--server-id=2"]));
    let mut sql = teams(&server);
    let mut relay = Relay::with_config(&server, "source.timeout = '2s'");
    relay.source = reader_url(&server);
    let mut running = relay.start(&[]);
    running.wait_until_following();
    sql.run("DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d team 1");
    server.replicate(&successor);
    running.wait().stopped_with(Kind::Source, &["log_slave_updates"]);
}

#[test]
fn a_server_id_that_cannot_be_checked_is_not_passed() {
    let server = Server::start_with(Brand::MariaDb, &["--log-slave-updates"]);
    let mut relay = Relay::with_config(&server, "source.server_id = 77");
    assert!(relay.check().succeeded().stdout.contains("ok    source.server_id"));
    relay.source = reader_url(&server);
    let report = relay.check().succeeded().stdout;
    assert!(report.contains("WARN  source.server_id") && !report.contains("ok    source.server_id"), "{report}");
}
