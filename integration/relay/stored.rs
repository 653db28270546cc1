//! A data directory of each released format opens whole.
//!
//! An archive in `integration/stored/` holds the directory and its source's binlog, which goes one
//! cascade further. Archives are never rewritten: a new format gets a new one from `write_archive`.

use std::fs;
use std::process::Command;

use fkrelay::data_dir::FORMAT_VERSION;

use super::fixtures::{summary, teams};
use crate::harness::{Brand, Relay, Server, assert_replays, project_file, run};

/// String keys, a second key, and a child without a primary key, after a schema change.
const MORE_TABLES: &str = "CREATE TABLE region (code VARCHAR(9) PRIMARY KEY);
    CREATE TABLE stall (id INT, team INT, region VARCHAR(9),
      FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE,
      FOREIGN KEY (region) REFERENCES region (code) ON DELETE SET NULL);
    INSERT INTO region VALUES ('nörd');
    INSERT INTO stall VALUES (1, 1, NULL), (1, 1, NULL), (2, 2, 'NORD'), (3, 3, 'nord');
    ALTER TABLE stall MODIFY id BIGINT;
    DELETE FROM team WHERE id = 3";
const UNREAD: &str = "DELETE FROM team WHERE id = 1; DELETE FROM region";

#[test]
fn every_released_format_opens_with_its_log_and_its_shadow() {
    for format in 1..=FORMAT_VERSION {
        let mut server = Server::start(Brand::MariaDb);
        teams(&server).run(&format!("{MORE_TABLES}; {UNREAD}"));
        server.shut_down();
        let relay = Relay::new(&server);
        let archive = project_file(&format!("integration/stored/format-{format}.tar.gz"));
        run(Command::new("tar").args(["--extract", "--touch", "--file"]).arg(archive).current_dir(relay.home()));
        for file in ["bin.000001", "bin.state"] {
            fs::copy(relay.home().join(file), server.home().join("data").join(file)).unwrap();
        }
        server.start_again();

        assert_eq!(
            summary(&relay.catch_up()),
            ["d member 1", "d member 2", "d stall 1", "d stall 1", "d team 1", "u stall 2", "d region null"]
        );
        assert_replays(&relay.whole_log(), &mut server.sql());
    }
}

#[test]
#[ignore = "run it once for a new format"]
fn write_archive() {
    let archive = project_file(&format!("integration/stored/format-{FORMAT_VERSION}.tar.gz"));
    assert!(!archive.exists());
    let mut server = Server::start(Brand::MariaDb);
    let mut sql = teams(&server);
    let relay = Relay::new(&server);
    relay.catch_up();
    sql.run(MORE_TABLES);
    relay.catch_up();
    sql.run(UNREAD);
    server.shut_down();
    let mut tar = Command::new("tar");
    tar.args(["--create", "--gzip", "--sparse", "--numeric-owner", "--file"]).arg(archive);
    run(tar
        .arg("-C")
        .arg(relay.home())
        .arg("data")
        .arg("-C")
        .arg(server.home().join("data"))
        .args(["bin.000001", "bin.state"]));
}
