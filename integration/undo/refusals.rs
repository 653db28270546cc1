//! What cannot be restored exactly is refused, with the reason.

use fkrelay::internals::base::Kind;

use super::Scene;
use crate::harness::{Brand, Relay, Server};
use crate::relay::fixtures::{SLOW_SNAPSHOT, many_members, wait_for_change};

const DELETE: &str = "DELETE FROM team WHERE id = 1";

#[test]
fn what_was_not_stored_is_refused() {
    let mut scene = Scene::club(Brand::MariaDb, r"output.mask_columns = ['app\.player\.name']");
    let range = scene.commit(DELETE);
    scene.try_undo(&range, &[]).stopped_with(Kind::Gap, &["app.player has the column name", "masked"]);
    drop(scene);

    let mut scene = Scene::club(Brand::MariaDb, r"output.exclude_tables = ['app\.shirt']");
    let range = scene.commit("BEGIN; UPDATE team SET name = 'x' WHERE id = 1; UPDATE shirt SET color = 'x'; COMMIT");
    scene.try_undo(&range, &[]).stopped_with(Kind::Gap, &["app.shirt may have had changes that were not stored"]);
    let range = scene.commit(DELETE);
    scene.try_undo(&range, &[]).stopped_with(Kind::Gap, &["app.shirt was not stored", "--skip-table app.shirt"]);
    scene.try_undo(&range, &["--skip-table=app.shirts"]).stopped_with(Kind::Config, &["no table app.shirts"]);
    scene.apply(&scene.script(&range, &["--skip-table=app.shirt"]));
    assert_eq!(scene.sql.column("SELECT id FROM player ORDER BY id"), ["10", "11", "12"]);

    // The log does not define this child, as if fkrelay's user could not see it.
    let range = scene.commit("UPDATE team SET id = 5 WHERE id = 2");
    scene.sql.run("CREATE TABLE fan (team INT, FOREIGN KEY (team) REFERENCES team (id) ON UPDATE CASCADE)");
    scene.try_undo(&range, &[]).stopped_with(Kind::Gap, &["app.fan was not stored"]);
}

#[test]
fn ddl_and_mishaps_are_refused() {
    let mut scene = Scene::club(Brand::MariaDb, "");
    let deleted = scene.commit(DELETE);
    scene.commit("CREATE INDEX by_name ON player (name)");
    scene.script(&deleted, &[]);
    // The source shows this before the log has it.
    scene.sql.run("ALTER TABLE player ADD age INT");
    scene.try_undo(&deleted, &[]).stopped_with(Kind::Drift, &["app.player has been changed by DDL since"]);
    let truncated = scene.commit("TRUNCATE shirt; UPDATE team SET name = 'x'");
    scene.try_undo(&deleted, &["--skip-table=app.player"]).stopped_with(Kind::Drift, &["app.shirt", "removed"]);
    scene.try_undo(&truncated, &[]).stopped_with(Kind::Drift, &["app.shirt was changed by DDL"]);

    scene.commit("CREATE TABLE note (id INT) ENGINE = MyISAM");
    let range = scene.commit("INSERT INTO note VALUES (1)");
    scene.try_undo(&range, &[]).stopped_with(Kind::Source, &["app.note has an engine"]);

    let range = scene.commit("ALTER TABLE player ADD serial CHAR(36) DEFAULT (UUID()); DELETE FROM team WHERE id = 2");
    let last = [format!("--gtid={}", scene.sql.value("SELECT @@last_gtid"))];
    scene.try_undo(&last, &[]).stopped_with(Kind::Gap, &["the column serial, which was not known"]);

    scene.commit("INSERT INTO team VALUES (5, 'a'), (6, 'b'); INSERT INTO player (id, team) VALUES (20, 5), (21, 6)");
    let range_by_statement =
        scene.commit("SET binlog_format = STATEMENT; DELETE FROM team WHERE id = 5; SET binlog_format = ROW");
    scene.try_undo(&range_by_statement, &[]).stopped_with(Kind::Gap, &["app.team has changed in a way"]);
    scene.try_undo(&range_by_statement, &["--skip-table=app.team"]).stopped_with(Kind::Gap, &["app.player has a gap"]);

    let [since, _] =
        scene.commit("UPDATE team SET name = 'c'; SET sql_log_bin = 0; DELETE FROM player; SET sql_log_bin = 1");
    scene.relay.ask("verify", &["--repair"]).succeeded();
    scene.try_undo(&[since], &[]).stopped_with(Kind::Gap, &["app.player was repaired"]);

    scene.sql.run("UPDATE team SET name = 'd'");
    let ahead = format!("--until={}", scene.position());
    scene.try_undo(&[range[0].clone(), ahead], &[]).stopped_with(Kind::Connection, &["the log ends at"]);
    scene.try_undo(&[], &["--gtid=0-1-999"]).stopped_with(Kind::Config, &["no transaction 0-1-999"]);
    scene.try_undo(&[], &["--since=2026-01-01 10:00:00"]).stopped_with(Kind::Config, &["a time with its zone"]);
    scene.try_undo(&[], &[]).stopped_with(Kind::Config, &["--gtid"]);
}

#[test]
fn a_range_that_the_log_has_lost_is_refused() {
    let mut scene = Scene::club(Brand::MariaDb, "log.file_size = '1KiB'\nlog.retain_size = '4KiB'");
    let first = scene.commit(DELETE);
    let gtid = [format!("--gtid={}", scene.sql.value("SELECT @@last_gtid"))];
    scene.commit(&"UPDATE team SET name = RAND() DIV 0.0001;".repeat(50));
    let last = scene.commit("UPDATE team SET name = 'last'");
    for range in [&first[..], &first[..1], &gtid, &["--since=1h".to_owned()]] {
        scene.try_undo(range, &[]).stopped_with(Kind::Purged, &["before the log's oldest transaction"]);
    }
    scene.script(&last, &[]);
}

#[test]
fn a_cascade_into_rows_that_are_not_read_yet_is_refused_each_time() {
    let server = Server::start(Brand::MariaDb);
    let sql = many_members(&server, 2000);
    let relay = Relay::with_config(&server, SLOW_SNAPSHOT);
    let mut scene = Scene { sql, relay, server };
    let mut running = scene.relay.start(&[]);
    wait_for_change(&mut running, "r member 1");
    let gtids = [4, 5].map(|team| {
        scene.sql.run(&format!("DELETE FROM team WHERE id = {team}"));
        format!("--gtid={}", scene.sql.value("SELECT @@last_gtid"))
    });
    wait_for_change(&mut running, "d team 5");
    running.terminate().succeeded();
    for gtid in gtids {
        scene.try_undo(&[gtid], &[]).stopped_with(Kind::Gap, &["app.member"]);
    }
}
