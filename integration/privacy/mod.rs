//! What leaves the database, and what lies on fkrelay's disk.

mod erasure;
mod inheritance;
mod leaks;
mod storage;

use serde_json::Value;

use crate::harness::{Relay, files_with, is_row_change};

/// The last row that `events` give the table.
#[track_caller]
fn last_row(events: &[Value], table: &str) -> Value {
    let mut rows = events.iter().filter(|event| is_row_change(event) && event["source"]["table"] == table);
    rows.rfind(|event| event["op"] != "d").unwrap_or_else(|| panic!("no row of {table}"))["after"].clone()
}

fn is_on_disk(relay: &Relay, text: &str) -> bool {
    !files_with(&relay.data_dir(), text).is_empty()
}

#[track_caller]
fn assert_not_on_disk(relay: &Relay, text: &str) {
    let files = files_with(&relay.data_dir(), text);
    assert!(files.is_empty(), "{text} is in {files:?}");
}
