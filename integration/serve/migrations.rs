//! Online schema changes of a child table while its parents are deleted.

use std::collections::BTreeSet;
use std::process::Command;

use super::load::Load;
use super::replica::{Mode, Replica};
use super::stage::Stage;
use crate::harness::{Brand, Running, run};

fn rows(stage: &Stage, table: &str) -> BTreeSet<Vec<Option<String>>> {
    stage.app().rows(&format!("SELECT id, member FROM {table}")).into_iter().collect()
}

/// The command of `docs/gh-ost.md`, reading the binlog at `port`.
fn migrate_with_gh_ost(stage: &Stage, port: u16) {
    let file = |name: &str| stage.relay.home().join(name).display().to_string();
    let load = Load::start(&stage.source);
    let mut command = Command::new("gh-ost");
    command.args(["--host=127.0.0.1", &format!("--port={port}"), "--user=root", "--database=app", "--table=badge"]);
    // Writing past fkrelay needs `log_slave_updates`, which only MySQL has by default.
    if stage.source.brand == Brand::MySql {
        command.arg(format!("--assume-master-host=127.0.0.1:{}", stage.source.port));
    }
    command.args(["--alter=ADD COLUMN colour VARCHAR(20)", "--allow-on-master", "--assume-rbr", "--execute"]);
    command.args(["--skip-port-validation", "--discard-foreign-keys", "--skip-metadata-lock-check"]);
    command.arg(format!("--postpone-cut-over-flag-file={}", file("postpone")));
    // By default these two are in /tmp, where another gh-ost may be using them.
    command.arg(format!("--serve-socket-file={}", file("gh-ost.sock")));
    command.arg(format!("--throttle-additional-flag-file={}", file("throttle")));
    let mut gh_ost = Running::start(&mut command);
    gh_ost.wait_until("the copy", |running| running.stdout().contains("postponing cut-over"));
    load.advance(40);
    drop(load);
    std::fs::remove_file(file("postpone")).unwrap();
    gh_ost.wait().succeeded();
    stage.app().run("SELECT colour FROM badge; DROP TABLE _badge_del");
}

fn gh_ost_keeps_cascades(brand: Brand) {
    let stage = Stage::new(brand, "");
    let replica = Replica::start(brand);
    replica.follow(&stage, Mode::Gtid, true);
    migrate_with_gh_ost(&stage, stage.port);
    assert_eq!(rows(&stage, "badge"), rows(&stage, "control"));

    stage.app().run(
        "SET foreign_key_checks = 0;
         ALTER TABLE badge ADD CONSTRAINT of_member FOREIGN KEY (member) REFERENCES member (id)
             ON DELETE CASCADE ON UPDATE CASCADE, DROP COLUMN colour",
    );
    Load::start(&stage.source).advance(20);
    assert_eq!(rows(&stage, "badge"), rows(&stage, "control"));
    replica.assert_equals_source(&stage);
    drop(replica);

    migrate_with_gh_ost(&stage, stage.source.port);
    let back_again = stage.app().value("SELECT COUNT(*) FROM badge WHERE id NOT IN (SELECT id FROM control)");
    assert_ne!(back_again, "0", "without fkrelay, deleted rows come back");
    eprintln!("{brand:?}: {back_again} deleted rows came back without fkrelay");

    let mut on_a_parent = Command::new("gh-ost");
    on_a_parent.args(["--host=127.0.0.1", &format!("--port={}", stage.port), "--user=root", "--database=app"]);
    on_a_parent.args([
        "--table=team",
        "--alter=FORCE",
        "--skip-port-validation",
        "--assume-rbr",
        "--discard-foreign-keys",
    ]);
    let refused = Running::start(&mut on_a_parent).wait();
    assert!(refused.code != Some(0) && refused.stderr.contains("parent-side foreign keys"), "{}", refused.stderr);
}

#[test]
#[ignore = "needs gh-ost on PATH"]
fn gh_ost_keeps_mariadb_cascades_only_through_fkrelay() {
    gh_ost_keeps_cascades(Brand::MariaDb);
}

#[test]
#[ignore = "needs gh-ost on PATH"]
fn gh_ost_keeps_mysql_cascades_only_through_fkrelay() {
    gh_ost_keeps_cascades(Brand::MySql);
}

#[test]
fn pt_online_schema_change_leaves_the_stream_exact() {
    let stage = Stage::new(Brand::MariaDb, "");
    let replica = Replica::start(Brand::MariaDb);
    replica.follow(&stage, Mode::Position, true);
    let load = Load::start(&stage.source);
    let mut command = Command::new("pt-online-schema-change");
    command.args(["--no-version-check", "--recursion-method=none", "--chunk-size=20", "--execute"]);
    command.args(["--alter", "ADD COLUMN colour VARCHAR(20) DEFAULT 'red'"]);
    assert!(
        run(command.arg(format!("h=127.0.0.1,P={},u=root,D=app,t=badge", stage.port))).contains("Successfully altered")
    );
    load.advance(20);
    drop(load);
    assert_eq!(rows(&stage, "badge"), rows(&stage, "control"));
    replica.assert_equals_source(&stage);
}
