//! `impact` against the real statement, on the differential test's random schemas.

use std::collections::BTreeMap;

use fastrand::Rng;
use fkrelay::internals::ImpactStatement;

use super::impact::Tracked;
use crate::harness::{Brand, Server, Sql, scale};
use crate::relay::differential::schema::{Schema, Table};

const STATEMENTS_PER_SCHEMA: usize = 30;

fn draw(rng: &mut Rng, schema: &Schema, table: &Table) -> ImpactStatement {
    let mut columns = table.key_columns();
    rng.shuffle(&mut columns);
    let equality = |rng: &mut Rng, at: usize| {
        format!("{} = {}", table.columns[at].name, schema.domains[table.columns[at].domain.unwrap()].literal(rng))
    };
    // `serial` has no index, so the server scans the table in its stored order.
    let some_rows = format!("serial % {} = {}", rng.u8(2..30), rng.u8(..2));
    let condition = match rng.u8(..6) {
        0 => format!("{some_rows} OR {} IS NULL", table.columns[columns[0]].name),
        1 => format!("{some_rows} OR {}", equality(rng, columns[0])),
        2 | 3 => format!("serial = {}", rng.u8(1..8)),
        _ => some_rows,
    };
    rng.shuffle(&mut columns);
    columns.retain(|&at| !table.columns[at].kind.sql().starts_with("SET"));
    let assignments = columns.iter().take([0, 0, 1, 1, 2][rng.usize(..5)]).map(|&at| equality(rng, at)).collect();
    ImpactStatement { table: table.sql_name(), condition, assignments, max_rows: 10_000 }
}

fn key_columns(table: &Table) -> (String, Vec<String>) {
    (table.sql_name(), table.key_columns().into_iter().map(|at| table.columns[at].name.clone()).collect())
}

fn compare(server: &Server, sql: &mut Sql, seed: u64, seen: &mut BTreeMap<&'static str, u64>) {
    let rng = &mut Rng::with_seed(seed);
    let schema = Schema::create(rng, server.brand, sql);
    let mut tracked = Tracked::new(server, sql, schema.tables.iter().map(key_columns).collect());
    for _ in 0..STATEMENTS_PER_SCHEMA {
        let table = &schema.tables[rng.usize(..schema.tables.len())];
        let statement = draw(rng, &schema, table);
        let real = tracked.real(sql, &statement);
        let ImpactStatement { table, condition, assignments, .. } = &statement;
        let history = schema.history.join(";\n");
        let context = format!("seed {seed}: {table} SET {assignments:?} WHERE {condition}\n{history}");
        assert_eq!(tracked.predicted(&statement), real, "{context}");
        *seen
            .entry(real.map_or_else(|class| class, |tables| if tables.len() > 1 { "cascades" } else { "plain" }))
            .or_default() += 1;
    }
}

fn impact_equals_the_real_statement(brand: Brand) {
    let (server, first) = (Server::start(brand), scale("IMPACT_FIRST_SEED", 0));
    let mut seen = BTreeMap::new();
    for seed in first..first + scale("IMPACT_SEEDS", 12) {
        compare(&server, &mut server.fresh_app(), seed, &mut seen);
    }
    println!("{brand:?}: {seen:?}");
    assert!(["cascades", "referenced"].iter().all(|outcome| seen.contains_key(outcome)), "{seen:?}");
}

#[test]
fn on_mariadb() {
    impact_equals_the_real_statement(Brand::MariaDb);
}

#[test]
fn on_mysql() {
    impact_equals_the_real_statement(Brand::MySql);
}
