//! The events of a dump, byte for byte.

use fkrelay::internals::LogPosition;
use fkrelay::internals::binlog::event::kind;
use fkrelay::internals::binlog::{GtidEvent, QueryEvent};

use super::load::{add_team, churn_times};
use super::stage::{SMALL_FILES, Stage};
use super::wire::{ANNOTATED, NON_BLOCKING, Sent, Wire};
use crate::harness::{Brand, wait_until};

const CHECKSUMS: &str = "@master_binlog_checksum = 'CRC32'";

/// The events that are in a file, each with the position where it begins by the sum of lengths.
fn placed(events: Vec<Sent>) -> Vec<(LogPosition, Sent)> {
    let (mut position, mut placed) = (LogPosition::default(), Vec::new());
    for sent in events {
        let start = position;
        if sent.end() > 0 {
            position.offset += sent.0.len() as u64;
            assert_eq!(sent.end(), position.offset, "event {} after {start}", sent.kind());
        }
        if sent.kind() == kind::ROTATE {
            let (name, offset) = sent.event().rotate_target().unwrap();
            position = LogPosition { file: LogPosition::parse_file_name(&name).unwrap(), offset };
        }
        placed.extend((sent.end() > 0).then_some((start, sent)));
    }
    placed
}

#[test]
fn offsets_are_true_and_replays_identical_for_each_kind_of_client() {
    for (brand, current) in
        [(Brand::MariaDb, "@mariadb_slave_capability = 4"), (Brand::MySql, "@replica_uuid = UUID()")]
    {
        let stage = Stage::new(brand, SMALL_FILES);
        churn_times(&mut stage.app(), 30);
        stage.app().run("CREATE TABLE later (id INT); FLUSH LOCAL BINARY LOGS; INSERT INTO later VALUES (1)");
        assert!(stage.position().file > 1);
        for variables in [CHECKSUMS.to_owned(), format!("{CHECKSUMS}, {current}")] {
            let dump = |from: LogPosition| placed(Wire::with(stage.port, &variables).dump_from(from).unwrap());
            let whole = dump(LogPosition::start_of(1));
            for at in (1..whole.len()).step_by(whole.len() / 12).chain(1..8) {
                let replay = dump(whole[at].0);
                assert!(replay.starts_with(&whole[at..]), "from {}", whole[at].0);
            }
            let has_notes = whole.iter().any(|(_, sent)| sent.kind() == kind::IGNORABLE);
            assert_eq!(has_notes, variables == CHECKSUMS);
        }
    }
}

#[test]
fn older_clients_get_only_what_they_know() {
    let stage = Stage::new(Brand::MariaDb, "");
    stage.app().run("DELETE FROM team WHERE id = 1");
    let current = Wire::reader(stage.port).dump("", 4).unwrap();
    let rows = |events: &[Sent], checksum_bytes: usize| -> Vec<(u64, Vec<u8>)> {
        let rows = events.iter().filter(|sent| sent.is_rows());
        rows.map(|sent| (sent.end(), sent.0[19..sent.0.len() - checksum_bytes].to_vec())).collect()
    };
    assert!(rows(&current, 4).len() >= 5);

    let old = Wire::with(stage.port, CHECKSUMS).request("", 4, NON_BLOCKING).events().unwrap();
    assert!(old.iter().all(|sent| sent.kind() < kind::ANNOTATE_ROWS));
    let queries = old.iter().filter(|sent| sent.kind() == kind::QUERY);
    assert_eq!(
        queries.map(|sent| QueryEvent::parse(&sent.event()).unwrap().sql.to_vec()).collect::<Vec<_>>(),
        [b"BEGIN"]
    );
    assert_eq!(rows(&old, 4), rows(&current, 4));
    placed(old);

    let without_checksums = Wire::log_in(stage.port, "root").unwrap().dump("", 4).unwrap();
    assert_eq!(without_checksums[1].event().body.last(), Some(&0));
    assert_eq!(rows(&without_checksums, 0), rows(&current, 4));

    let unannotated = Wire::reader(stage.port).request("", 4, NON_BLOCKING).events().unwrap();
    assert!(unannotated.iter().eq(current.iter().filter(|sent| sent.kind() != kind::ANNOTATE_ROWS)));
}

