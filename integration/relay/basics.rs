//! The main job, and the data directory.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use fkrelay::internals::base::Kind;
use serde_json::json;

use super::fixtures::{summary, teams, wait_for_change};
use crate::harness::{Brand, Relay, Server, assert_replays, wait_until};

#[test]
fn added_rows_come_deepest_first_and_name_their_cause() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run(
        "CREATE TABLE badge (id INT PRIMARY KEY, member INT, CONSTRAINT worn FOREIGN KEY (member) REFERENCES member (id) ON DELETE SET NULL);
         INSERT INTO badge VALUES (7, 1)",
    );
    let relay = Relay::new(&server);
    assert_eq!(relay.catch_up().len(), 8);
    sql.run("DELETE FROM team WHERE id = 1");
    let mut events = relay.catch_up();
    events.retain(|event| !event.is_null());

    assert_eq!(summary(&events), ["u badge 7", "d member 1", "d member 2", "d team 1"]);
    let parent = |table| json!({"db": "app", "table": table, "key": {"id": 1}});
    assert_eq!(
        events[0]["cascade"],
        json!({"constraint": "worn", "action": "set_null", "depth": 2, "parent": parent("member")})
    );
    assert_eq!(
        events[1]["cascade"],
        json!({"constraint": "in_team", "action": "delete", "depth": 1, "parent": parent("team")})
    );
    assert!(events[3].get("cascade").is_none());
    let logged = sql
        .rows("SHOW BINLOG EVENTS")
        .into_iter()
        .rfind(|event| event[2].as_deref() == Some("Delete_rows_v1"))
        .unwrap();
    for event in &events {
        assert_eq!(event["source"]["file"].as_str(), logged[0].as_deref());
        assert_eq!(Some(event["source"]["pos"].to_string()), logged[1]);
        assert_eq!(event["source"]["gtid"], sql.value("SELECT @@gtid_binlog_pos"));
    }
}

#[test]
fn sigterm_stops_cleanly_and_the_next_run_repeats_nothing() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    let mut running = relay.start(&[]);
    running.wait_until_following();
    sql.run("DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d team 1");
    relay.try_catch_up().stopped_with(Kind::DataDir, &["in use by another fkrelay"]);
    let mut events = running.terminate().succeeded().events();

    sql.run("DELETE FROM team WHERE id = 2");
    let later = relay.catch_up();
    assert_eq!(summary(&later), ["d member 3", "d team 2"]);
    events.extend(later);
    assert_replays(&events, &mut sql);
}

#[test]
fn the_data_directory_is_private_and_a_newer_or_foreign_one_is_refused() {
    let server = Server::start(Brand::MariaDb);
    let relay = Relay::new(&server);
    fs::create_dir(relay.data_dir()).unwrap();
    fs::write(relay.data_dir().join("thesis.txt"), "mine").unwrap();
    relay.try_catch_up().stopped_with(Kind::DataDir, &["thesis.txt", "not an fkrelay data directory"]);
    fs::remove_file(relay.data_dir().join("thesis.txt")).unwrap();

    relay.catch_up();
    assert_eq!(fs::metadata(relay.data_dir()).unwrap().permissions().mode() & 0o777, 0o700);
    fs::write(relay.data_dir().join("format.json"), r#"{"format":6}"#).unwrap();
    relay.try_catch_up().stopped_with(Kind::DataDir, &["format version 6", "up to version 5"]);
}

#[test]
fn preflight_names_each_setting_its_value_and_the_mend() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = server.sql();
    let mut relay = Relay::with_config(&server, "source.server_id = 1");
    sql.run("SET GLOBAL binlog_format = MIXED, GLOBAL binlog_row_image = NOBLOB");
    relay.try_catch_up().stopped_with(
        Kind::Source,
        &[
            "binlog_format is MIXED",
            "SET GLOBAL binlog_format = 'ROW';",
            "binlog_row_image is NOBLOB",
            "1, which the source itself uses",
        ],
    );

    sql.run("SET GLOBAL binlog_format = ROW, GLOBAL binlog_row_image = FULL; CREATE USER weak@'127.0.0.1'");
    relay.set_config("");
    relay.source = server.url().replace("root", "weak");
    let grants = ["SELECT", "REPLICATION SLAVE", "REPLICATION CLIENT"]
        .map(|name| format!("GRANT {name} ON *.* TO 'weak'@'127.0.0.1';"));
    relay.try_catch_up().stopped_with(Kind::Source, &grants.each_ref().map(String::as_str));

    relay.source = server.url().replace("root", "weak:hunter2");
    assert!(!relay.try_catch_up().stopped_with(Kind::Source, &["Access denied"]).stderr.contains("hunter2"));

    let without_binlog = Server::start_with(Brand::MariaDb, &["--skip-log-bin"]);
    Relay::new(&without_binlog).try_catch_up().stopped_with(Kind::Source, &["log_bin is OFF"]);
}

