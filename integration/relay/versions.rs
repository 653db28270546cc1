//! What only some versions and makes of the servers do. Those that cannot be run are played by a real one in disguise.

use fkrelay::internals::base::Kind;

use super::fixtures::{summary, teams, wait_for_change};
use crate::harness::{Brand, Relay, Server, assert_replays, disguised_url, edited_url, find, free_port, wait_until};

#[test]
fn mysql_5_7_lists_fkrelay_once_and_only_while_it_runs() {
    let server = Server::start(Brand::MySql57);
    let (mut sql, relay) = (teams(&server), Relay::new(&server));
    let mut running = relay.start(&[]);
    running.wait_until_following();
    sql.run("DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d member 2");
    wait_until("one replica", || sql.rows("SHOW SLAVE HOSTS").len() == 1);
    assert_replays(&running.terminate().succeeded().events(), &mut sql);
    wait_until("no replica", || sql.rows("SHOW SLAVE HOSTS").is_empty());
}

#[test]
fn tagged_gtids_of_mysql_8_4_are_followed_across_a_failover() {
    let mut primary = Server::start(Brand::MySql84);
    let standby = Server::start_with(Brand::MySql84, &["--server-id=2"]);
    standby.replicate(&primary);
    let mut sql = teams(&primary);
    sql.run("SET gtid_next = 'AUTOMATIC:mysqlsh'; INSERT INTO team VALUES (4); FLUSH BINARY LOGS");
    let relay = Relay::with_config(&primary, &format!("source.failover = ['127.0.0.1:{}']", standby.port));
    let mut events = relay.catch_up();
    sql.run("DELETE FROM team WHERE id = 1");
    events.extend(relay.catch_up());
    let uuid = sql.value("SELECT @@server_uuid");
    assert_eq!(events.last().unwrap()["source"]["gtid"], format!("{uuid}:mysqlsh:2"));

    sql.run("SET gtid_next = 'AUTOMATIC:a'; DELETE FROM team WHERE id = 2");
    standby.catch_up_with(&primary);
    primary.shut_down();
    let mut promoted = standby.sql();
    promoted.run("STOP REPLICA; RESET REPLICA ALL; DELETE FROM app.team WHERE id = 3");
    events.extend(relay.catch_up());
    assert_replays(&events, &mut promoted);
}

#[test]
fn mariadb_12_orders_a_parents_keys_by_table_and_has_xmltype() {
    let tables = "CREATE TABLE shelf (id INT PRIMARY KEY); INSERT INTO shelf VALUES (1);
        CREATE TABLE atlas (id INT PRIMARY KEY, shelf INT, map longtext,
          CONSTRAINT z FOREIGN KEY (shelf) REFERENCES shelf (id) ON DELETE CASCADE);
        CREATE TABLE book (id INT PRIMARY KEY, shelf INT, CONSTRAINT a FOREIGN KEY (shelf) REFERENCES shelf (id) ON DELETE CASCADE);
        INSERT INTO atlas VALUES (1, 1, '<a/>'); INSERT INTO book VALUES (1, 1); DELETE FROM shelf";
    for (version, order) in [("12.0.2", ["d book 1", "d atlas 1"]), ("12.3.1", ["d atlas 1", "d book 1"])] {
        let server =
            Server::start_with(Brand::MariaDb118, &[&format!("--version={version}-MariaDB"), "--binlog-checksum=NONE"]);
        let mut relay = Relay::with_config(&server, "source.tls.mode = 'disabled'");
        relay.source = disguised_url(&server, &[("map longtext", "map XMLTYPE ")]);
        let mut sql = server.fresh_app();
        relay.catch_up();
        sql.run(tables);
        let events = relay.catch_up();
        assert_eq!(summary(&events)[3..5], order);
        assert!(events.iter().any(|event| event["before"]["map"] == "<a/>"));
        assert!(events.iter().all(|event| event["notice"].is_null()));
    }
}

#[test]
fn the_binlog_inside_innodb_is_refused_by_name() {
    let server = Server::start(Brand::MariaDb);
    let mut relay = Relay::new(&server);
    relay.source = disguised_url(&server, &[("innodb_data_file_path", "binlog_storage_engine")]);
    let report = relay.check().stopped_with(Kind::Source, &[]).stdout;
    assert!(report.contains("FAIL  binlog_storage_engine"), "{report}");
    relay.try_catch_up().stopped_with(Kind::Source, &["binlog inside InnoDB"]);
}

