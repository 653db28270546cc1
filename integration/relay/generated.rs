//! Generated columns that fkrelay must work out itself: new ones, and those that MariaDB 11.8 leaves out of the binlog.

use super::fixtures::teams;
use crate::harness::{Brand, Relay, Server, assert_mirrors_column, unavailable};

#[test]
fn a_new_year_is_computed() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let server = Server::start(brand);
        let (mut sql, relay) = (teams(&server), Relay::new(&server));
        sql.run("ALTER TABLE member ADD born DATE; UPDATE member SET born = '1987-03-04' WHERE id = 1");
        relay.catch_up();
        sql.run("ALTER TABLE member ADD year YEAR AS (YEAR(born)) VIRTUAL");
        let expected = sql.column("SELECT IFNULL(year, 'null') FROM member WHERE team = 1 ORDER BY id");
        sql.run("DELETE FROM team WHERE id = 1");
        let events = Vec::from_iter(relay.catch_up().into_iter().filter(|event| event["cascade"].is_object()));
        assert_eq!(Vec::from_iter(events.iter().map(|event| event["before"]["year"].to_string())), expected);
        assert!(events.iter().all(|event| unavailable(event).is_empty()));
    }
}

#[test]
fn what_only_mariadb_11_8_can_compute_reaches_consumers_all_the_same() {
    let server = Server::start(Brand::MariaDb118);
    // A child is always kept. The other table is not, with that setting.
    for (config, key) in
        [("", ", FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE"), ("shadow.small_table_size = '0'", "")]
    {
        let mut sql = teams(&server);
        sql.run(&format!(
            "CREATE TABLE visit (id INT PRIMARY KEY, team INT, n INT, at TIMESTAMP NULL, hour INT AS (HOUR(at)) VIRTUAL{key});
             INSERT INTO visit (id, team, at) VALUES (1, 1, '2020-01-01 05:00'), (2, 2, '2020-01-01 06:00'), (3, 3, NULL)"
        ));
        let relay = Relay::with_config(&server, config);
        let mut events = relay.catch_up();
        sql.run("UPDATE visit SET n = 1");
        events.extend(relay.catch_up());
        assert!(key.is_empty() || events.iter().all(|event| unavailable(event).is_empty()));
        sql.run("UPDATE visit SET at = '2020-01-01 09:00' WHERE id = 1; DELETE FROM visit WHERE id = 2; DELETE FROM team WHERE id = 3");
        events.extend(relay.catch_up());
        assert_mirrors_column(&events, &mut sql, "visit", "hour");
        relay.ask("verify", &[]).succeeded();
    }
}
