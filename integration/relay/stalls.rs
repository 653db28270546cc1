//! Peers that freeze, turn fkrelay away, or stop reading. It must say so, and go on when it can.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;

use fkrelay::internals::Connection;
use fkrelay::internals::base::Kind;

use super::fixtures::{reader_url, summary, teams, wait_for_change};
use crate::harness::{
    Brand, Relay, Running, Server, assert_mirrors, assert_replays, free_port, freeze, http_get, metric, parse_lines,
    pass_on, thaw,
};

const SOURCE_WAIT: &str = r#"fkrelay_wait_seconds{peer="source"}"#;
const MANY_MEMBERS: &str = "INSERT INTO member SELECT 10 + seq, 2, REPEAT('x', 200) FROM seq_1_to_3000";

#[test]
fn ddl_after_a_failover_from_a_frozen_primary_is_followed() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let (primary, standby) =
            (Server::start(brand), Server::start_with(brand, &["--server-id=2", "--log-slave-updates"]));
        standby.replicate(&primary);
        let mut sql = teams(&primary);
        let config = format!("source.timeout = '2s'\nsource.failover = ['127.0.0.1:{}']", standby.port);
        let (relay, port) = (Relay::with_config(&primary, &config), free_port());
        let mut running = relay.start(&["--metrics", &port.to_string()]);
        running.wait_until_following();
        // A default makes fkrelay ask the source, over a connection that it then keeps.
        sql.run("ALTER TABLE member ADD age INT DEFAULT (3 + 4); DELETE FROM team WHERE id = 1");
        wait_for_change(&mut running, "d team 1");
        standby.catch_up_with(&primary);

        freeze(primary.process_id());
        let mut promoted = standby.sql();
        promoted.run(
            "STOP SLAVE; USE app; ALTER TABLE member ADD size INT DEFAULT (id + 1); DELETE FROM team WHERE id = 2",
        );
        wait_for_change(&mut running, "d team 2");
        assert_mirrors(&running.events(), &mut promoted, &["team", "member"]);

        // The lag is now measured against the new server.
        std::thread::sleep(std::time::Duration::from_secs(3));
        running.wait_until("the lag to be gone", |_| metric(port, "fkrelay_source_lag_seconds") < 3.0);
        running.wait_until("the waits to end", |_| metric(port, SOURCE_WAIT) == 0.0);
        assert_eq!(http_get(port, "/readyz").0, 200);
    }
}

#[test]
fn a_frozen_source_shows_as_lag_and_as_a_wait() {
    let (server, port) = (Server::start(Brand::MariaDb), free_port());
    let mut sql = teams(&server);
    let relay = Relay::with_config(&server, "source.timeout = '2s'");
    let mut running = relay.start(&["--metrics", &port.to_string()]);
    running.wait_until_following();
    running
        .wait_until("the lag to be measured", |_| http_get(port, "/metrics").1.contains("fkrelay_source_lag_bytes 0"));

    freeze(server.process_id());
    running.wait_until("the lag to grow", |_| metric(port, "fkrelay_source_lag_seconds") >= 5.0);
    running.wait_until("the wait to show", |_| metric(port, SOURCE_WAIT) >= 2.0);
    assert_eq!(http_get(port, "/readyz").0, 503);
    assert!(relay.status()["waits"]["source"]["what"].is_string());
    Running::start(&mut relay.command("verify")).wait().stopped_with(Kind::Connection, &["no source"]);

    thaw(server.process_id());
    sql.run("DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d team 1");
}

#[test]
fn a_loop_that_stands_still_is_not_ready_although_the_binlog_is_connected() {
    let (server, port) = (Server::start(Brand::MariaDb), free_port());
    let mut sql = teams(&server);
    let mut relay = Relay::with_config(&server, "source.timeout = '2s'");
    relay.source = reader_url(&server);
    // The server counts only connections that were made under a limit.
    sql.run("SET sql_log_bin = 0; ALTER USER reader@'127.0.0.1' WITH MAX_USER_CONNECTIONS 50");
    let mut running = relay.start(&["--metrics", &port.to_string()]);
    running.wait_until_following();

    // The binlog's connection stays, and the one that DDL needs is refused with error 1226.
    sql.run("ALTER USER reader@'127.0.0.1' WITH MAX_USER_CONNECTIONS 1; SET sql_log_bin = 1");
    for id in
        sql.column("SELECT id FROM information_schema.processlist WHERE user = 'reader' AND command <> 'Binlog Dump'")
    {
        // It may have ended by itself.
        let _ = sql.0.execute(&format!("KILL {id}"));
    }
    sql.run("ALTER TABLE member ADD age INT DEFAULT (3 + 4); DELETE FROM team WHERE id = 1");
    running.wait_until("the loss of readiness", |_| http_get(port, "/readyz").0 == 503);
    running.wait_until("the stall to show", |_| metric(port, "fkrelay_stalled_seconds") >= 2.0);
    assert_eq!(metric(port, "fkrelay_source_connected"), 1.0);
    assert_eq!(relay.status()["state"], "not_ready");

    sql.run("ALTER USER reader@'127.0.0.1' WITH MAX_USER_CONNECTIONS 0");
    wait_for_change(&mut running, "d team 1");
    running.wait_until("readiness", |_| http_get(port, "/readyz").0 == 200);
}

