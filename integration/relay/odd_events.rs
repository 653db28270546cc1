//! Events that the servers here do not write, made by editing a closed file of a real server's binlog.

use std::fs;

use fkrelay::internals::base::Kind;
use fkrelay::internals::binlog::event::{CHECKSUM_BYTES, HEADER_BYTES};

use super::fixtures::{summary, teams};
use crate::harness::{Brand, Finished, Relay, Server};

const PIECE_OF_ROWS: u8 = 172;

/// Inserts team 4 and deletes team 1, and lets `edit` change the delete's event before fkrelay reads it.
fn catch_up_after_edit(server: &Server, keeps_checksum_valid: bool, edit: impl Fn(&mut [u8])) -> Finished {
    let mut sql = teams(server);
    let relay = Relay::stopping(server);
    relay.catch_up();
    sql.run("INSERT INTO team VALUES (4); DELETE FROM team WHERE id = 1");
    let file = sql.0.binlog_status().unwrap().position.file;
    sql.run("FLUSH BINARY LOGS");
    let events = sql.rows(&format!("SHOW BINLOG EVENTS IN '{file}'"));
    let delete = events.iter().rfind(|event| event[2].as_deref() == Some("Delete_rows_v1")).unwrap();
    let [start, end] = [1, 4].map(|column| delete[column].as_ref().unwrap().parse::<usize>().unwrap());

    let path = server.home().join("data").join(&*file);
    let mut bytes = fs::read(&path).unwrap();
    let (event, checksum) = bytes[start..end].split_at_mut(end - start - CHECKSUM_BYTES);
    edit(event);
    if keeps_checksum_valid {
        checksum.copy_from_slice(&crc32fast::hash(event).to_le_bytes());
    }
    fs::write(&path, bytes).unwrap();
    relay.try_catch_up()
}

#[test]
fn nothing_is_added_where_the_source_says_it_logs_cascades() {
    let finished = catch_up_after_edit(&Server::start(Brand::MariaDb), true, |event| event[HEADER_BYTES + 6] |= 0x10);
    assert_eq!(summary(&finished.succeeded().events()), ["c team 4", "d team 1"]);
}

#[test]
fn an_event_that_cannot_be_read_stops_the_stream_just_before_its_transaction() {
    let server = Server::start(Brand::MariaDb);
    let assert_stops = |cause: &str, keeps_checksum_valid: bool, edit: fn(&mut [u8])| {
        let finished = catch_up_after_edit(&server, keeps_checksum_valid, edit);
        assert_eq!(
            summary(&finished.stopped_with(Kind::Unreadable, &[cause, "bin.0", "remedy"]).events()),
            ["c team 4"]
        );
    };
    assert_stops("checksum", false, |event| event[event.len() - 1] ^= 1);
    assert_stops("type 199", true, |event| event[4] = 199);
    assert_stops("ends in the middle", true, |event| event[4] = PIECE_OF_ROWS);
    assert_stops("no table map", true, |event| event[HEADER_BYTES + 3] ^= 1);
    // With its one column marked NULL, the value's bytes are taken for further rows.
    assert_stops("ends in the middle", true, |event| event[event.len() - 5] = 0xff);
}

/// MariaDB 12.3 does so with a large event. The first piece also has the size of the whole.
#[test]
fn rows_events_in_pieces_are_put_together() {
    let server = Server::start_with(Brand::MariaDb, &["--binlog-checksum=NONE"]);
    let (mut sql, relay) = (teams(&server), Relay::new(&server));
    let start = sql.0.binlog_status().unwrap().position;
    relay.catch_up();
    sql.run("INSERT INTO member VALUES (5, 1, REPEAT('e', 200)); DELETE FROM team WHERE id = 1; FLUSH BINARY LOGS");

    let path = server.home().join("data").join(&*start.file);
    let mut file = fs::read(&path).unwrap();
    let rest = file.split_off(start.offset as usize);
    let mut append = |header: &[u8], kind: u8, body: &[u8]| {
        let (length, at) = ((HEADER_BYTES + body.len()) as u32, file.len());
        file.extend([header, body].concat());
        file[at + 4] = kind;
        file[at + 9..at + 17].copy_from_slice(&[length, at as u32 + length].map(u32::to_le_bytes).concat());
    };
    let mut rest = &rest[..];
    while !rest.is_empty() {
        let event = rest.split_off(..u32::from_le_bytes(rest[9..13].try_into().unwrap()) as usize).unwrap();
        let (header, body) = event.split_at(HEADER_BYTES);
        if !fkrelay::internals::binlog::RowsEvent::is_kind(header[4]) {
            append(header, header[4], body);
            continue;
        }
        for (number, piece) in (1_u32..).zip(event.chunks(24)) {
            let size = if number == 1 { [&[1][..], &(event.len() as u64).to_le_bytes()].concat() } else { vec![0] };
            let count = event.len().div_ceil(24) as u32;
            append(header, PIECE_OF_ROWS, &[&count.to_le_bytes()[..], &number.to_le_bytes(), &size, piece].concat());
        }
    }
    fs::write(&path, file).unwrap();
    let events = relay.catch_up();
    assert_eq!(summary(&events), ["c member 5", "d member 1", "d member 2", "d member 5", "d team 1"]);
    assert_eq!(events[0]["after"]["name"], "e".repeat(200));
}
