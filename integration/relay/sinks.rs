//! Runs with different sinks on one data directory.

use super::fixtures::{summary, teams};
use crate::harness::{Brand, Relay, Server, assert_replays, free_port};

/// Follows the source up to its present with a Kafka sink whose broker is away.
pub fn run_without_stdout(relay: &Relay, server: &Server) {
    let end = server.sql().0.binlog_status().unwrap().position.to_string();
    let mut running = relay.start(&["--kafka", &format!("127.0.0.1:{}", free_port())]);
    running.wait_until_following();
    running.wait_until("the source's present", |_| {
        let status = relay.status();
        status["source"]["position"] == end && status["process"]["tables_awaiting_reread"] == 0
    });
    running.terminate().succeeded();
}

#[test]
fn one_sink_gets_no_second_snapshot_for_a_run_with_another() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    let mut events = relay.catch_up();

    // The other sink is new, and then publishes less.
    for config in ["", "output.exclude_tables = ['app.member', 'app.pin.*']"] {
        relay.set_config(config);
        sql.run(&format!("CREATE TABLE pin{0} (id INT); INSERT INTO pin{0} VALUES (1)", config.len()));
        sql.run("DELETE FROM team LIMIT 1");
        run_without_stdout(&relay, &server);
    }
    relay.set_config("");
    let later = relay.catch_up();
    assert!(summary(&later).iter().all(|change| !change.starts_with('r')), "{:?}", summary(&later));
    events.extend(later);
    assert_replays(&events, &mut sql);
}
