//! `kill -9` at random moments under cascading load.

use std::time::Duration;

use fkrelay::internals::binlog::{Gtid, GtidEvent};

use super::load::Load;
use super::replica::{Mode, Replica};
use super::stage::{SMALL_FILES, Stage};
use super::wire::{Sent, Wire};
use crate::harness::{Brand, scale};

fn gtids(events: &[Sent]) -> Vec<Gtid> {
    let openings = events.iter().map(Sent::event).filter(|event| GtidEvent::is_kind(event.header.kind));
    openings.map(|event| GtidEvent::parse(&event).unwrap().gtid.unwrap()).collect()
}

fn survive_kills(brand: Brand, mode: Mode) {
    let mut stage = Stage::new(brand, SMALL_FILES);
    let source_start = stage.source.sql().rows("SHOW MASTER STATUS").remove(0);
    let replica = Replica::start(brand);
    let load = Load::start(&stage.source);
    replica.follow(&stage, mode, false);
    let mut random = fastrand::Rng::with_seed(scale("SEED", 1));
    for _ in 0..scale("KILLS", 5) {
        // A third of the kills aim at recovery, and the rest at steady work, however slow the machine is.
        let lifetime = if random.u8(..3) == 0 {
            random.u64(..200)
        } else {
            stage.running.as_mut().unwrap().wait_until_following();
            random.u64(..1000)
        };
        std::thread::sleep(Duration::from_millis(lifetime));
        let ended = stage.running.take().unwrap().kill();
        assert_eq!(ended.code, None, "fkrelay stopped by itself:\n{}", ended.stderr);
        stage.running = Some(stage.launch());
    }
    stage.running.as_mut().unwrap().wait_for_log("serving clients");
    drop(load);
    replica.assert_equals_source(&stage);

    let [file, offset] = [0, 1].map(|column| source_start[column].clone().unwrap());
    let logged = gtids(&Wire::reader(stage.source.port).dump(&file, offset.parse().unwrap()).unwrap());
    assert!(logged.len() > 10);
    assert_eq!(gtids(&Wire::reader(stage.port).dump("", 4).unwrap()), logged);
    eprintln!("{brand:?}: {} transactions, each once", logged.len());
}

#[test]
fn after_kills_the_log_has_each_mariadb_transaction_once() {
    survive_kills(Brand::MariaDb, Mode::Position);
}

#[test]
fn after_kills_the_log_has_each_mysql_transaction_once() {
    survive_kills(Brand::MySql, Mode::Gtid);
}