#[test]
fn a_slow_query_is_waited_for_and_a_frozen_one_is_not() {
    let server = Server::start(Brand::MariaDb);
    let mut endpoint = server.endpoint();
    endpoint.timeout = std::time::Duration::from_secs(1);
    let mut connection = Connection::open(&endpoint).unwrap();
    assert_eq!(connection.row("SELECT SLEEP(2.5)").unwrap().text(0), "0");
    freeze(server.process_id());
    assert!(connection.row("SELECT 1").unwrap_err().cause().contains("silent"));
}

#[test]
fn offline_mode_is_waited_out() {
    let server = Server::start(Brand::MySql);
    let mut sql = teams(&server);
    let mut relay = Relay::new(&server);
    relay.source = reader_url(&server);
    let mut running = relay.start(&[]);
    running.wait_until_following();
    sql.run("SET GLOBAL offline_mode = ON; DELETE FROM team WHERE id = 1");
    running.wait_for_log("server error 3032");
    sql.run("SET GLOBAL offline_mode = OFF");
    wait_for_change(&mut running, "d team 1");
}

/// A port that answers each connection with the next of `refusals`, and passes it on to `server` when there is none.
fn doorman(server: &Server, refusals: mpsc::Receiver<(u16, &'static str)>) -> u16 {
    let (listener, inner) = (TcpListener::bind(("127.0.0.1", 0)).unwrap(), server.port);
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            if let Ok((code, message)) = refusals.try_recv() {
                let body = [&[0xff][..], &code.to_le_bytes(), b"#HY000", message.as_bytes()].concat();
                let _ = client.write_all(&[&(body.len() as u32).to_le_bytes()[..], &body].concat());
            } else if let Ok(server) = TcpStream::connect(("127.0.0.1", inner)) {
                pass_on(&client, &server);
                pass_on(&server, &client);
            }
        }
    });
    port
}

#[test]
fn refusals_that_pass_are_waited_out_and_others_are_not() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let (refuse, refusals) = mpsc::channel();
    let mut relay = Relay::new(&server);
    relay.source = format!("mysql://root@127.0.0.1:{}", doorman(&server, refusals));
    relay.catch_up();
    let passing = [
        (1047, "WSREP has not yet prepared node for application use"),
        (1135, "Can't create a new thread (errno 11)"),
        (1105, "The last transaction was aborted due to Zero Downtime Restart. Please retry."),
    ];
    for (team, refusal) in (1..).zip(passing) {
        // One may go to the connection that measures the lag.
        (0..3).for_each(|_| refuse.send(refusal).unwrap());
        sql.run(&format!("DELETE FROM team WHERE id = {team}"));
        let mut running = relay.start(&[]);
        wait_for_change(&mut running, &format!("d team {team}"));
        assert!(running.terminate().succeeded().stderr.contains(&format!("server error {}", refusal.0)));
    }
    (0..3).for_each(|_| refuse.send((1105, "Unknown error")).unwrap());
    relay.start(&[]).wait().stopped_with(Kind::Source, &["1105"]);
}

#[test]
fn sigterm_is_obeyed_while_stdout_is_blocked() {
    let (server, port) = (Server::start(Brand::MariaDb), free_port());
    let mut sql = teams(&server);
    sql.run(MANY_MEMBERS);
    let relay = Relay::new(&server);
    let (mut running, mut pipe) = Running::start_blocked(relay.command("run").args(["--metrics", &port.to_string()]));
    running.wait_until_following();
    running.wait_until("the sink to be stuck", |_| metric(port, r#"fkrelay_sink_lag_seconds{sink="stdout"}"#) >= 3.0);
    let waited = metric(port, r#"fkrelay_wait_seconds{peer="stdout"}"#);
    running.terminate().succeeded();
    assert!(waited >= 1.0);

    let mut printed = String::new();
    pipe.read_to_string(&mut printed).unwrap();
    assert_mirrors(&[parse_lines(&printed), relay.catch_up()].concat(), &mut sql, &["team", "member"]);
}

#[test]
fn a_repair_does_not_wait_for_a_blocked_sink_after_the_relay_has_failed() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run(MANY_MEMBERS);
    let relay = Relay::stopping(&server);
    let (mut running, mut pipe) = Running::start_blocked(&mut relay.command("run"));
    running.wait_until_following();
    sql.run("SET binlog_format = STATEMENT; DELETE FROM team WHERE id = 1");
    running.wait_for_log("stopping once the sink");

    let report = Running::start(relay.command("verify").arg("--repair")).wait().succeeded().stdout;
    assert!(report.contains("Jumped"), "{report}");
    let mut printed = String::new();
    pipe.read_to_string(&mut printed).unwrap();
    running.wait().stopped_with(Kind::Unreadable, &["binlog_format"]);

    sql.run("SET binlog_format = ROW; DELETE FROM team WHERE id = 3");
    let later = relay.catch_up();
    assert!(summary(&later).contains(&"d member 4".to_owned()));
    assert_replays(&[parse_lines(&printed), later].concat(), &mut sql);
}
