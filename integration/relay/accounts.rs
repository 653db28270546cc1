//! Accounts with fewer rights and tighter limits than `root`.

use std::fs;

use fkrelay::internals::base::Kind;

use super::fixtures::{many_members, reader_url, summary, teams, wait_for_change};
use crate::harness::{Brand, Relay, Server, Sql, assert_mirrors, assert_replays, free_port, run};

const READER: &str = "reader@'127.0.0.1'";

/// With the README's grants, changed by `statement`.
fn reader(server: &Server, statement: &str) -> Relay {
    let mut relay = Relay::new(server);
    relay.source = reader_url(server);
    server.sql().run(statement);
    relay
}

#[track_caller]
fn assert_works(relay: &Relay, sql: &mut Sql) {
    relay.check().succeeded();
    let mut events = relay.catch_up();
    sql.run("DELETE FROM app.team WHERE id = 1");
    events.extend(relay.catch_up());
    assert_replays(&events, sql);
    run(&mut relay.command("verify"));
}

#[test]
fn select_on_the_databases_in_use_is_enough_unless_a_cascade_comes_from_another() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run(
            "CREATE DATABASE hr; CREATE TABLE hr.boss (id INT PRIMARY KEY, team INT,
               FOREIGN KEY (team) REFERENCES app.team (id) ON DELETE SET NULL);
             INSERT INTO hr.boss VALUES (1, 1)",
        );
        let relay = reader(&server, &format!("REVOKE SELECT ON *.* FROM {READER}; GRANT SELECT ON app.* TO {READER}"));
        assert!(relay.check().succeeded().stdout.contains("granted only on `app`"));
        let mut events = relay.catch_up();
        sql.run("ALTER TABLE hr.boss ADD age INT; UPDATE hr.boss SET age = 9; DELETE FROM team WHERE id = 1");
        events.extend(relay.catch_up());
        assert!(events.iter().all(|event| event["source"]["db"] == "app"));
        assert_mirrors(&events, &mut sql, &["team", "member"]);
        let listening = relay.start(&["--listen", &free_port().to_string()]).wait();
        listening.stopped_with(Kind::Source, &["granted on all databases"]);

        sql.run("CREATE TABLE desk (boss INT, FOREIGN KEY (boss) REFERENCES hr.boss (id) ON DELETE CASCADE)");
        assert!(relay.check().stopped_with(Kind::Source, &[]).stdout.contains("GRANT SELECT ON `hr`.*"));
        relay.try_catch_up().stopped_with(Kind::Source, &["GRANT SELECT ON `hr`.*", "verify --repair"]);
        sql.run(&format!("GRANT SELECT ON hr.* TO {READER}"));
        assert!(summary(&relay.catch_up()).contains(&"r boss 1".to_owned()));
        sql.run("INSERT INTO desk VALUES (1); DELETE FROM hr.boss");
        assert!(summary(&relay.catch_up()).contains(&"d desk null".to_owned()));
    }
}

#[test]
fn a_partial_revoke_on_the_servers_own_database_changes_nothing() {
    let server = Server::start_with(Brand::MySql, &["--partial-revokes=ON"]);
    let mut sql = teams(&server);
    assert_works(&reader(&server, &format!("REVOKE SELECT ON mysql.* FROM {READER}")), &mut sql);
}

#[test]
fn limits_on_queries_do_not_break_off_a_reading() {
    for (brand, limit) in [(Brand::MariaDb, "max_statement_time = 0.001"), (Brand::MySql, "max_execution_time = 1")] {
        let server = Server::start(brand);
        let mut sql = many_members(&server, 20_000);
        assert_works(&reader(&server, &format!("SET GLOBAL max_join_size = 5, GLOBAL {limit}")), &mut sql);
    }
}

#[test]
fn three_connections_are_enough_and_two_are_refused_by_check() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        let relay = reader(&server, &format!("ALTER USER {READER} WITH MAX_USER_CONNECTIONS 3"));
        assert_works(&relay, &mut sql);
        sql.run("SET sql_log_bin = 0; DELETE FROM member WHERE id = 3");
        run(relay.command("verify").arg("--repair"));
        assert_eq!(summary(&relay.catch_up()), ["d member 3"]);
        sql.run(&format!("ALTER USER {READER} WITH MAX_USER_CONNECTIONS 2"));
        assert!(relay.check().stopped_with(Kind::Source, &[]).stdout.contains("FAIL  max_user_connections"));
    }
}

