//! What `fkrelay history` shows, and what it must not.

use fkrelay::internals::base::Kind;
use serde_json::{Value, json};

use super::Scene;
use crate::harness::{Brand, Finished, Running, fkrelay, wait_until};

impl Scene {
    /// With nothing but the data directory.
    fn history(&self, flags: &[&str]) -> Finished {
        Running::start(fkrelay().arg("history").arg("--data-dir").arg(self.relay.data_dir()).args(flags)).wait()
    }

    fn records(&self, flags: &[&str]) -> Vec<Value> {
        serde_json::from_str(&self.history(&[flags, &["--format=json"]].concat()).succeeded().stdout).unwrap()
    }
}

#[test]
fn a_vanished_row_is_explained_and_brought_back_while_fkrelay_runs() {
    let mut scene = Scene::club(Brand::MySql, "");
    let (mut running, before) = (scene.relay.start(&[]), scene.checksums());
    running.wait_until_following();
    scene.sql.run("UPDATE team SET name = 'navy' WHERE id = 2; DELETE FROM team WHERE id = 1");
    wait_until("both transactions", || scene.records(&["--since=1h"]).len() == 2);
    let [large] = &scene.records(&["--min-rows=4"])[..] else { panic!("not one transaction") };
    let count = |table, operation, logged, added| json!({"database": "app", "table": table, "operation": operation, "logged": logged, "added": added});
    let counts = [count("shirt", "update", 0, 1), count("player", "delete", 0, 2), count("team", "delete", 1, 0)];
    assert_eq!(large["tables"], json!(counts));
    assert_eq!(scene.records(&["--table=app.shirt"]), std::slice::from_ref(large));

    let changes = scene.records(&["--table=app.player", "--key=name=ann", "--key=team=1"]);
    assert_eq!((changes.len(), &changes[0]["gtid"]), (1, &large["gtid"]));
    assert_eq!(changes[0]["before"], json!({"id": 10, "team": 1, "name": "Ann", "email": "ann@x"}));
    let text = scene.history(&["--table=app.shirt", "--key=id=7"]).succeeded().stdout;
    let lines =
        "  update id=7 player=10 color=\"red\"\n  now player=null\n  caused by app.player id=10, through worn_by\n";
    assert!(text.ends_with(lines), "{text}");
    scene.history(&["--table=app.shirt", "--key=di=7"]).stopped_with(Kind::Config, &["app.shirt.di does not exist"]);

    let [by_gtid, by_position] =
        ["gtid", "position"].map(|flag| scene.script(&[format!("--{flag}={}", large[flag].as_str().unwrap())], &[]));
    assert_eq!(by_gtid, by_position);
    scene.apply(&by_gtid);
    scene.sql.run("UPDATE team SET name = 'blue' WHERE id = 2");
    assert_eq!(scene.checksums(), before);
}

#[test]
fn protected_values_are_not_shown_even_without_the_config() {
    for rule in [
        "output.hash_salt = 'a long enough secret'\noutput.hash_columns = ['app.player.email', 'app.team.id']",
        "output.mask_columns = ['app.player.email', 'app.team.id']",
        "output.include_columns = ['app.player.id', 'app.*.name']",
    ] {
        let mut scene = Scene::club(Brand::MariaDb, rule);
        scene.commit("DELETE FROM team WHERE id = 1");
        let change = scene.records(&["--table=app.player", "--key=id=10"]).remove(0);
        assert_eq!(change["before"], json!({"id": 10, "name": "Ann"}), "{rule}");
        assert_eq!((&change["hidden"], &change["cascade"]["key"]), (&json!(["team", "email"]), &json!({})));
        scene.history(&["--table=app.player", "--key=email=ann@x"]).stopped_with(Kind::Config, &["is protected"]);
    }
}
