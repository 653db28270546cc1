//! One statement a line, each followed through the catalog that the lines before it made.
//!
//! `SOURCES` holds the URLs of servers, separated by spaces. Their collations are read once.

#![no_main]

use std::sync::LazyLock;

use fkrelay::internals::base::Stop;
use fkrelay::internals::binlog::Session;
use fkrelay::internals::catalog::ddl::{Effect, Statement, interpret, may_change_tables};
use fkrelay::internals::catalog::{Catalog, Dialect, RowFate, TableChange};
use fkrelay::internals::value::RowConverter;
use fkrelay::internals::{Connection, Endpoint, Oracle};

const UTF8MB4: u16 = 45;
/// Among them ANSI_QUOTES, ORACLE and NO_BACKSLASH_ESCAPES.
const SQL_MODES: [u64; 4] = [0, 1 << 21, 1 << 2 | 1 << 9, 1 << 20];

static DIALECTS: LazyLock<Vec<Dialect>> = LazyLock::new(|| {
    let load = |url| Dialect::load(&mut Connection::open(&Endpoint::parse(url)?)?);
    std::env::var("SOURCES").expect("SOURCES").split(' ').map(|url| load(url).unwrap()).collect()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let dialect = &DIALECTS[input.len() % DIALECTS.len()];
    let session = Session {
        sql_mode: SQL_MODES[input.len() / DIALECTS.len() % SQL_MODES.len()],
        client_collation: UTF8MB4,
        connection_collation: UTF8MB4,
        server_collation: UTF8MB4,
        ..Session::default()
    };
    let (mut catalog, mut oracle) = (Catalog::default(), Oracle::new(Vec::new(), Stop::default()));
    catalog.set_database("app", dialect.collation_by_id(UTF8MB4).ok().cloned());
    for line in input.split(|&byte| byte == b'\n') {
        let statement = Statement { sql: line.strip_suffix(b";").unwrap_or(line), database: "app", session: &session };
        may_change_tables(dialect, &statement);
        let Ok(Effect::Schema { change, .. }) = interpret(&catalog, dialect, &statement, &mut oracle) else { continue };
        catalog.apply(&change);
        for table in &change.tables {
            let _ = table.after.as_ref().map(|after| (after.layout(dialect.version.flavor), after.clustered_index()));
            if let TableChange { before: Some(before), after: Some(after), rows: RowFate::Carried(origins) } = table {
                let _ = RowConverter::new(before, after, origins, &session, dialect.version, &mut oracle);
            }
        }
    }
});
