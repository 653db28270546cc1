//! A migration that a release has left in any phase is finished or aborted.
//!
//! An archive in `integration/stored/` holds, for each phase, the data directory and a dump of the tables.
//! `write_journals` makes one, with `TEST_BINARY` set to the release that is to write it.

use std::path::Path;
use std::process::Command;

use super::club::{Club, Kind, assert_same, describe};
use crate::harness::{Brand, Running, Server, project_file, run};

const KIND: Kind = Kind::Widen("team");
/// Each phase, and the crash point that leaves it.
const PHASES: [(&str, &str); 4] = [
    ("copying", "migrate-chunk-copied:7"),
    ("cutting-over", "migrate-keys-added:1"),
    ("committed", "migrate-committed:1"),
    ("done", "none:1"),
];

fn client(program: &str, server: &Server) -> Command {
    let mut command = Command::new(program);
    command.args([
        "--no-defaults",
        "--default-character-set=utf8mb4",
        "-uroot",
        "-h127.0.0.1",
        &format!("-P{}", server.port),
    ]);
    command
}

fn unpack(server: &Server, phase: &str) -> Club {
    let club = Club::new(server, KIND);
    let (archive, home) = (project_file("integration/stored/journal-1.tar.gz"), club.relay.home());
    run(Command::new("tar")
        .args(["--extract", "--touch", "--strip-components=1", "--file"])
        .arg(archive)
        .arg(phase)
        .current_dir(home));
    server.sql().run("SET foreign_key_checks = 0; DROP DATABASE app; DROP DATABASE app_far");
    run(client("mariadb", server).stdin(std::fs::File::open(home.join("tables.sql")).unwrap()));
    club
}

#[test]
fn a_journal_of_format_1_is_finished_or_aborted() {
    let server = Server::start(Brand::MariaDb);
    Club::new(&server, KIND);
    let before = describe(&mut server.sql(), "app");
    for (phase, _) in PHASES {
        let club = unpack(&server, phase);
        club.migrate(&["--execute"]).succeeded();
        club.assert_changed(&server);
    }
    for (phase, _) in &PHASES[..2] {
        unpack(&server, phase).migrate(&["--abort"]).succeeded();
        assert_same(&describe(&mut server.sql(), "app"), &before, phase);
    }
}

#[test]
#[ignore = "run it once for a new release, with ARCHIVE set to the archive's name"]
fn write_journals() {
    let archive = project_file(&format!("integration/stored/{}.tar.gz", std::env::var("ARCHIVE").unwrap()));
    assert!(!archive.exists());
    let (server, folder) = (Server::start(Brand::MariaDb), tempfile::TempDir::new().unwrap());
    for (phase, point) in PHASES {
        let (club, kept) = (Club::new(&server, KIND), folder.path().join(phase));
        Running::start(club.command(&["--execute"]).env("CRASH_POINT", point).env("WITHOUT_WATCHER", "1")).wait();
        std::fs::create_dir(&kept).unwrap();
        let dump = run(client("mariadb-dump", &server).args(["--skip-comments", "--databases", "app", "app_far"]));
        std::fs::write(kept.join("tables.sql"), dump).unwrap();
        run(Command::new("cp").arg("-a").args([&club.relay.data_dir(), Path::new(&kept)]));
    }
    let mut tar = Command::new("tar");
    tar.args(["--create", "--gzip", "--sparse", "--numeric-owner", "--file"]).arg(archive);
    run(tar.arg("-C").arg(folder.path()).args(PHASES.map(|(phase, _)| phase)));
}
