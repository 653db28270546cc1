//! The data directory holds only what some reader needs, and still every cascade of theirs is exact.

use serde_json::json;

use super::{assert_not_on_disk, is_on_disk, last_row};
use crate::harness::{Brand, Relay, Running, Server, Sql, assert_mirrors, assert_mirrors_column, free_port, scale};
use crate::relay::fixtures::{SLOW_SNAPSHOT, summary};
use crate::sink::broker::Broker;
use crate::sink::kafka_config;

const TABLES: [&str; 5] = ["org", "team", "member", "badge", "desk"];

/// org <- team <- member <- badge, and team <- desk. Each row's `note` and `code` name its table.
fn chain(server: &Server) -> Sql {
    let mut sql = server.fresh_app();
    for (table, parent) in TABLES.into_iter().zip(["", "org", "team", "member", "team"]) {
        let key = format!(", FOREIGN KEY (up) REFERENCES {parent} (id) ON DELETE CASCADE ON UPDATE CASCADE");
        let key = if parent.is_empty() { "" } else { &key };
        sql.run(&format!(
            "CREATE TABLE {table} (id INT PRIMARY KEY, up INT, note TEXT NOT NULL, code CHAR(30), KEY (code){key})"
        ));
    }
    add_rows(&mut sql, 1..=20);
    sql
}

fn add_rows(sql: &mut Sql, ids: impl Iterator<Item = u32> + Clone) {
    for table in TABLES {
        let rows = ids.clone().map(|id| format!("({id}, {id}, 'note-of-{table}', 'code-of-{table}')"));
        sql.run(&format!("INSERT INTO {table} (id, up, note, code) VALUES {}", Vec::from_iter(rows).join(",")));
    }
}

#[test]
fn without_clients_nothing_is_stored_for_them() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let (mut sql, mut relay) = (chain(&server), Relay::new(&server));
        sql.run(
            "CREATE DATABASE hr; CREATE TABLE hr.pay (id INT PRIMARY KEY, v TEXT); CREATE USER few@'127.0.0.1';
             GRANT SELECT ON app.* TO few@'127.0.0.1'; GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO few@'127.0.0.1'",
        );
        relay.source = server.url().replace("root", "few");
        relay.catch_up();
        sql.run(
            "INSERT INTO hr.pay VALUES (1, 'a-salary'); ALTER TABLE hr.pay COMMENT 'a-salary';
             CREATE USER newcomer IDENTIFIED BY 'x'; CREATE VIEW seen AS SELECT 'a-constant'; DELETE FROM org WHERE id = 1",
        );
        assert_eq!(summary(&relay.catch_up()).len(), 5);
        ["a-salary", "newcomer", "a-constant"].iter().for_each(|text| assert_not_on_disk(&relay, text));
    }
}

#[test]
fn an_excluded_table_is_stored_only_as_far_as_a_published_cascade_goes_through_it() {
    let server = Server::start(Brand::MariaDb);
    for mode in ["chunked", "one-position"] {
        let mut sql = chain(&server);
        let relay =
            Relay::with_config(&server, &format!("output.include_tables = ['app.member']\nsnapshot.mode = '{mode}'"));
        let mut events = relay.catch_up();
        add_rows(&mut sql, 21..=25);
        sql.run("DELETE FROM org WHERE id IN (1, 21); UPDATE team SET id = 99 WHERE id = 2");
        events.extend(relay.catch_up());
        sql.run("SET sql_log_bin = 0; DELETE FROM org WHERE id = 3; SET sql_log_bin = 1");
        relay.ask("verify", &["--repair"]).succeeded();
        sql.run("DELETE FROM org WHERE id = 4");
        crate::relay::fixtures::purge(&mut sql);
        relay.ask("verify", &["--repair"]).succeeded();
        events.extend(relay.catch_up());
        assert_mirrors_column(&events, &mut sql, "member", "up");
        assert!(is_on_disk(&relay, "note-of-member") && is_on_disk(&relay, "code-of-team"));
        ["-of-org", "note-of-team", "-of-badge", "-of-desk"].iter().for_each(|text| assert_not_on_disk(&relay, text));
    }
}