#[test]
fn two_relays_of_one_server_id_do_not_fight() {
    // Each words its refusal otherwise.
    for brand in [Brand::MariaDb, Brand::MariaDb118, Brand::MySql] {
        let server = Server::start(brand);
        let [first, second] = [(); 2].map(|()| Relay::with_config(&server, "source.server_id = 77"));
        let mut running = first.start(&[]);
        running.wait_until_following();
        second.catch_up();
        running.wait().stopped_with(Kind::Config, &["source.server_id"]);
    }
}

#[test]
fn a_user_who_can_only_read_is_enough() {
    for brand in [Brand::MariaDb, Brand::MariaDb11, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run(
            "CREATE USER reader@'127.0.0.1' IDENTIFIED BY 'p@ss#100%';
             GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO reader@'127.0.0.1'",
        );
        // Without TLS, MySQL's caching_sha2_password takes its RSA exchange.
        let mut relay = Relay::with_config(&server, "source.tls.mode = 'disabled'");
        relay.source = server.url().replace("root", "reader:p@ss#100%");
        let mut events = relay.catch_up();
        sql.run("DELETE FROM team WHERE id = 1");
        events.extend(relay.catch_up());
        assert_replays(&events, &mut sql);
    }
}

#[test]
fn tls_is_verified_against_the_given_authority() {
    let server = Server::start_with(Brand::MySql, &["--require-secure-transport=ON"]);
    teams(&server);
    let try_with = |mode: &str, authority: &str| {
        Relay::with_config(&server, &format!("[source.tls]\nmode = '{mode}'\nca_file = '{authority}'")).try_catch_up()
    };
    let own = server.home().join("data/ca.pem").display().to_string();
    assert_eq!(try_with("verify-ca", &own).succeeded().events().len(), 7);
    // The server made its certificate itself, and it names no host.
    try_with("verify-identity", &own).stopped_with(Kind::Source, &["TLS"]);
    let stranger = server.home().join("data/client-cert.pem").display().to_string();
    try_with("verify-ca", &stranger).stopped_with(Kind::Source, &["TLS"]);
    try_with("disabled", &own).stopped_with(Kind::Source, &["insecure transport"]);
}

#[test]
fn retention_removes_old_files_but_not_what_a_sink_lacks() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let limits = "[log]\nfile_size = '2KiB'\nretain_size = '8KiB'\n";
    let relay = Relay::with_config(&server, limits);
    // Rows inserted during the snapshot could be published as reads.
    relay.catch_up();
    // Nobody reads this pipe, so the sink stalls once it is full.
    let mut stalled =
        relay.command("run").stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::null()).spawn().unwrap();
    for id in 10..60 {
        sql.run(&format!("INSERT INTO member SELECT {id} * 1000 + seq, 2, REPEAT('x', 200) FROM seq_1_to_200"));
    }
    wait_until("the log to fill", || relay.data_dir().join("log/fkrelay-bin.000050").exists());
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert!(relay.data_dir().join("log/fkrelay-bin.000030").exists());
    stalled.kill().unwrap();
    stalled.wait().unwrap();

    let mut running = relay.start(&[]);
    wait_for_change(&mut running, "c member 59200");
    running.wait_until("old files to go", |_| !relay.data_dir().join("log/fkrelay-bin.000045").exists());
    running.terminate().succeeded();

    relay.set_config("log.retain_age = '1s'");
    let mut running = relay.start(&[]);
    running.wait_until("age to remove the rest", |_| !relay.data_dir().join("log/fkrelay-bin.000050").exists());
    sql.run("DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d member 2");
}

#[test]
fn the_certificate_that_mariadb_11_makes_for_itself_is_used() {
    let server = Server::start_with(Brand::MariaDb11, &["--ssl"]);
    let mut sql = teams(&server);
    sql.run("CREATE USER reader IDENTIFIED BY 'secret' REQUIRE SSL; GRANT ALL ON *.* TO reader");
    let mut relay = Relay::new(&server);
    relay.source = server.url().replace("root", "reader:secret");
    assert_replays(&relay.catch_up(), &mut sql);
}
