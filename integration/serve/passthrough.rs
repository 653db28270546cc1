//! SQL through fkrelay behaves as on the source.

use fkrelay::internals::protocol::{OK, encode_query};
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, OptsBuilder};

use super::stage::Stage;
use super::wire::{Wire, assert_refused};
use crate::harness::{Brand, run, wait_until};

async fn use_a_driver(port: u16) -> mysql_async::Result<()> {
    let options = OptsBuilder::default().ip_or_hostname("127.0.0.1").tcp_port(port).prefer_socket(false);
    let mut conn = Conn::new(options.user(Some("root")).db_name(Some("app"))).await?;
    assert_eq!(conn.query_first("SELECT CONNECTION_ID()").await?, Some(conn.id()));
    assert_eq!(conn.exec::<u32, _, _>("SELECT id FROM member WHERE team = ?", (3,)).await?, [6, 7]);
    conn.exec_drop("DELETE FROM team WHERE id = ?", (3,)).await?;
    assert_eq!(conn.affected_rows(), 1);

    // On either side of a full frame, in text and binary, in both directions.
    for length in [0xff_ffff - 5, 0xff_ffff - 4, 17 << 20] {
        let text: Option<Vec<u8>> = conn.query_first(format!("SELECT REPEAT('x', {length})")).await?;
        let text = text.unwrap();
        assert_eq!(text.len(), length);
        assert!(conn.exec_first::<Vec<u8>, _, _>("SELECT ?", (&text,)).await? == Some(text));
    }
    let long_query = format!("SELECT LENGTH('{}')", "y".repeat(17 << 20));
    assert_eq!(conn.query_first(long_query).await?, Some(17 << 20));

    conn.query_drop("CREATE PROCEDURE twice(n INT) BEGIN SELECT n; SELECT n + 1; END").await?;
    let mut results = conn.exec_iter("CALL twice(?)", (4,)).await?;
    assert_eq!((results.collect::<u32>().await?, results.collect::<u32>().await?), (vec![4], vec![5]));
    results.drop_result().await?;

    let mut results = conn.query_iter("SELECT 1; SHOW /* here */ MASTER STATUS; SELECT @@binlog_checksum").await?;
    assert_eq!(results.collect::<u32>().await?, [1]);
    let status = results.collect::<mysql_async::Row>().await?.remove(0);
    assert_eq!(status.get("File"), Some("fkrelay-bin.000001".to_owned()));
    let checksum = results.collect::<mysql_async::Row>().await?.remove(0);
    assert_eq!(checksum.get("@@binlog_checksum"), Some("CRC32".to_owned()));

    let code = |error| if let mysql_async::Error::Server(error) = error { error.code } else { 0 };
    assert_eq!(conn.prep("SHOW MASTER STATUS").await.map_err(code).err(), Some(1295));
    assert_eq!(conn.prep("SELECT nothing").await.map_err(code).err(), Some(1054));
    let fails_midway = "SELECT (SELECT id FROM member WHERE team = team.id AND team > 9) FROM team";
    assert_eq!(conn.query_drop(fails_midway).await.map_err(code), Err(1242));
    conn.reset().await?;
    conn.ping().await?;
    conn.disconnect().await
}

fn fetch_from_a_cursor(port: u16) {
    let mut wire = Wire::reader(port);
    let statement = wire.command(b"\x16SELECT id FROM app.note").read().unwrap()[1..5].to_vec();
    assert_eq!(wire.read_to_eof().len(), 1);
    let execute_with_cursor = [&[0x17], &statement[..], &[1, 1, 0, 0, 0]].concat();
    assert_eq!(wire.command(&execute_with_cursor).read_to_eof().len(), 2);
    for rows in [15, 5] {
        assert_eq!(wire.command(&[&[0x1c], &statement[..], &[15, 0, 0, 0]].concat()).read_to_eof().len(), rows);
    }
    wire.command(&[&[0x19], &statement[..]].concat());
    assert_refused(wire.command(&[0x20]).read(), 1047, "not passed on");
    assert_eq!(wire.command(&[0x0e]).read().unwrap()[0], OK);
    assert_refused(wire.command(&[0x12, 1]).read(), 1047, "malformed");
}

fn kill_a_query(stage: &Stage) {
    let (mut wire, mut sql) = (Wire::reader(stage.port), stage.sql());
    let id = wire.connection_id;
    wire.command(&encode_query(b"DO SLEEP(1000)"));
    let running = format!("SELECT 1 FROM information_schema.PROCESSLIST WHERE ID = {id} AND INFO LIKE 'DO%'");
    wait_until("the query", || !sql.rows(&running).is_empty());
    sql.run(&format!("KILL QUERY {id}"));
    assert!(wire.read().map_or_else(|error| error.server_code() == Some(1317), |packet| packet[0] == OK));
    wire.set("@alive = 1");
}

#[test]
fn every_kind_of_command_passes() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let stage = Stage::new(brand, "");
        tokio::runtime::Runtime::new().unwrap().block_on(use_a_driver(stage.port)).unwrap();
        fetch_from_a_cursor(stage.port);
        kill_a_query(&stage);

        // More than 256 packets, so that their numbers wrap. Compression is not offered, and not missed.
        let file = stage.relay.home().join("lines");
        std::fs::write(&file, format!("{}\n", "z".repeat(999)).repeat(5000)).unwrap();
        stage.app().run("SET GLOBAL local_infile = ON; CREATE TABLE line (content TEXT)");
        let load = format!(
            "LOAD DATA LOCAL INFILE '{}' INTO TABLE line; SELECT SUM(LENGTH(content)) FROM line",
            file.display()
        );
        assert_eq!(run(stage.program("").args(["--compress", "--local-infile", "app", "-Ne", &load])), "4995000\n");
    }
}

#[test]
fn clients_are_told_when_the_source_is_away() {
    let mut stage = Stage::new(Brand::MariaDb, "");
    stage.source.shut_down();
    assert_refused(Wire::connect(stage.port), 1053, "the source cannot be reached");
    stage.source.start_again();
    stage.app().run("DELETE FROM team WHERE id = 1");
    let end = stage.position();
    assert_eq!(Wire::reader(stage.port).dump("", 4).unwrap().iter().filter(|sent| sent.end() == end.offset).count(), 1);
}
