//! A reply that is left on a client's connection to the source never passes for a grant.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::sync::{Arc, Mutex};

use fkrelay::internals::protocol::{ERR, OK, encode_query, encode_registration, parse_error};
use mysql_common::constants::CapabilityFlags as Flags;

use super::stage::Stage;
use super::wire::{NON_BLOCKING, Sent, Wire, assert_refused};
use crate::harness::{Brand, pass_on, start_proxy};

const DUMP: &[u8] = b"\x12\x04\0\0\0\x01\0\x4d\0\0\0";

/// Sends the commands and a dump request in one write, so that fkrelay has each of them before
/// the reply to the last. Returns all that comes back.
fn dump_after(port: u16, commands: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut wire = Wire::log_in_with(port, "bare", Flags::empty(), 0);
    let commands = commands.iter().map(Vec::as_slice).chain([DUMP]);
    wire.send_bytes(&commands.flat_map(|command| frames(0, &[command])).collect::<Vec<_>>());
    std::iter::from_fn(|| wire.read_frame()).map(|(_, packet)| packet).collect()
}

fn frames(first: u8, packets: &[&[u8]]) -> Vec<u8> {
    let frame = |(packet, number): (&&[u8], u8)| [&[packet.len() as u8, 0, 0, number], *packet].concat();
    packets.iter().zip(first..).flat_map(frame).collect()
}

/// Tries many times at once, since a fault may show only when fkrelay reads one socket before the other.
#[track_caller]
fn assert_no_event_after(port: u16, commands: &[Vec<u8>], mention: &str) {
    let replies: Vec<_> = std::thread::scope(|scope| {
        let attempts: Vec<_> = (0..40).map(|_| scope.spawn(|| dump_after(port, commands))).collect();
        attempts.into_iter().map(|attempt| attempt.join().unwrap()).collect()
    });
    let names_the_log = |packet: &Vec<u8>| String::from_utf8_lossy(packet).contains("fkrelay-bin");
    assert!(!replies.iter().flatten().any(names_the_log), "the log was sent");
    for packets in replies {
        let error = parse_error(packets.last().unwrap()).unwrap();
        assert!(error.cause().contains(mention), "{error}");
    }
}

#[test]
fn rows_behind_a_programs_cursor_do_not_open_the_log() {
    let stage = Stage::new(Brand::MariaDb, "");
    stage.app().run("CREATE USER bare; DELETE FROM team WHERE id = 1");
    // A row of empty cells reads as an OK packet. The sleep holds back the replies that would give that away.
    let rows = ["SELECT '', '', '', '', '', '', ''"; 3].join(" UNION ALL ");
    let program =
        format!("BEGIN NOT ATOMIC DECLARE c CURSOR FOR SELECT 1; OPEN c; {rows}; SELECT ''; DO SLEEP(1); END");
    assert_no_event_after(stage.port, &[encode_query(program.as_bytes())], "needs REPLICATION SLAVE");
}

#[test]
fn errors_for_commands_that_have_no_reply_do_not_open_the_log() {
    let stage = Stage::new(Brand::MySql, "");
    stage.app().run("CREATE USER bare; DELETE FROM team WHERE id = 1");
    for too_short in [vec![0x19], vec![0x18, 1, 0, 0, 0]] {
        // Four errors would put each later reply four commands behind.
        let mut commands = vec![too_short; 4];
        commands.extend(["DO 1", "DO 2", "DO 3", "DO SLEEP(1)"].map(|sql| encode_query(sql.as_bytes())));
        assert_no_event_after(stage.port, &commands, "the command is malformed");
    }
}

