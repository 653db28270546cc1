//! After each statement of a file, the followed catalog must equal the server's.

use fkrelay::internals::base::Kind;
use fkrelay::internals::catalog::ddl::Effect;

use super::follower::{Failure, Follower};
use crate::harness::{Brand, Server, project_file};

/// Drops every database, and begins a new session.
const START_OVER: &[u8] = b"START OVER";

/// A statement ends with a semicolon at the end of a line. Lines that begin with `-- ` are comments.
fn statements(file: &[u8]) -> Vec<Vec<u8>> {
    let (mut statements, mut current) = (Vec::new(), Vec::new());
    for line in file.split_inclusive(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"-- ")) {
        current.extend_from_slice(line);
        if let Some(statement) = current.strip_suffix(b";\n") {
            statements.push(statement.trim_ascii().to_vec());
            current.clear();
        }
    }
    statements
}

#[derive(Debug, Default)]
struct Counts {
    refused: usize,
    /// Accepted, and changed nothing in the catalog: session settings, or DROP IF EXISTS of nothing.
    idle: usize,
    followed: usize,
    unreadable: usize,
    differing: usize,
    server_crashes: usize,
    table_maps_checked: usize,
    /// Followed, but a table's rows or a column's cells would be unknown.
    lossy: usize,
}

/// Ends early if the server does.
fn follow(
    server: &Server,
    statements: &mut impl Iterator<Item = Vec<u8>>,
    counts: &mut Counts,
    reports_refusals: bool,
) {
    let mut follower = Follower::new(server);
    for sql in statements {
        if sql == START_OVER {
            follower.start_over();
            continue;
        }
        let outcome = follower.step(&sql);
        if matches!(&outcome, Err(Failure::Refused(error) | Failure::Unreadable(error)) if error.kind() == Kind::Connection)
        {
            println!("the server crashed at {:.200}\n", String::from_utf8_lossy(&sql));
            counts.server_crashes += 1;
            break;
        }
        *match &outcome {
            Ok(Effect::Schema { .. }) => &mut counts.followed,
            Ok(_) => &mut counts.idle,
            Err(Failure::Refused(_)) => &mut counts.refused,
            Err(Failure::Unreadable(_)) => &mut counts.unreadable,
            Err(Failure::Differs(_)) => &mut counts.differing,
        } += 1;
        match outcome {
            Err(Failure::Refused(_)) if !reports_refusals => {}
            Err(failure) => {
                println!("{:.1000}\n=> {:.2000}\n", String::from_utf8_lossy(&sql), failure.to_string());
                if !follower.reload() {
                    follower.start_over();
                }
            }
            Ok(_) => {}
        }
    }
    counts.table_maps_checked += follower.table_maps_checked;
    counts.lossy += follower.lossy.len();
    follower.lossy.iter().for_each(|sql| println!("{sql:.1000}\n=> leaves a column or more unknown\n"));
}

fn follows_exactly(server: &Server, files: &[&str]) {
    for name in files {
        let file = std::fs::read(project_file(&format!("integration/catalog/sql/{name}.sql"))).unwrap();
        let mut counts = Counts::default();
        follow(server, &mut statements(&file).into_iter(), &mut counts, true);
        println!("{name}: {counts:?}");
        assert_eq!(
            (counts.refused, counts.unreadable, counts.differing, counts.server_crashes),
            (0, 0, 0, 0),
            "{name}"
        );
        assert!(counts.followed > 0 && counts.table_maps_checked > 0, "{name}");
    }
}

#[test]
fn mariadb_10() {
    follows_exactly(&Server::start(Brand::MariaDb), &["both", "mariadb"]);
}

#[test]
fn mariadb_11() {
    follows_exactly(&Server::start(Brand::MariaDb11), &["both", "mariadb", "mariadb-11"]);
}

#[test]
fn mysql() {
    follows_exactly(&Server::start(Brand::MySql), &["both", "mysql"]);
}

#[test]
fn names_in_lower_case() {
    follows_exactly(&Server::start_with(Brand::MariaDb, &["--lower-case-table-names=1"]), &["lower-case"]);
}

/// `DDL_FILE` holds the statements, and `DDL_SERVER` is `MariaDb`, `MariaDb11` or `MySql`.
#[test]
#[ignore = "needs DDL_FILE"]
fn statements_from_elsewhere() {
    let wanted = std::env::var("DDL_SERVER").unwrap_or_else(|_| "MariaDb".to_owned());
    let brand =
        [Brand::MariaDb, Brand::MariaDb11, Brand::MySql].into_iter().find(|brand| format!("{brand:?}") == wanted);
    let file = std::fs::read(std::env::var("DDL_FILE").unwrap()).unwrap();
    let (mut statements, mut counts) = (statements(&file).into_iter().peekable(), Counts::default());
    while statements.peek().is_some() {
        follow(&Server::start(brand.unwrap()), &mut statements, &mut counts, false);
    }
    println!("{counts:?}");
    assert_eq!(counts.differing, 0);
    assert!(counts.followed > 0 && counts.followed >= 99 * counts.unreadable);
}
