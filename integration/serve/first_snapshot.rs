//! Replication clients never get a stretch of the log in which a cascade is missing.

use super::load::{add_team, create_tables};
use super::stage::Stage;
use super::wire::{NON_BLOCKING, Wire, assert_refused};
use crate::harness::{Brand, Relay, Server, free_port, wait_until};
use crate::relay::fixtures::SLOW_SNAPSHOT;

#[test]
fn a_client_from_before_a_missed_cascade_is_refused() {
    let source = Server::start(Brand::MariaDb);
    let mut sql = source.fresh_app();
    create_tables(&mut sql);
    (0..20).for_each(|_| add_team(&mut sql));
    let relay = Relay::with_config(&source, SLOW_SNAPSHOT);
    let mut stage = Stage { running: None, relay, source, port: free_port(), metrics_port: free_port() };
    let (before, mut running) = (stage.gtids(), stage.launch());
    let is_reading = || stage.relay.status()["snapshot"]["rows_done"].as_u64() > Some(0);
    wait_until("some rows", || stage.relay.data_dir().join("control.sock").exists() && is_reading());
    sql.run("DELETE FROM team WHERE id = 40");
    assert!(!running.stderr().contains("serving clients"));
    running.wait_for_log("serving clients");
    stage.running = Some(running);

    let after = stage.gtids();
    sql.run("DELETE FROM team WHERE id = 39");
    for _ in ["as it is", "after a restart"] {
        stage.position();
        assert_refused(Wire::reader(stage.port).request_after(&before, NON_BLOCKING).events(), 1236, "purged");
        assert_refused(Wire::reader(stage.port).dump("fkrelay-bin.000001", 4), 1236, "purged");
        let events = Wire::reader(stage.port).request_after(&after, NON_BLOCKING).events().unwrap();
        let from_start = Wire::reader(stage.port).dump("", 4).unwrap();
        let rows = [events, from_start].map(|events| events.iter().filter(|sent| sent.is_rows()).count());
        assert!(rows[0] >= 5 && rows[0] == rows[1], "{rows:?}");
        stage.restart_with(SLOW_SNAPSHOT);
    }
}
