//! Work on whole tables, which the stream does not wait for. Threads are held at named points, so nothing here is timed.

use std::fs;
use std::path::Path;

use serde_json::Value;

use super::fixtures::{Writers, incompressible, summary, teams, wait_for_change};
use crate::harness::{Brand, Relay, Running, Server, assert_mirrors, assert_replays, follows_ddl, is_row_change, run};

const NO_SPARE_TABLES: &str = "shadow.spare_size = '0'\n";
const PINS: &str = "CREATE TABLE pin (id INT PRIMARY KEY, member INT); INSERT INTO pin VALUES (1, 1), (2, 3), (3, 4)";
const ADD_KEY: &str =
    "ALTER TABLE pin ADD CONSTRAINT pinned FOREIGN KEY (member) REFERENCES member (id) ON DELETE CASCADE";

#[test]
fn everyday_ddl_neither_sorts_nor_reads_a_table() {
    let server = Server::start(Brand::MariaDb);
    let changes = [
        "ALTER TABLE member ADD age INT NOT NULL DEFAULT 7 AFTER id",
        "ALTER TABLE member DROP name",
        "ALTER TABLE member DROP FOREIGN KEY in_team; UPDATE member SET team = 1 WHERE id = 3;
         ALTER TABLE member ADD FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE",
        "ALTER TABLE member ADD coach INT; ALTER TABLE member ADD FOREIGN KEY (coach) REFERENCES team (id) ON DELETE CASCADE;
         UPDATE member SET coach = 1 WHERE id = 4",
        "ALTER TABLE vote ADD weight INT NOT NULL DEFAULT 1; UPDATE vote SET weight = 2 LIMIT 1; DELETE FROM vote WHERE weight = 1 LIMIT 1",
        "SET foreign_key_checks = 0; ALTER TABLE member DROP FOREIGN KEY in_team; ALTER TABLE member MODIFY id BIGINT;
         ALTER TABLE member ADD FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE; SET foreign_key_checks = 1",
        "TRUNCATE vote; INSERT INTO vote VALUES (1)",
        "DROP TABLE vote",
    ];
    for change in changes {
        let mut sql = teams(&server);
        sql.run("CREATE TABLE vote (team INT, FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE); INSERT INTO vote VALUES (1), (1), (1), (2)");
        let relay = Relay::new(&server);
        let events = relay.catch_up();
        sql.run(&format!("{change}; DELETE FROM team WHERE id = 1"));
        let mut command = relay.command("run");
        let finished =
            Running::start(command.args(["--until", "caught-up", "--log-level", "debug"])).wait().succeeded();
        assert!(
            !finished.stderr.contains("sorting") && !finished.stderr.contains("snapshot"),
            "{change}: {}",
            finished.stderr
        );
        assert_mirrors(&[events, finished.events()].concat(), &mut sql, &["team", "member"]);
        run(&mut relay.command("verify"));
    }
}

#[test]
fn only_a_cascade_that_needs_the_new_keys_waits_for_a_sort() {
    let server = Server::start(Brand::MariaDb);
    // With the first change the old keys still find the rows, and with the second they do not.
    for change in ["DO 0", "ALTER TABLE pin DROP PRIMARY KEY, ADD PRIMARY KEY (member, id)"] {
        let mut sql = teams(&server);
        sql.run(PINS);
        let relay = Relay::new(&server);
        let mut running = relay.start_held("shadow-sorted", &[]);
        running.wait_until_following();
        sql.run(&format!("{change}; {ADD_KEY}"));
        running.wait_for_log("holding at");
        sql.run("INSERT INTO pin VALUES (4, 2); UPDATE pin SET member = 2 WHERE id = 2; DELETE FROM pin WHERE id = 1; INSERT INTO team VALUES (9)");
        wait_for_change(&mut running, "c team 9");

        // The changes that were set aside must outlive a restart.
        let mut events = running.terminate().succeeded().events();
        let mut running = relay.start_held("shadow-sorted", &[]);
        sql.run("INSERT INTO pin VALUES (5, 1); DELETE FROM team WHERE id = 1");
        running.wait_until("the wait to show", |_| relay.status()["waits"]["disk"].is_object());
        relay.release();
        wait_for_change(&mut running, "d team 1");
        events.extend(running.terminate().succeeded().events());
        events.retain(|event| !follows_ddl(event));
        assert_replays(&events, &mut sql);
    }
}

