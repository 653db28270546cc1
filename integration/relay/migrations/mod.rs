//! Random migrations as frameworks write them, under cascading writes, while fkrelay is live, behind or killed.
//! It must never stop, its stream must rebuild the server's tables, and a replica must end equal to the source.

mod app;
mod columns;
mod keys;
mod oracle;
mod process;
mod replica;
mod schema;
mod script;
mod tables;
mod tools;
mod trial;
mod types;
mod writes;

use self::trial::{Counts, Trial};
use crate::harness::Brand;
use crate::values::probe::seeds;

#[test]
fn random_migrations_on_mariadb() {
    check_seeds(Brand::MariaDb);
}

#[test]
fn random_migrations_on_mysql() {
    check_seeds(Brand::MySql);
}

#[test]
fn fails_without_the_cascade_step() {
    let mut trial = Trial::start(Brand::MariaDb);
    let failure = (0..10).find_map(|seed| trial.run(seed, &[("WITHOUT_CASCADES", "1")]).err()).unwrap();
    assert!(failure.contains("stale rows") || failure.contains("does not exist"), "{failure}");
}

fn check_seeds(brand: Brand) {
    let (mut trial, mut total, mut failed) = (Trial::start(brand), Counts::default(), Vec::new());
    let seeds = seeds(6);
    let all = seeds.clone().count();
    for (done, seed) in (1..).zip(seeds) {
        match trial.run(seed, &[]) {
            Ok(counts) => total.add(&counts),
            Err(failure) => {
                println!("seed {seed} failed: {failure}");
                failed.push(seed);
            }
        }
        if done % 25 == 0 || done == all {
            println!("{brand:?}: {} of {done} seeds passed, with {total}", done - failed.len());
        }
    }
    println!("migrations by kind: {:?}", total.kinds);
    assert!(failed.is_empty(), "seeds {failed:?} failed");
    assert!(total.cut_short <= 1 + all / 10, "the server refuses too many of the migrations");
    assert!(total.stream.added > 0 || all < 3, "nothing cascaded");
}
