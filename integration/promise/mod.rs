//! Whatever happens, a plain consumer ends with the source's rows, and fkrelay does not exit.

mod differences;
mod guards;
mod mishaps;
mod world;

use fastrand::Rng;

use self::mishaps::{MISHAPS, Mishap};
use self::world::World;
use crate::harness::{Brand, Relay, Server, assert_mirrors};
use crate::relay::fixtures::{SLOW_SNAPSHOT, many_members, wait_for_change};
use crate::sink::broker::Broker;
use crate::values::draw::pick;
use crate::values::probe::seeds;

/// Every table is kept, or only the children.
const BUDGETS: [&str; 2] = ["", "shadow.spare_size = '1'"];

/// `MISHAP` picks them by part of their name.
fn chosen_mishaps() -> Vec<Mishap> {
    let wanted = std::env::var("MISHAP").unwrap_or_default();
    MISHAPS.iter().copied().filter(|(name, _)| name.contains(&wanted)).collect()
}

fn heals_each_mishap(mut world: World) {
    for (name, mishap) in chosen_mishaps() {
        world.converge();
        world.story.push(name);
        mishap(&mut world);
    }
    world.finish();
}

#[test]
fn each_mishap_heals_on_mariadb() {
    heals_each_mishap(World::new(Brand::MariaDb, BUDGETS[0], None));
}

#[test]
fn each_mishap_heals_on_mysql_8_4() {
    heals_each_mishap(World::new(Brand::MySql84, BUDGETS[1], None));
}

#[test]
fn each_mishap_heals_in_compacted_topics() {
    heals_each_mishap(World::new(Brand::MariaDb, BUDGETS[1], Some(Broker::shared())));
}

/// Has `count` things happen under load, with kills between them.
fn run_seed(seed: u64, count: usize, mishaps: &[Mishap]) -> World {
    let rng = &mut Rng::with_seed(seed);
    let brand = if seed % 4 == 3 { Brand::MySql84 } else { Brand::MariaDb };
    let config = format!("{}\nsnapshot.chunk_rows = {}", pick(rng, &BUDGETS), pick(rng, &[120, 100_000]));
    let mut world = World::new(brand, &config, None);
    println!("seed {seed}");
    world.start_writers(seed);
    for _ in 0..count {
        let (name, mishap) = pick(rng, mishaps);
        world.story.push(name);
        mishap(&mut world);
        std::thread::sleep(std::time::Duration::from_millis(rng.u64(..400)));
        if rng.u8(..3) == 0 {
            world.story.push("kill");
            world.kill_and_start();
        }
    }
    world.finish();
    world
}

#[test]
fn a_shadow_that_is_built_anew_in_the_first_snapshot_withholds_no_delete() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (many_members(&server, 2_000), Relay::with_config(&server, SLOW_SNAPSHOT));
    let mut running = relay.start(&[]);
    wait_for_change(&mut running, "r member 9");
    let mut events = running.terminate().succeeded().events();
    std::fs::remove_dir_all(relay.data_dir().join("shadow")).unwrap();
    sql.run("DELETE FROM member WHERE id < 5");
    relay.set_config("");
    events.extend(relay.catch_up());
    assert_mirrors(&events, &mut sql, &["member"]);
}

#[test]
fn a_requested_snapshot_does_not_hide_a_wrong_shadow() {
    let server = Server::start(Brand::MariaDb);
    let (mut sql, relay) = (many_members(&server, 20), Relay::new(&server));
    let mut running = relay.start(&[]);
    running.wait_until_following();
    sql.run("SET sql_log_bin = 0; UPDATE member SET team = 2 WHERE id = 1; SET sql_log_bin = 1");
    relay.ask("snapshot", &["app.member"]).succeeded();
    running.wait_for_log("repairing");
    relay.ask("verify", &[]).succeeded();
}

#[test]
fn a_second_unlogged_write_in_one_pass_mends_the_shadow_too() {
    let server = Server::start(Brand::MariaDb);
    let mut sql = many_members(&server, 300);
    let relay = Relay::with_config(&server, "verify.every = '1s'\nsnapshot.chunk_rows = 20");
    let mut running = relay.start(&[]);
    running.wait_until_following();
    for (count, id) in [(1, 1), (2, 300)] {
        sql.run(&format!("SET sql_log_bin = 0; UPDATE member SET name = 'other' WHERE id = {id}"));
        running.wait_until("the repair", |it| it.stderr().matches("repairing").count() == count);
    }
    relay.ask("verify", &[]).succeeded();
}

#[test]
fn random_mishaps_under_load_heal() {
    let fails = |&seed: &u64| std::panic::catch_unwind(|| drop(run_seed(seed, 8, &chosen_mishaps()))).is_err();
    assert_eq!(Vec::from_iter(seeds(2).filter(fails)), [0; 0], "these seeds failed");
}

#[test]
fn without_a_mishap_nothing_is_repaired() {
    for seed in seeds(2) {
        let mut world = run_seed(seed, 8, &[("nothing", |_| {})]);
        world.wait_for_a_pass();
        assert_eq!(world.repairs(), [""; 0], "seed {seed}");
    }
}