#[test]
fn a_locked_table_that_awaits_its_reading_holds_no_other_up() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run(&format!("{PINS}; CREATE TABLE tag LIKE pin; INSERT INTO tag SELECT * FROM pin; CREATE TABLE pulse (id INT PRIMARY KEY)"));
        let relay = Relay::with_config(&server, NO_SPARE_TABLES);
        let mut events = relay.catch_up();
        relay.set_config(&format!("{NO_SPARE_TABLES}shadow.tables = ['app.pin', 'app.tag']"));
        let mut locker = server.sql();
        locker.run("LOCK TABLES app.pin WRITE");
        let mut running = relay.start(&[]);
        running.wait_until_following();
        for id in 1..=3 {
            sql.run(&format!("INSERT INTO pulse VALUES ({id})"));
            wait_for_change(&mut running, &format!("c pulse {id}"));
        }
        let awaiting = || relay.status()["process"]["tables_awaiting_reread"].clone();
        running.wait_until("the other table to be read", |running| {
            running.stderr().contains("rows of `app`.`tag`") && awaiting() == 1
        });

        locker.run("UNLOCK TABLES");
        running.wait_until("the locked table to be read", |_| awaiting() == 0);
        sql.run(&format!("{ADD_KEY}; DELETE FROM team WHERE id = 1"));
        wait_for_change(&mut running, "d team 1");
        events.extend(running.terminate().succeeded().events());
        assert_replays(&events, &mut sql);
    }
}

#[test]
fn changes_during_a_reading_go_on_and_a_cascade_waits_for_it() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run(PINS);
        let relay = Relay::with_config(&server, NO_SPARE_TABLES);
        let mut running = relay.start_held("reread-stored", &[]);
        running.wait_until_following();
        sql.run(ADD_KEY);
        running.wait_for_log("holding at");
        sql.run("INSERT INTO pin VALUES (4, 2); UPDATE pin SET member = 2 WHERE id = 2; DELETE FROM pin WHERE id = 1");
        sql.run("UPDATE member SET name = 'no cascade'; INSERT INTO team VALUES (9)");
        wait_for_change(&mut running, "c team 9");

        sql.run("DELETE FROM team WHERE id = 1");
        running.wait_for_log("waits for its table to be read");
        relay.release();
        wait_for_change(&mut running, "d team 1");
        assert_replays(&running.terminate().succeeded().events(), &mut sql);
    }
}

#[test]
fn a_reading_gives_way_to_ddl() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let mut sql = teams(&server);
        sql.run(PINS);
        let relay = Relay::with_config(&server, NO_SPARE_TABLES);
        relay.catch_up();
        relay.set_config(&format!("{NO_SPARE_TABLES}shadow.tables = ['app.pin']"));
        sql.run("SET sql_log_bin = 0");
        for _ in 0..8 {
            sql.run("SET @rows = (SELECT COUNT(*) FROM pin); INSERT INTO pin SELECT id + @rows, member FROM pin");
        }
        // At this pace the reading would take a minute.
        let mut running = Running::start(relay.command("run").env("SLOW_POINTS", "snapshot-row-read"));
        running.wait_for_log("snapshot of 1 table ");
        sql.run("SET sql_log_bin = 1, lock_wait_timeout = 20; ALTER TABLE pin ADD note INT");
    }
}

#[test]
fn a_reading_that_a_cascade_waits_for_does_not_give_way() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run(PINS);
    let relay = Relay::with_config(&server, NO_SPARE_TABLES);
    let events = relay.catch_up();
    let mut running = relay.start_held("snapshot-row-read", &[]);
    sql.run(ADD_KEY);
    running.wait_for_log("holding at");
    sql.run("DELETE FROM team WHERE id = 1");
    running.wait_for_log("waits for its table to be read");
    assert!(sql.0.execute("ALTER TABLE pin WAIT 1 ADD note INT").is_err());
    relay.release();
    wait_for_change(&mut running, "d team 1");
    assert_replays(&[events, running.events()].concat(), &mut sql);
}