#[test]
fn statements_of_percona_server_and_mysql_9_7_are_followed() {
    let server = Server::start_with(Brand::MySql, &["--binlog-checksum=NONE"]);
    let mut sql = teams(&server);
    let mut relay = Relay::with_config(&server, "source.tls.mode = 'disabled'\nshadow.on_unknown = 'stop'");
    let words = &[
        ("CREATE DATABASE dictionary_of_words_1", "CREATE COMPRESSION_DICTIONARY d ('a')"),
        ("CREATE DATABASE policy_for_masking", "CREATE MASKING POLICY p (a) (NULL)"),
        (
            "/* Percona Server says more about the column here    */",
            "COLUMN_FORMAT COMPRESSED WITH COMPRESSION_DICTIONARY d ",
        ),
    ];
    relay.source = disguised_url(&server, words);
    relay.catch_up();
    sql.run(&format!(
        "{}; DROP DATABASE dictionary_of_words_1; {}; DROP DATABASE policy_for_masking",
        words[0].0, words[1].0
    ));
    sql.run(&format!("ALTER TABLE member ADD story TEXT {}; DELETE FROM team WHERE id = 1", words[2].0));
    assert_eq!(summary(&relay.catch_up()), ["d member 1", "d member 2", "d team 1"]);
}

#[test]
fn a_failure_that_repeats_at_one_position_is_reported() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, mut relay) = (teams(&server), Relay::stopping(&server));
    let mut events = relay.catch_up();
    sql.run("DELETE FROM team WHERE id = 1; INSERT INTO member VALUES (9, 2, 'too much for the proxy')");
    relay.source = edited_url(&server, |packet, _| find(packet, "too much").is_none());
    let stopped = relay.start(&[]).wait().stopped_with(Kind::Unreadable, &["in a row have failed at bin.000001:"]);
    assert_eq!(summary(&stopped.events()), ["d member 1", "d member 2", "d team 1"]);
    relay.source = server.url();
    events.extend(stopped.events().into_iter().chain(relay.catch_up()));
    assert_replays(&events, &mut sql);
}

#[test]
fn mysql_5_7_is_not_asked_for_a_list_of_replicas_that_it_would_garble() {
    let (server, port) = (Server::start(Brand::MySql57), free_port());
    let (mut sql, relay) = (teams(&server), Relay::new(&server));
    let mut running = relay.start(&["--listen", &port.to_string()]);
    running.wait_for_log("serving clients");
    let replica = Server::start_with(Brand::MySql57, &["--server-id=2"]);
    let change = format!(
        "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {port}, MASTER_USER = 'root', MASTER_AUTO_POSITION = 1"
    );
    let gtids = sql.value("SELECT @@global.gtid_executed");
    teams(&replica).run(&format!("RESET MASTER; SET GLOBAL gtid_purged = '{gtids}'; {change}; START SLAVE"));
    sql.run("DELETE FROM team WHERE id = 1");
    replica.catch_up_with(&server);
    replica.sql().run("STOP SLAVE");
    running.terminate().succeeded();
    wait_until("an empty list", || sql.0.rows("SHOW SLAVE HOSTS").unwrap().is_empty());

    sql.run("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1");
    assert_replays(&relay.catch_up(), &mut sql);
    relay.check().succeeded();
    assert_eq!(sql.value("SELECT COUNT(*) FROM mysql.general_log WHERE argument = 'SHOW SLAVE HOSTS'"), "0");
}

#[test]
fn a_commit_that_awaits_semi_sync_on_mysql_8_4_is_no_reset() {
    let server = Server::start(Brand::MySql84);
    let (mut sql, relay) = (teams(&server), Relay::new(&server));
    sql.run("INSTALL PLUGIN rpl_semi_sync_source SONAME 'semisync_source.so'");
    let mut running = relay.start(&[]);
    running.wait_until_following();
    sql.run("SET GLOBAL rpl_semi_sync_source_timeout = 600000, GLOBAL rpl_semi_sync_source_enabled = 1");
    let mut writer = server.sql();
    let writing = std::thread::spawn(move || writer.run("DELETE FROM app.team WHERE id = 1"));
    wait_for_change(&mut running, "d team 1");
    let mut events = running.terminate().succeeded().events();
    let mut running = relay.start(&[]);
    running.wait_until_following();
    sql.run("SET GLOBAL rpl_semi_sync_source_enabled = 0; DELETE FROM team WHERE id = 2");
    writing.join().unwrap();
    wait_for_change(&mut running, "d team 2");
    events.extend(running.terminate().succeeded().events());
    assert_replays(&events, &mut sql);
}