#[test]
fn gtids_give_exactly_the_transactions_that_the_source_gives() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let stage = Stage::new(brand, SMALL_FILES);
        let (mut sql, mut states) = (stage.app(), vec![stage.gtids()]);
        for round in 0..8 {
            if brand.is_mariadb() {
                sql.run(&format!("SET gtid_domain_id = {}, server_id = {}", round % 3, 1 + round % 2));
            }
            churn_times(&mut sql, 4);
            states.push(stage.gtids());
        }
        // What a client has need not be a prefix of the log.
        states.push(match states[2].split_once(':') {
            Some((uuid, _)) => format!("{},{uuid}:45-50:60", states[2]),
            None => format!("{},{},9-9-9", states[8].split(',').next().unwrap(), states[2].split(',').nth(1).unwrap()),
        });
        for state in states {
            let [ours, theirs] = [stage.port, stage.source.port].map(|port| {
                let events = Wire::reader(port).request_after(&state, NON_BLOCKING).events().unwrap();
                let openings = events.iter().filter(|sent| GtidEvent::is_kind(sent.kind()));
                openings.map(|sent| GtidEvent::parse(&sent.event()).unwrap().gtid).collect::<Vec<_>>()
            });
            assert_eq!(ours, theirs, "after {state}");
        }
    }
}

#[test]
fn a_waiting_client_gets_heartbeats_and_commits_until_it_is_killed() {
    let stage = Stage::new(Brand::MariaDb, "");
    let start = stage.position();
    let mut wire = Wire::reader(stage.port);
    wire.set("@master_heartbeat_period = 20000000").request(&start.file_name(), start.offset, ANNOTATED);
    let heartbeat = wire.await_event(|sent| sent.kind() == kind::HEARTBEAT);
    assert_eq!(heartbeat.event().body, start.file_name().as_bytes());
    assert!((start.offset..=stage.position().offset).contains(&heartbeat.end()));

    stage.app().run("DELETE FROM team WHERE id = 1");
    let commit = wire.await_event(|sent| sent.kind() == kind::XID);
    assert_eq!(wire.await_event(|sent| sent.kind() == kind::HEARTBEAT).end(), commit.end());

    stage.sql().run(&format!("KILL {}", wire.connection_id));
    assert_eq!(wire.events().unwrap_err().server_code(), None);
}

#[test]
fn a_stalled_client_delays_nobody_and_shows_its_lag() {
    let mut stage = Stage::new(Brand::MariaDb, "");
    let follow = |stage: &Stage| {
        let mut wire = Wire::reader(stage.port);
        wire.request("", 4, 0).await_event(|sent| sent.kind() == kind::FORMAT_DESCRIPTION);
        wire
    };
    let lag_of = |stage: &Stage, wire: &Wire| -> Option<u64> {
        let label = format!("connection=\"{}\"", wire.connection_id);
        let line = stage.metrics("fkrelay_client_lag_bytes").into_iter().find(|line| line.contains(&label))?;
        line.rsplit(' ').next()?.parse().ok()
    };
    let mut stalled = follow(&stage);
    let mut others: Vec<Wire> = (0..8).map(|_| follow(&stage)).collect();
    let mut sql = stage.app();
    sql.run("CREATE TABLE photo (bytes LONGBLOB); INSERT INTO photo SELECT REPEAT('x', 1 << 20) FROM seq_1_to_24");
    add_team(&mut sql);
    let end = stage.position().offset;
    for wire in &mut others {
        wire.await_event(|sent| sent.end() == end);
        wait_until("no lag", || lag_of(&stage, wire) == Some(0));
    }
    assert!(lag_of(&stage, &stalled).unwrap() > 1 << 20);
    stalled.await_event(|sent| sent.end() == end);
    drop(others);
    wait_until("clients to leave", || stage.metrics("fkrelay_client_connections") == ["fkrelay_client_connections 1"]);
    assert_eq!(stage.metrics("fkrelay_client_lag_bytes").len(), 1);

    stage.restart_with("[serve]\nwrite_timeout = \"200ms\"");
    let mut stalled = follow(&stage);
    stage.running.as_mut().unwrap().wait_for_log("it takes no data");
    assert_eq!(stalled.events().unwrap_err().server_code(), None);
}
