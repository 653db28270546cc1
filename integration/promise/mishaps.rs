//! What can happen to a source and to fkrelay. Each leaves the tables fit for any other.

use std::fs;
use std::process::Command;

use super::world::{IN_TEAM, World, create_member, create_tables, numbers};
use crate::harness::run;
use crate::relay::fixtures::purge;

pub type Mishap = (&'static str, fn(&mut World));

const CHANGES: &str = "DELETE FROM team WHERE id > 2 ORDER BY id LIMIT 1; UPDATE note SET v = v + 1 WHERE id % 9 = 0;
    DELETE FROM sale ORDER BY id DESC LIMIT 2";

pub const MISHAPS: &[Mishap] = &[
    ("truncate", |world| {
        world.run("SET foreign_key_checks = 0; TRUNCATE member; TRUNCATE note");
        world.run(&format!("INSERT IGNORE INTO member (id, team, v) {}", numbers("n, 1 + n % 20, 7", 150)));
        world.run(&format!("INSERT IGNORE INTO note (id, v) {}", numbers("n, 7", 150)));
    }),
    ("table restored", |world| {
        world.run(&format!("SET foreign_key_checks = 0; DROP TABLE member; {}", create_member()))
    }),
    ("swap", |world| {
        world.run(&format!(
            "CREATE TABLE next LIKE note; INSERT INTO next (id, v) {};
             RENAME TABLE note TO last, next TO note; DROP TABLE last",
            numbers("n + 30, n % 2", 190)
        ));
    }),
    ("rename", |world| world.run("DROP TABLE IF EXISTS old; RENAME TABLE note TO old; CREATE TABLE note LIKE old")),
    ("partitions", |world| {
        world.run(&format!(
            "DROP TABLE IF EXISTS staging; CREATE TABLE staging LIKE sale; ALTER TABLE staging REMOVE PARTITIONING;
             INSERT INTO staging {}; ALTER TABLE sale EXCHANGE PARTITION high WITH TABLE staging;
             ALTER TABLE sale TRUNCATE PARTITION low",
            numbers("n + 60, 3", 150)
        ));
    }),
    ("database restored", |world| {
        world.run(&format!("DROP DATABASE app; CREATE DATABASE app; USE app; {}", create_tables()))
    }),
    ("new primary key", |world| {
        world.run(if has_column(world, "note", "part") {
            "ALTER TABLE note DROP PRIMARY KEY, DROP part, ADD PRIMARY KEY (id)"
        } else {
            "ALTER TABLE note ADD part INT NOT NULL DEFAULT 1, DROP PRIMARY KEY, ADD PRIMARY KEY (id, part)"
        });
    }),
    ("new values", |world| {
        let change = if has_column(world, "member", "mark") { "DROP mark" } else { "ADD mark INT NOT NULL DEFAULT 5" };
        world.run(&format!("ALTER TABLE member {change}"));
    }),
    ("unlogged write", |world| world.run(&format!("SET sql_log_bin = 0; {CHANGES}"))),
    ("unlogged ddl", |world| {
        let change = if has_column(world, "team", "extra") { "DROP extra" } else { "ADD extra INT DEFAULT 3" };
        world.run(&format!("SET sql_log_bin = 0; ALTER TABLE team {change}; SET sql_log_bin = 1; {CHANGES}"));
    }),
    ("statements", |world| world.run(&format!("SET binlog_format = STATEMENT; {CHANGES}"))),
    ("minimal images", |world| {
        world
            .run(&format!("SET binlog_row_image = MINIMAL; UPDATE IGNORE member SET team = 1 WHERE id < 9; {CHANGES}"));
    }),
    ("new foreign key", |world| {
        world.while_stopped(|world| {
            world.run("ALTER TABLE member DROP FOREIGN KEY in_team");
        });
        world.while_stopped(|world| {
            world.run(&format!("SET foreign_key_checks = 0; ALTER TABLE member ADD {IN_TEAM}"));
            world.run(CHANGES);
        });
    }),
    ("surviving child", |world| {
        world.alone(|world| {
            let (mut other, id) = (world.sql(), 500 + world.story.len());
            other.run(&format!(
                "INSERT INTO team (id) VALUES ({id}); SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED"
            ));
            other.run(&format!("BEGIN; DELETE FROM team WHERE id = {id}"));
            world.run(&format!("SET foreign_key_checks = 0; INSERT INTO member (id, team) VALUES ({id}, {id})"));
            other.run("COMMIT");
        });
    }),
    ("purged binlog", |world| {
        world.while_stopped(|world| {
            world.run(CHANGES);
            world.alone(|world| purge(&mut world.sql()));
        });
    }),
    ("reset binlog", |world| {
        settle(world);
        world.while_stopped(|world| {
            world.run_alone(&format!("{CHANGES}; {}", world.server.brand.reworded("RESET MASTER")))
        });
    }),
    ("source crash", |world| {
        settle(world);
        world.run(CHANGES);
        world.server.kill();
        world.server.start_again();
    }),
    ("lossy failover", |world| go_back_in_time(world, true)),
    ("source restored", |world| go_back_in_time(world, false)),
    ("damaged shadow", |world| damage(world, "shadow")),
    ("damaged ledger", |world| damage(world, "ledger")),
];

fn has_column(world: &World, table: &str, column: &str) -> bool {
    world.sql().column(&format!("SHOW COLUMNS FROM {table}")).iter().any(|it| it == column)
}

/// A source that has lost its binlog and most of a table's rows at once is for a person to judge.
fn settle(world: &mut World) {
    world.alone(|world| {
        world.converge();
        world.run("FLUSH LOGS");
    });
}

/// A copy of the source takes its address, and lacks its last transactions.
fn go_back_in_time(world: &mut World, is_another_server: bool) {
    let (data, copy) = (world.server.home().join("data"), world.server.home().join("copy"));
    world.alone(|world| {
        world.converge();
        world.server.shut_down();
        run(Command::new("cp").arg("-r").args([&data, &copy]));
        world.server.start_again();
        world.run(CHANGES);
        world.converge();
        world.server.kill();
    });
    fs::remove_dir_all(&data).and_then(|()| fs::rename(&copy, &data)).unwrap();
    if is_another_server {
        let _ = fs::remove_file(data.join("auto.cnf"));
        world.server.flags.push(format!("--server-id={}", world.server.flags.len() + 2));
    }
    world.server.start_again();
    world.run("UPDATE note SET v = 77 WHERE id % 7 = 0");
    world.alone(World::converge);
}

fn damage(world: &mut World, store: &str) {
    world.while_stopped(|world| {
        let files = fs::read_dir(world.relay.data_dir().join(store)).unwrap().map(|entry| entry.unwrap().path());
        for path in files.filter(|path| path.extension().is_some_and(|it| it == "rows")) {
            let mut bytes = fs::read(&path).unwrap();
            let third = bytes.len() / 3;
            // A merge that the stop has cut short can leave an empty file.
            bytes.get_mut(third).into_iter().for_each(|byte| *byte ^= 1);
            fs::write(&path, bytes).unwrap();
        }
    });
    world.run(CHANGES);
}
