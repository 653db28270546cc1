use crate::base::{Error, Kind};
use crate::catalog::TableName;

pub fn drift(table: &TableName, difference: &str) -> Error {
    Error::new(Kind::Drift, format!("{table} is not as fkrelay knows it: {difference}")).remedy(
        "run `fkrelay verify --repair` to take the schema anew; this follows DDL that bypassed the binlog or was skipped",
    )
}
