//! MariaDB loses foreign keys when one statement copies a table and renames it.

use fastrand::Rng;

use super::follower::{Failure, Follower};
use crate::harness::{Brand, Server};
use crate::values::draw::{Type, pick};
use crate::values::probe::seeds;

const TO_SHELF: &str = ", FOREIGN KEY (s) REFERENCES shelf (id) ON DELETE CASCADE";
const TO_ITSELF: &str = ", CONSTRAINT up FOREIGN KEY (s) REFERENCES book (id)";
/// Whether each of these copies the table is known.
const CERTAIN: &[&str] = &[
    "MODIFY s2 BIGINT",
    "ADD y INT",
    "ADD y INT, ALGORITHM = COPY",
    "ALGORITHM = COPY",
    "MODIFY s2 INT NOT NULL, ALGORITHM = INPLACE",
    "MODIFY id INT, MODIFY s2 INT UNSIGNED, ADD CONSTRAINT volume_ibfk_5 FOREIGN KEY (s) REFERENCES shelf (id), \
     ADD FOREIGN KEY (id) REFERENCES shelf (id), ADD CONSTRAINT book_ibfk_7 FOREIGN KEY (s) REFERENCES shelf (id)",
];

#[test]
fn copied_and_renamed_on_mariadb() {
    check_renaming(Brand::MariaDb);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_copied_and_renamed_on_mariadb_11() {
    check_renaming(Brand::MariaDb11);
    check_renaming(Brand::MariaDb118);
}

fn check_renaming(brand: Brand) {
    let server = Server::start(brand);
    let follower = &mut Follower::new(&server);
    for change in CERTAIN {
        for (key, is_parent, checks) in [(TO_SHELF, false, true), ("", true, true), (TO_SHELF, true, false)] {
            assert_eq!(rename(follower, &format!("x INT{key}"), is_parent, checks, change), Some(true), "{change}");
        }
    }
    assert_eq!(rename(follower, &format!("x INT{TO_SHELF}"), true, true, "MODIFY x BIGINT"), Some(false));
    let (mut followed, mut stopped) = (0, 0);
    for seed in seeds(30) {
        let rng = &mut Rng::with_seed(seed);
        let from = Type::draw(rng, brand);
        let to = if rng.bool() { from.draw_relative(rng, brand) } else { Type::draw(rng, brand) };
        let columns = format!("x {}{}", from.sql(), pick(rng, &[TO_SHELF, TO_SHELF, TO_ITSELF, ""]));
        let added = format!("ADD FOREIGN KEY (s2) REFERENCES {} (id)", pick(rng, &["shelf", "book", "volume"]));
        let change = if rng.u8(..5) == 0 { added } else { format!("MODIFY x {}", to.sql()) };
        match rename(follower, &columns, rng.bool(), rng.bool(), &change) {
            Some(true) => followed += 1,
            Some(false) => stopped += 1,
            None => {}
        }
    }
    println!("{brand:?}: {followed} were followed, and {stopped} stopped");
    assert!(followed >= stopped);
}

/// Whether the statement was followed and did not stop fkrelay. `None` if the server refused it.
fn rename(follower: &mut Follower<'_>, columns: &str, is_parent: bool, checks: bool, change: &str) -> Option<bool> {
    follower.run(&format!(
        "SET foreign_key_checks = 0; DROP DATABASE app; CREATE DATABASE app; USE app; \
         CREATE TABLE shelf (id INT PRIMARY KEY); CREATE TABLE book (id INT PRIMARY KEY, s INT, s2 INT, {columns}); \
         CREATE TABLE page (b INT {}); SET foreign_key_checks = {checks}",
        if is_parent { "REFERENCES book (id) ON DELETE CASCADE" } else { "" }
    ));
    match follower.step(format!("ALTER TABLE book {change}, RENAME TO volume").as_bytes()) {
        Ok(_) => {}
        Err(Failure::Refused(_)) => return None,
        Err(Failure::Unreadable(error)) if error.cause().contains("renamed at once") => {
            assert!(follower.reload());
            return Some(false);
        }
        Err(failure) => panic!("{columns}; {change}; parent {is_parent}, checks {checks}: {failure}"),
    }
    let left_behind = "SELECT COUNT(*) FROM information_schema.innodb_sys_foreign WHERE for_name = 'app/book'";
    assert_eq!(follower.session.value(left_behind), "0", "{columns}; {change}; parent {is_parent}, checks {checks}");
    follower.run("RENAME TABLE volume TO book");
    Some(true)
}
