//! A script fails whole where it would undo more than it was made for.

use std::io::Write;
use std::process::Stdio;

use super::Scene;
use crate::harness::Brand;

#[test]
fn later_work_is_protected_on_mariadb() {
    later_work_is_protected(Brand::MariaDb);
}

#[test]
fn later_work_is_protected_on_mysql_8_4() {
    later_work_is_protected(Brand::MySql84);
}

fn later_work_is_protected(brand: Brand) {
    let mut scene = Scene::club(brand, "");
    let (delete, orphan) = ("DELETE FROM team WHERE id = 1", "would lack its parent in app.team: app.player id=");
    let (add_player, remove_player) =
        ("INSERT INTO player (id, team) VALUES (13, 3)", "DELETE FROM player WHERE id = 13");
    let swap =
        "UPDATE team SET id = 3 WHERE id = 1; UPDATE team SET id = 1 WHERE id = 2; UPDATE team SET id = 2 WHERE id = 3";
    let before = scene.checksums();
    // The mistake, later work, what the script says of that, and how it is taken back.
    for (mistake, later, message, remedy) in [
        (
            delete,
            "UPDATE shirt SET color = 'RED'",
            "changed since or is gone: app.shirt id=7",
            "UPDATE shirt SET color = 'red'",
        ),
        (
            delete,
            "INSERT INTO player (id) VALUES (11)",
            "this key again: app.player id=11",
            "DELETE FROM player WHERE id = 11",
        ),
        (delete, "INSERT INTO team VALUES (5, 'red')", "Duplicate entry 'red'", "DELETE FROM team WHERE id = 5"),
        (
            "DELETE FROM player WHERE id = 12",
            "DELETE FROM team WHERE id = 2",
            orphan,
            "INSERT INTO team VALUES (2, 'blue')",
        ),
        ("INSERT INTO team VALUES (3, 'new')", add_player, orphan, remove_player),
        ("UPDATE team SET id = 3 WHERE id = 1", add_player, orphan, remove_player),
        (swap, "INSERT INTO player (id, team) VALUES (13, 1)", orphan, remove_player),
        (
            delete,
            "ALTER TABLE player MODIFY name VARCHAR(2)",
            "app.player has been altered",
            "ALTER TABLE player MODIFY name VARCHAR(20)",
        ),
    ] {
        let range = scene.commit(mistake);
        let script = scene.script(&range, &[]);
        scene.sql.run(later);
        scene.assert_fails(&script, message);
        scene.sql.run(remedy);
        scene.apply(&script);
        assert_eq!(scene.checksums(), before, "{mistake}");
        scene.assert_fails(&script, "not undone");
    }
}

#[test]
fn a_session_is_left_as_it_was_and_a_new_one_writes_nothing() {
    let mut scene = Scene::club(Brand::MariaDb, "");
    let range =
        scene.commit("INSERT INTO team VALUES (3, 'new'); UPDATE shirt SET color = 'x'; DELETE FROM team WHERE id = 1");
    let (script, before) = (scene.script(&range, &[]), scene.checksums());
    // A client that has lost its connection goes on in another.
    let mut client = scene
        .client()
        .arg("--force")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let rest = script.split_once("START TRANSACTION;\n").unwrap().1;
    client.stdin.take().unwrap().write_all(rest.as_bytes()).unwrap();
    client.wait().unwrap();
    assert_eq!(scene.checksums(), before);

    let settings = "SELECT @@autocommit, @@foreign_key_checks, @@time_zone, @@sql_mode, @@character_set_client;\n";
    let said = scene.run_script(&format!("{settings}{script}{settings}"), &[]).succeeded().stdout;
    let (first, last) = said.split_once("undone\n").unwrap();
    assert_eq!(first, last);
}

#[test]
fn triggers_are_named_and_may_not_change_a_restored_row() {
    let mut scene = Scene::club(Brand::MySql, "");
    scene.sql.run(
        "CREATE TRIGGER shout BEFORE INSERT ON player FOR EACH ROW SET NEW.name = UPPER(NEW.name);
         CREATE TRIGGER idle BEFORE DELETE ON player FOR EACH ROW SET @deleted = 1;
         CREATE USER reader; GRANT SELECT, REPLICATION CLIENT ON *.* TO reader",
    );
    let before = scene.checksums();
    let range = scene.commit("UPDATE player SET email = NULL WHERE id = 11; DELETE FROM team WHERE id = 1");
    let script = scene.script(&range, &[]);
    assert!(script.contains("-- The trigger shout will fire BEFORE INSERT on app.player.") && !script.contains("idle"));
    scene.relay.source = scene.relay.source.replace("root", "reader");
    let blind = scene.script(&range, &[]);
    assert!(blind.contains("-- Triggers on app.player may fire."), "{blind}");
    scene.sql.run("DROP USER reader");
    // The trigger has changed the row by the time that its update is reversed, or else by the end.
    scene.assert_fails(&blind, "app.player id=11");
    let replace = |scene: &mut Scene, body: &str| {
        scene.sql.run(&format!("DROP TRIGGER shout; CREATE TRIGGER shout BEFORE INSERT ON player FOR EACH ROW {body}"));
    };
    replace(&mut scene, "UPDATE team SET name = 'counted' WHERE id = NEW.team");
    for script in [&script, &blind] {
        scene.assert_fails(script, "a trigger or a generated column has changed this row: app.team id=1");
    }
    replace(&mut scene, "SET NEW.name = IF(@fkrelay_undo IS NULL, UPPER(NEW.name), NEW.name)");
    scene.apply(&script);
    assert_eq!(scene.checksums(), before);
}
