//! Coordinates are the log's, match the data, and are refused when they cannot be served.

use fkrelay::internals::LogPosition;
use fkrelay::internals::binlog::event::kind;

use super::load::{Load, churn_times};
use super::stage::{SMALL_FILES, Stage};
use super::wire::{NON_BLOCKING, Wire, assert_refused};
use crate::harness::{Brand, Sql, wait_until};

fn shown(sql: &mut Sql, what: &str) -> Vec<String> {
    sql.rows(&format!("SHOW {what}")).into_iter().map(|row| row[1].clone().unwrap()).collect()
}

#[test]
fn an_old_snapshot_is_found_in_the_log() {
    let stage = Stage::new(Brand::MariaDb, SMALL_FILES);
    let load = Load::start(&stage.source);
    let mut sql = stage.sql();
    for rounds in [0, 1, 30] {
        sql.run("START TRANSACTION WITH CONSISTENT SNAPSHOT");
        // The source's own answer, which fkrelay leaves alone when it is asked this way.
        let theirs = sql.column(
            "SELECT VARIABLE_VALUE FROM information_schema.SESSION_STATUS \
             WHERE VARIABLE_NAME LIKE 'BINLOG_SNAPSHOT%' ORDER BY VARIABLE_NAME",
        );
        load.advance(rounds);
        let ours = shown(&mut sql, "STATUS LIKE 'binlog_snapshot_%'");
        let gtids = |place: &[String]| format!("SELECT binlog_gtid_pos('{}', {})", place[0], place[1]);
        assert!(ours[0].starts_with("fkrelay-bin."));
        assert_eq!(sql.value(&gtids(&ours)), stage.source.sql().value(&gtids(&theirs)));
        assert_eq!(sql.rows(&gtids(&theirs)), [[None]]);
    }
    assert_refused(sql.0.rows("SHOW STATUS LIKE 'binlog_snapshot_position'"), 1236, "together");
    assert_eq!(shown(&mut sql, "STATUS LIKE 'binlog_s%_file'"), [""]);
    drop(load);

    let end = stage.position();
    let files = sql.rows("SHOW BINARY LOGS");
    assert_eq!(files.len(), end.file as usize);
    for file in files {
        let path = stage.relay.data_dir().join("log").join(file[0].as_ref().unwrap());
        assert_eq!(file[1], Some(path.metadata().unwrap().len().to_string()));
    }
}

#[test]
fn positions_that_cannot_be_served_get_error_1236() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let mut stage = Stage::new(brand, SMALL_FILES);
        let (first, first_gtids) = (stage.position(), stage.gtids());
        churn_times(&mut stage.app(), 60);
        // A full file is about to be followed by the next, so its end is not the log's for long.
        while stage.position().offset > 16 << 10 {
            churn_times(&mut stage.app(), 1);
        }
        let (end, port) = (stage.position(), stage.port);
        let from = |position| Wire::reader(port).dump_from(position);
        let after = |gtids: &str| Wire::reader(port).request_after(gtids, NON_BLOCKING).events();
        assert_refused(Wire::reader(port).dump("bin.000001", 4), 1236, "not one of fkrelay's files");
        assert_refused(from(LogPosition { offset: end.offset - 1, ..end }), 1236, "no event begins");
        assert_refused(from(LogPosition { offset: 1 << 20, ..first }), 1236, "no event begins");
        assert_refused(from(LogPosition { offset: 0, ..first }), 1236, "no event begins");
        assert_refused(from(LogPosition { offset: 1 << 20, ..end }), 1236, "past the end");
        assert_refused(from(LogPosition::start_of(end.file + 5)), 1236, "past the end");
        let (too_old, too_new) = match first_gtids.split_once(':') {
            Some((uuid, _)) => (format!("{uuid}:1"), format!("{uuid}:1-99999")),
            None => ("0-1-1".into(), "0-1-99999".into()),
        };
        assert_refused(after(&too_old), 1236, "older than fkrelay's first snapshot");
        assert_refused(after(&too_new), 1236, "never logged");
        assert!(from(first).is_ok() && after(&first_gtids).is_ok());

        stage.restart_with(&format!("{SMALL_FILES}retain_size = \"40KiB\""));
        wait_until("retention", || {
            churn_times(&mut stage.app(), 1);
            stage.sql().value("SHOW BINARY LOGS") != first.file_name()
        });
        assert_refused(from(first), 1236, "has been purged");
        assert_refused(after(&first_gtids), 1236, "purged");
        if brand == Brand::MySql {
            stage.restart_with(SMALL_FILES);
            let purged = stage.sql().value("SELECT @@global.gtid_purged");
            assert_eq!(shown(&mut stage.sql(), "GLOBAL VARIABLES LIKE 'gtid_purged'"), [purged.as_str()]);
            let oldest = after(&purged).unwrap().remove(0).event().rotate_target().unwrap().0;
            assert_eq!(oldest, stage.sql().value("SHOW BINARY LOGS"));
        }
    }
}