#[test]
fn a_late_snapshot_comes_in_slices_between_the_changes_to_its_table() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run("INSERT INTO member SELECT 10 + seq, 2, REPEAT('x', 200) FROM seq_1_to_40000");
    let relay = Relay::with_config(&server, "output.exclude_tables = ['app.member']\nshadow.tables = ['app.member']");
    relay.catch_up();
    // A sink that is behind may yet see some of the table's changes, so none is withheld from it.
    sql.run("INSERT INTO team VALUES (4)");
    Running::start(&mut relay.command("verify")).wait().succeeded();
    relay.set_config("snapshot.mode = 'one-position'");
    let mut running = relay.start_held("reread-stored", &[]);
    running.wait_for_log("holding at");
    sql.run("UPDATE member SET name = 'early' WHERE id IN (3, 40000); DELETE FROM team WHERE id = 1; INSERT INTO member VALUES (5, 3, 'new')");
    wait_for_change(&mut running, "c member 5");
    let writers = Writers::start(&server, 1, "UPDATE member SET name = UUID() WHERE id = 39999");
    relay.release();
    running.wait_until("the snapshot's end", |running| running.stdout().contains(r#""snapshot":"last""#));
    writers.finish();
    let events = [running.terminate().succeeded().events(), relay.catch_up()].concat();

    // A consumer that empties its copy at the first marker, and then upserts.
    let of_members: Vec<&Value> =
        events.iter().filter(|event| is_row_change(event) && event["source"]["table"] == "member").collect();
    let markers: Vec<_> = of_members
        .iter()
        .filter_map(|event| event["source"]["snapshot"].as_str())
        .filter(|it| !["true", "false"].contains(it))
        .collect();
    assert_eq!(markers, ["first", "last"]);
    let mut copy = std::collections::BTreeMap::new();
    for event in of_members.iter().skip_while(|event| event["op"] != "r") {
        copy.remove(&event["before"]["id"].as_i64());
        copy.extend(event["after"].as_object().map(|row| {
            (
                row["id"].as_i64(),
                vec![
                    Some(row["id"].to_string()),
                    Some(row["team"].to_string()),
                    row["name"].as_str().map(String::from),
                ],
            )
        }));
    }
    assert!(copy.into_values().eq(sql.rows("SELECT * FROM member ORDER BY id")));
    let slices = fs::read_dir(relay.data_dir().join("log"))
        .unwrap()
        .filter(|file| file.as_ref().unwrap().file_name().to_string_lossy().starts_with("rows."));
    assert!(slices.count() > 3);
}

#[test]
fn verify_leaves_the_stream_flowing() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    let mut running = relay.start_held("reread-stored", &[]);
    running.wait_until_following();
    // Rows are read only if the sums differ.
    sql.run("SET sql_log_bin = 0; INSERT INTO team VALUES (4); SET sql_log_bin = 1");
    let verifying = Running::start(&mut relay.command("verify"));
    running.wait_for_log("holding at");
    sql.run("DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d team 1");
    relay.release();
    assert!(verifying.wait().stdout.contains("`app`.`team`: 1 rows missing"));
    assert_eq!(summary(&running.events()).len(), 10);
}

fn folder_bytes(path: &Path) -> u64 {
    run(std::process::Command::new("sh").args(["-c", "du -sb \"$0\" 2>/dev/null; true"]).arg(path))
        .split('\t')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn the_rows_of_a_dropped_table_give_their_room_back() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    sql.run("CREATE TABLE photo (id INT PRIMARY KEY, body LONGBLOB)");
    sql.run(&format!("INSERT INTO photo SELECT seq, {} FROM seq_1_to_200", incompressible("seq", 500_000)));
    let relay = Relay::with_config(&server, "memory = '64MiB'\noutput.mode = 'changes-only'");
    relay.catch_up();
    let shadow = relay.data_dir().join("shadow");
    assert!(folder_bytes(&shadow) > 90 << 20);
    let mut running = relay.start(&[]);
    sql.run("DROP TABLE photo");
    running.wait_until("the room to come back", |_| folder_bytes(&shadow) < 40 << 20);
    sql.run("DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d member 2");
}