#[test]
fn an_account_with_sha256_password_is_given_a_remedy_that_works() {
    let server = Server::start(Brand::MySql);
    let mut sql = teams(&server);
    let mut relay = reader(&server, &format!("ALTER USER {READER} IDENTIFIED WITH sha256_password BY 'pw'"));
    relay.source = relay.source.replace("reader", "reader:pw");
    relay.try_catch_up().stopped_with(Kind::Source, &["sha256_password", "IDENTIFIED WITH caching_sha2_password"]);
    sql.run(&format!("ALTER USER {READER} IDENTIFIED WITH caching_sha2_password BY 'pw'"));
    assert_works(&relay, &mut sql);
}

#[test]
fn a_grant_on_one_more_database_brings_its_tables_and_their_cascades() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run("CREATE DATABASE other; CREATE TABLE other.memo (id INT PRIMARY KEY)");
        let relay =
            reader(&server, &format!("REVOKE SELECT ON *.* FROM {READER}; GRANT SELECT ON other.* TO {READER}"));
        let mut events = relay.catch_up();
        sql.run(&format!("DELETE FROM team WHERE id = 3; ALTER TABLE team ADD n INT; GRANT SELECT ON app.* TO {READER}; DELETE FROM team WHERE id = 2"));
        events.extend(relay.catch_up());
        sql.run("DELETE FROM team WHERE id = 1 AND FALSE; DELETE FROM member WHERE id = 2; UPDATE team SET id = 7");
        events.extend(relay.catch_up());
        assert_replays(&events, &mut sql);
        run(&mut relay.command("verify"));
    }
}

#[test]
fn a_password_is_rotated_in_either_order() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (teams(&server), reader(&server, &format!("ALTER USER {READER} IDENTIFIED BY 'first'")));
    let file = relay.home().join("password");
    fs::write(&file, "first\n").unwrap();
    relay.set_config(&format!("source.password_file = '{}'", file.display()));
    let mut running = relay.start(&[]);
    running.wait_until_following();

    fs::write(&file, "second\n").unwrap();
    sql.run("KILL USER reader; DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d team 1");
    sql.run(&format!("ALTER USER {READER} IDENTIFIED BY 'second'; KILL USER reader; DELETE FROM team WHERE id = 2"));
    wait_for_change(&mut running, "d team 2");

    sql.run(&format!("ALTER USER {READER} IDENTIFIED BY 'third'; KILL USER reader; DELETE FROM team WHERE id = 3"));
    running.wait_for_log("Access denied");
    fs::write(&file, "third\n").unwrap();
    wait_for_change(&mut running, "d team 3");
    let finished = running.terminate().succeeded();
    assert!(!finished.stderr.contains("third"));
    assert_replays(&finished.events(), &mut sql);
}

#[test]
fn mysql_8_4_is_not_believed_about_a_user_that_it_does_not_know() {
    let server = Server::start(Brand::MySql84);
    let mut relay = Relay::new(&server);
    let mut refusals = (0..40).map(|at| {
        relay.source = server.url().replace("root", &format!("typo{at}:x"));
        let refusal = relay.check();
        refusal.stdout + &refusal.stderr
    });
    let decoy = refusals.find(|text| text.contains(" sha256_password")).unwrap();
    assert!(decoy.contains("does not exist"), "{decoy}");
}

#[test]
fn another_users_directory_is_left_alone() {
    let server = Server::start(Brand::MariaDb);
    teams(&server);
    let relay = Relay::new(&server);
    relay.catch_up();
    if std::os::unix::fs::chown(relay.data_dir().join("format.json"), Some(65_534), None).is_err() {
        return eprintln!("SKIPPED: only root can write to another user's directory");
    }
    relay.ask("verify", &["--repair"]).stopped_with(Kind::DataDir, &["sudo -u '#65534'"]);
}