#[test]
fn what_cannot_be_answered_exactly_is_refused() {
    let stage = Stage::new(Brand::MariaDb, "[serve]\nposition_timeout = '2s'");
    let mut sql = stage.app();
    sql.run("SET gtid_seq_no = 1000; DELETE FROM team WHERE id = 1");
    let after = |variables: &str| {
        let mut wire = Wire::reader(stage.port);
        wire.set(variables).request_after("0-1-500", 0);
        std::iter::repeat_with(|| wire.next_event())
            .find(|next| !matches!(next, Ok(Some(sent)) if !sent.is_rows()))
            .unwrap()
    };
    assert!(after("@slave_gtid_strict_mode = 0").is_ok());
    assert_refused(after("@slave_gtid_strict_mode = 1"), 1236, "0-1-500 is not in the log");
    assert_refused(after("@slave_until_gtid = '0-1-1000'"), 1236, "UNTIL");

    // The positions of another server mean nothing in this log.
    sql.run("SET GLOBAL server_id = 9");
    let mut through = stage.sql();
    assert_refused(through.0.rows("SHOW MASTER STATUS"), 1205, "of server 9");
    assert_eq!(through.value("SELECT 1"), "1");
}

#[test]
fn no_client_crosses_a_break_in_the_log() {
    let mut stage = Stage::new(Brand::MariaDb, "");
    let (before, gtids_before) = (stage.position(), stage.gtids());
    stage.stop();
    let mut sql = stage.app();
    sql.run("DELETE FROM team WHERE id = 1; FLUSH BINARY LOGS");
    let newest = sql.value("SHOW MASTER STATUS");
    wait_until("the purge", || {
        sql.run(&format!("PURGE BINARY LOGS TO '{newest}'"));
        sql.value("SHOW BINARY LOGS") == newest
    });
    stage.relay.command("verify").arg("--repair").output().unwrap();
    stage.start();

    let mut wire = Wire::reader(stage.port);
    wire.request(&before.file_name(), before.offset, 0);
    let error = loop {
        match wire.next_event() {
            Ok(sent) => assert!(sent.is_some_and(|sent| sent.kind() != kind::ROTATE || sent.end() == 0)),
            Err(error) => break error,
        }
    };
    assert_refused::<()>(Err(error), 1236, "begins with a new snapshot");
    let by_gtid = Wire::reader(stage.port).request_after(&gtids_before, NON_BLOCKING).events();
    assert_refused(by_gtid, 1236, "begins with a new snapshot");
    Wire::reader(stage.port).dump_from(stage.position()).unwrap();
    Wire::reader(stage.port).request_after(&stage.gtids(), NON_BLOCKING).events().unwrap();
}

#[test]
fn a_client_is_refused_at_a_repair_that_it_lacks_and_not_at_one_for_ddl() {
    let mut stage = Stage::new(Brand::MariaDb, "verify.every = '1s'");
    let mut sql = stage.app();
    sql.run("CREATE TABLE memo (id INT PRIMARY KEY); INSERT INTO memo VALUES (1)");
    let before = stage.position();
    sql.run("TRUNCATE memo");
    let has_repaired =
        |stage: &Stage, reason| stage.metrics("fkrelay_repaired_rows").iter().any(|it| it.contains(reason));
    wait_until("the difference", || has_repaired(&stage, "truncate"));
    Wire::reader(stage.port).dump_from(before).unwrap();

    sql.run("SET sql_log_bin = 0; INSERT INTO memo VALUES (2); SET sql_log_bin = 1");
    wait_until("the repair", || has_repaired(&stage, "mismatch"));
    sql.run("INSERT INTO memo VALUES (3)");
    let after = stage.position();
    assert_refused(Wire::reader(stage.port).dump_from(before), 1236, "has repaired rows here (reason: mismatch)");
    Wire::reader(stage.port).dump_from(after).unwrap();
    Wire::reader(stage.port).request_after(&stage.gtids(), NON_BLOCKING).events().unwrap();
    stage.stop();
}