#[test]
fn a_masked_column_outside_keys_is_not_stored_and_is_read_again_when_its_rule_is_lifted() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = chain(&server);
        sql.run(
            "ALTER TABLE badge ADD data JSON, ADD loud TEXT AS (UPPER(CONCAT(note, up))); UPDATE badge SET data = '[\"note-of-json\"]';
             CREATE TABLE keyless (up INT, note TEXT, FOREIGN KEY (up) REFERENCES org (id) ON DELETE CASCADE);
             INSERT INTO keyless VALUES (1, 'note-of-one'), (1, 'note-of-another'), (5, 'note-of-one')",
        );
        let relay = Relay::with_config(&server, "output = { mask_columns = ['.*note'], exclude_columns = ['.*data'] }");
        let mut events = relay.catch_up();
        add_rows(&mut sql, 21..=25);
        sql.run("UPDATE member SET id = 99 WHERE id = 2; ALTER TABLE desk MODIFY note VARCHAR(99); DELETE FROM org WHERE id = 1");
        events.extend(relay.catch_up());
        assert_eq!(summary(&events).iter().filter(|change| change.starts_with("d keyless")).count(), 2);
        let badge = json!({"id": 2, "up": 99, "note": "********", "code": "code-of-badge", "loud": "********"});
        assert_eq!(last_row(&events, "badge"), badge);
        relay.ask("verify", &[]).succeeded();
        assert_not_on_disk(&relay, "note-of");

        relay.set_config("");
        sql.run("UPDATE team SET id = 98 WHERE id = 3");
        events.extend(relay.catch_up());
        TABLES.iter().for_each(|table| assert_mirrors_column(&events, &mut sql, table, "note"));
        sql.run("DELETE FROM org WHERE id = 5");
        assert!(relay.catch_up().iter().all(|event| event["before"]["note"].as_str().unwrap().starts_with("note-of")));
        relay.ask("verify", &[]).succeeded();
    }
}

#[test]
fn a_rule_that_is_lifted_in_the_middle_of_a_snapshot_reaches_every_row() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = chain(&server);
    add_rows(&mut sql, 21..=60);
    let relay = Relay::with_config(&server, &format!("{SLOW_SNAPSHOT}output.mask_columns = ['.*note']"));
    let mut running = relay.start(&[]);
    running.wait_until("some members", |it| summary(&it.events()).contains(&"r member 11".to_owned()));
    let first = running.terminate().events();
    relay.set_config("");
    sql.run("DELETE FROM org WHERE id IN (1, 59)");
    let events = [first, relay.catch_up()].concat();
    TABLES.iter().for_each(|table| assert_mirrors_column(&events, &mut sql, table, "note"));
}

#[test]
fn a_new_column_that_is_left_out_is_not_taken_for_null_when_it_gets_a_key() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = chain(&server);
    let relay = Relay::with_config(&server, "output.mask_columns = ['.*owner']");
    let mut events = relay.catch_up();
    sql.run(
        "ALTER TABLE desk ADD owner INT; UPDATE desk SET owner = 20 WHERE id < 5;
         ALTER TABLE desk ADD FOREIGN KEY (owner) REFERENCES member (id) ON DELETE CASCADE",
    );
    events.extend(relay.catch_up());
    sql.run("DELETE FROM member WHERE id = 20");
    events.extend(relay.catch_up());
    assert_mirrors(&events, &mut sql, &TABLES);
}

#[test]
fn a_new_child_of_an_excluded_table_gets_the_cascades_from_before_that_was_read() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = chain(&server);
    let relay = Relay::with_config(&server, "output.include_tables = ['app.pin']");
    let mut events = relay.catch_up();
    sql.run(
        "CREATE TABLE pin (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES member (id) ON DELETE CASCADE);
         INSERT INTO pin SELECT id, id FROM member; DELETE FROM org WHERE id < 4",
    );
    events.extend(relay.catch_up());
    assert_mirrors(&events, &mut sql, &["pin"]);
    sql.run("DELETE FROM org WHERE id = 4");
    assert_eq!(summary(&relay.catch_up()), ["d pin 4"]);
    assert_not_on_disk(&relay, "note-of");
}

