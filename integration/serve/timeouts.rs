//! Neither a client nor the source can keep one of the port's places for ever.

use std::time::{Duration, Instant};

use fkrelay::internals::protocol::{LOCAL_FILE, OK};
use mysql_common::constants::CapabilityFlags as Flags;

use super::stage::Stage;
use super::wire::{SOON, Wire, assert_refused};
use crate::harness::{Brand, freeze, thaw, wait_until};

fn stage_with(timeouts: &[(&str, &str)]) -> Stage {
    let config: String = timeouts.iter().map(|(name, value)| format!("{name}_timeout = '{value}'\n")).collect();
    Stage::new(Brand::MariaDb, &format!("[serve]\n{config}"))
}

fn client(stage: &Stage) -> Wire {
    Wire::log_in_with(stage.port, "root", Flags::empty(), 0)
}

/// Waits until no client has a place, and checks how many lost theirs for `reason`.
#[track_caller]
fn assert_all_gone(stage: &Stage, reason: &str, count: usize) {
    let deadline = Instant::now() + SOON;
    while stage.metrics("fkrelay_client_connections") != ["fkrelay_client_connections 0"] {
        assert!(Instant::now() < deadline, "a client still has its place");
        std::thread::sleep(Duration::from_millis(25));
    }
    let series = format!("fkrelay_client_timeouts_total{{reason=\"{reason}\"}}");
    assert_eq!(stage.metrics(&series), [format!("{series} {count}")]);
}

#[test]
fn a_client_that_stops_sending_loses_its_place() {
    let stage = stage_with(&[("read", "300ms")]);
    stage.app().run("SET GLOBAL local_infile = ON; CREATE TABLE line (content TEXT)");
    let mut between_commands = client(&stage);
    let mut stopped: Vec<Wire> = (0..5).map(|_| client(&stage)).collect();
    // In a header, in a command, before and in a command that is streamed, and in a file.
    stopped[0].send_bytes(&[9, 0]);
    stopped[1].send_bytes(b"\x09\0\0\0\x03DO");
    stopped[2].send_bytes(b"\0\0\x20\0");
    stopped[3].send_bytes(b"\0\0\x20\0\x03DO");
    assert_eq!(stopped[4].query("LOAD DATA LOCAL INFILE 'x' INTO TABLE app.line").read().unwrap()[0], LOCAL_FILE);
    stopped[4].send(b"one\n");
    for wire in &mut stopped {
        assert_eq!(wire.read_frame(), None);
    }
    between_commands.set("@alive = 1").command(&[0x01]);
    assert_all_gone(&stage, "read", 5);
    assert_eq!(stage.app().value("SELECT COUNT(*) FROM line"), "0");
}

#[test]
fn a_client_that_stops_reading_loses_its_place() {
    let stage = stage_with(&[("write", "300ms")]);
    stage
        .app()
        .run("CREATE TABLE photo (bytes LONGBLOB); INSERT INTO photo SELECT REPEAT('x', 1 << 20) FROM seq_1_to_24");
    let [mut querying, mut dumping] = [client(&stage), Wire::reader(stage.port)];
    querying.query("SELECT * FROM app.photo");
    dumping.request("", 4, 0);
    assert_all_gone(&stage, "write", 2);
}

#[test]
fn a_connection_on_which_nothing_happens_is_closed_unless_it_is_a_dump() {
    let stage = stage_with(&[("idle", "1s")]);
    let mut dumping = Wire::reader(stage.port);
    dumping.request("", 4, 0).next_event().unwrap();
    let [mut idle, mut waiting] = [client(&stage), client(&stage)];
    assert_refused(waiting.query("DO SLEEP(1000)").read(), 1053, "serve.idle_timeout");
    assert_eq!(idle.read_frame(), None);
    stage.app().run("DELETE FROM team WHERE id = 1");
    dumping.await_event(|sent| sent.is_rows());
    drop(dumping);
    assert_all_gone(&stage, "idle", 1);
    assert_all_gone(&stage, "source", 1);
}

#[test]
fn a_long_query_is_waited_for_and_a_frozen_source_is_not() {
    let stage = stage_with(&[("source", "1s")]);
    let mut clients: Vec<Wire> = (0..4).map(|_| client(&stage)).collect();
    assert_eq!(clients[0].query("DO SLEEP(3.5)").read().unwrap()[0], OK);

    clients[0].query("DO SLEEP(1000)");
    let running = "SELECT 1 FROM information_schema.PROCESSLIST WHERE INFO LIKE 'DO SLEEP%'";
    wait_until("the query", || !stage.app().rows(running).is_empty());
    freeze(stage.source.process_id());
    clients[1].query("SELECT 1");
    // These two wait for fkrelay's own queries.
    clients[2].query("SHOW MASTER STATUS");
    clients[3].request("", 4, 0);
    for wire in &mut clients {
        assert_refused(wire.read(), 1053, "serve.source_timeout");
    }
    assert_all_gone(&stage, "source", 4);
    thaw(stage.source.process_id());
    client(&stage).set("@alive = 1");
}