#[test]
fn the_grant_is_that_of_the_present_user_whatever_the_session_holds() {
    let stage = Stage::new(Brand::MariaDb, "");
    stage.app().run("CREATE USER bare, locked IDENTIFIED BY 'unknown'; GRANT REPLICATION SLAVE ON *.* TO locked");
    stage.app().run("DELETE FROM team WHERE id = 1");
    let change_user = |wire: &mut Wire, user: &str| {
        wire.command(&[b"\x11", user.as_bytes(), b"\0\0\0\x2d\0mysql_native_password\0"].concat()).finish_login()
    };
    let mut wire = Wire::reader(stage.port);
    assert_eq!(wire.command(&encode_registration(77)).read().unwrap()[0], OK);
    change_user(&mut wire, "bare").unwrap();
    assert_refused(change_user(&mut wire, "locked"), 1045, "denied");
    assert!(wire.dump("", 4).unwrap_err().cause().contains("needs REPLICATION SLAVE"));

    let mut wire = Wire::reader(stage.port);
    wire.set(
        "character_set_results = utf16, character_set_connection = utf16, sql_select_limit = 0, sql_mode = ORACLE",
    );
    assert!(wire.dump("", 4).unwrap().iter().any(Sent::is_rows));
}

/// Passes connections on to `port`. The command that follows `DO 'arm'` is answered with the bytes
/// in the returned slot, and nothing more reaches the server, as if it were busy with an earlier one.
fn start_meddler(port: u16) -> (u16, Arc<Mutex<Vec<u8>>>) {
    let stale = Arc::new(Mutex::new(Vec::new()));
    let slot = Arc::clone(&stale);
    let own_port = start_proxy(port, move |mut near, mut far| {
        pass_on(&far, &near);
        let stale = Arc::clone(&stale);
        std::thread::spawn(move || -> std::io::Result<()> {
            let (mut buffer, mut is_armed) = ([0; 4096], false);
            while let length @ 1.. = near.read(&mut buffer)? {
                if is_armed {
                    near.write_all(&stale.lock().unwrap())?;
                    std::io::copy(&mut near, &mut std::io::sink())?;
                    break;
                }
                is_armed = buffer[..length].ends_with(b"DO 'arm'");
                far.write_all(&buffer[..length])?;
            }
            far.shutdown(Shutdown::Both)
        });
    });
    (own_port, slot)
}

/// Stands for any fault in the framing that is not known yet.
#[test]
fn well_formed_stale_replies_are_found_out() {
    let mut stage = Stage::new(Brand::MariaDb, "");
    stage.app().run("CREATE USER bare; DELETE FROM team WHERE id = 1");
    let (port, stale) = start_meddler(stage.source.port);
    stage.relay.source = format!("mysql://root@127.0.0.1:{port}");
    stage.restart_with("");

    let ok = frames(1, &[&[OK, 0, 0, 2, 0, 0, 0]]);
    let (column, eof) = (&b"\x03def\0\0\0\x01a\0"[..], &[0xfe, 0, 0, 2, 0][..]);
    let empty_cell = frames(1, &[&[1], column, eof, &[0], eof]);
    let guessed_proof = frames(1, &[&[2], column, column, eof, b"\x100123456789abcdef\x0ebare@localhost", eof]);
    let armed = |replies: &[&[u8]]| {
        *stale.lock().unwrap() = replies.concat();
        let mut wire = Wire::log_in(stage.port, "bare").unwrap().impatient();
        assert_eq!(wire.query("DO 'arm'").read().unwrap()[0], OK);
        wire
    };
    for replies in [&[&ok[..], &ok, &empty_cell][..], &[&guessed_proof, &ok, &ok, &empty_cell]] {
        assert_refused(armed(replies).request("", 4, NON_BLOCKING).events(), 1156, "out of step");
    }
    let error = frames(1, &[&[ERR, 1, 4, b'n', b'o']]);
    assert_refused(armed(&[&error, &ok, &ok, &empty_cell]).request("", 4, NON_BLOCKING).events(), 1025, "no");

    // The grant that decides whether coordinates are shown.
    let grant = frames(1, &[&[1], column, eof, b"\x17GRANT SUPER ON *.* TO x", eof]);
    assert_refused(
        armed(&[&grant]).query("SELECT binlog_gtid_pos('fkrelay-bin.000001', 4)").read(),
        1156,
        "out of step",
    );
    // The rest of a result, ahead of the reply to a command that is only passed on.
    assert_refused(armed(&[&frames(4, &[&[0], eof])]).query("DO 1").read(), 1156, "out of step");
}