#[test]
fn tables_that_join_the_filter_under_cascades_and_kills_end_exact() {
    let server = Server::start(Brand::MariaDb);
    for seed in 0..scale("SEEDS", 2) {
        let (mut sql, mut random, mut tables) = (chain(&server), fastrand::Rng::with_seed(seed), TABLES);
        random.shuffle(&mut tables);
        eprintln!("seed {seed}: {tables:?}");
        let (relay, mut events, mut next_id) = (Relay::new(&server), Vec::new(), 21);
        for count in 1..=tables.len() {
            let masks = if count < tables.len() && random.bool() { "'.*note'" } else { "" };
            let included = tables[..count].join("|");
            relay.set_config(&format!(
                "{SLOW_SNAPSHOT}output = {{ include_tables = ['app.({included})'], mask_columns = [{masks}] }}"
            ));
            let mut running = relay.start(&[]);
            running.wait_until_following();
            for _ in 0..random.u32(5..30) {
                add_rows(&mut sql, next_id..=next_id);
                let (table, id) = (TABLES[random.usize(..3)], random.u32(1..next_id));
                match random.bool() {
                    true => sql.run(&format!("DELETE FROM {table} WHERE id = {id}")),
                    false => sql.run(&format!("UPDATE {table} SET id = -id WHERE id = {id}")),
                }
                next_id += 1;
            }
            events.extend(if random.bool() { running.kill() } else { running.terminate().succeeded() }.events());
        }
        events.extend(relay.catch_up());
        for (table, column) in TABLES.iter().flat_map(|table| [(table, "up"), (table, "note")]) {
            assert_mirrors_column(&events, &mut sql, table, column);
        }
    }
}

#[test]
fn a_run_for_one_sink_stores_what_the_other_needs() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let mut sql = chain(&server);
    let relay = Relay::with_config(&server, "output.include_tables = ['app.badge']");
    let mut events = relay.catch_up();
    relay.set_config(&kafka_config(&broker, "narrower", "include_tables = ['app.org']", ""));
    sql.run("DELETE FROM org WHERE id = 1; UPDATE badge SET note = 'new'");
    relay.catch_up();
    relay.set_config("output.include_tables = ['app.badge']");
    events.extend(relay.catch_up());
    assert_mirrors_column(&events, &mut sql, "badge", "note");
    assert_not_on_disk(&relay, "-of-desk");
}

#[test]
fn keep_stores_an_excluded_table() {
    let server = Server::start(Brand::MariaDb);
    let (_sql, relay) = (chain(&server), Relay::with_config(&server, "output.include_tables = ['app.org']"));
    relay.catch_up();
    relay.ask("keep", &["app.member"]).succeeded();
    relay.catch_up();
    assert!(relay.ask("verify", &[]).succeeded().stdout.contains("Compared 3 tables"));
    assert!(is_on_disk(&relay, "note-of-member"));
}

#[test]
fn a_migration_of_an_excluded_table_hears_of_its_cascades() {
    let server = Server::start(Brand::MariaDb);
    for has_relay in [true, false] {
        let mut sql = chain(&server);
        let relay = Relay::with_config(&server, "output.include_tables = ['app.org']");
        let mut running = has_relay.then(|| relay.start(&[]));
        running.iter_mut().for_each(Running::wait_until_following);
        let (postpone, mut command) = (relay.hold(), relay.command("migrate"));
        command.args(["app.member", "--alter=MODIFY code CHAR(40)", "--execute", "--postpone-file"]).arg(postpone);
        let mut migration = Running::start(&mut command);
        migration.wait_for_log("postponing the cut-over");
        sql.run("DELETE FROM org WHERE id < 4; UPDATE member SET note = 'note-of-mine'");
        assert_not_on_disk(&relay, "note-of-m");
        relay.release();
        let said = migration.wait().succeeded().stderr;
        assert!(!said.contains("differed") && !said.contains("lacks some changes"), "{said}");
        assert_eq!(sql.value("SELECT COUNT(*) FROM member WHERE note = 'note-of-mine'"), "17");
    }
}

#[test]
fn clients_that_come_later_begin_from_there_with_whole_rows() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = chain(&server);
    let relay = Relay::with_config(&server, "output = { include_tables = ['app.team'], mask_columns = ['.*note'] }");
    relay.catch_up();
    let port = free_port().to_string();
    let read = |first_file: &str| {
        let mut command = crate::serve::stage::program(Brand::MariaDb, "binlog", port.parse().unwrap());
        Running::start(command.args(["--read-from-remote-server", "--to-last-log", "-v", first_file])).wait()
    };
    sql.run("DELETE FROM org WHERE id = 1");
    let mut running = relay.start(&["--listen", &port]);
    running.wait_for_log("serving clients");
    sql.run("DELETE FROM org WHERE id = 2");
    assert!(read("fkrelay-bin.000001").stderr.contains("purged"));
    running.wait_until("the cascade", |_| {
        let served = read("fkrelay-bin.000002").stdout;
        assert!(!served.contains("@1=1\n"), "{served}");
        TABLES.iter().all(|table| served.contains(&format!("note-of-{table}")))
    });
}
