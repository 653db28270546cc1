//! Each rule of `configs/alerts.yml`, run by promtool on made-up series. `monitoring.rs` has the real ones.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{project_file, run, scratch_folder, tool};

/// A healthy leader, with a sample a minute. `1x9` is ten samples of 1, and `0+5x9` ten that rise by 5.
const HEALTHY: &str = "up 1x999; source_connected 1x999; snapshot_rows_total 7x999; snapshot_tables_left 0x999;
    stalled_seconds 0x999; wait_seconds 2x999; source_lag_seconds 1x999; sink_lag_seconds 1x999;
    client_lag_seconds 600x999; disk_free_bytes 50x999; disk_size_bytes 100x999; mishap_rows_total 3x999;
    gaps_total 1x999; jumps_total 1x999; tables_due 0x999; verify_differing_rows 0x999;
    shadow_tables_awaiting_reread 0x999; tables_set_aside 0x999; standby 0x999; standby_ready 0x999;
    differing_settings 0x999; backup_failed 0x999; added_rows_total 0+1000x999";

/// The series that differ from those, the minute to look at, and the one alert that fires then, if any.
const CASES: &[(&str, u32, &str)] = &[
    ("", 400, ""),
    ("up 1 0x9", 3, "FkrelayDown"),
    ("up 1 0 1x9", 3, ""),
    ("up 1 stale", 7, "FkrelayTargetGone"),
    ("up 1 stale _ _ 1x9", 7, ""),
    ("component_failed 1", 0, "FkrelayPartFailed"),
    ("source_connected 0x9", 7, "FkrelaySourceUnreachable"),
    ("source_connected 0x9; snapshot_rows_total 0+5x9", 7, ""),
    ("stalled_seconds 0+60x9", 3, "FkrelayStalled"),
    ("wait_seconds 0+60x9", 6, "FkrelayWaiting"),
    ("source_lag_seconds 301x99", 10, "FkrelayBehindSource"),
    ("sink_lag_seconds 301x99", 10, "FkrelaySinkBehind"),
    ("client_lag_seconds 3601x99", 10, "FkrelayClientBehind"),
    ("disk_free_bytes 14x99", 10, "FkrelayDiskLow"),
    ("mishap_rows_total 0 1x99", 2, "FkrelayRepaired"),
    ("gaps_total 0 1x99", 2, "FkrelayGap"),
    ("jumps_total 0 1x99", 2, "FkrelayGap"),
    ("tables_due 1x999", 360, "FkrelayRepairStuck"),
    ("verify_differing_rows 1", 0, "FkrelayShadowDiffers"),
    ("snapshot_tables_left 1x99", 16, "FkrelaySnapshotStuck"),
    ("snapshot_tables_left 1x99; snapshot_rows_total 0+5x99; standby 1x99", 16, ""),
    ("shadow_tables_awaiting_reread 1x99", 60, "FkrelayRereadStuck"),
    ("tables_set_aside 1x99", 60, "FkrelayTableSetAside"),
    ("standby 1x99", 15, "FkrelayStandbyNotReady"),
    ("differing_settings 1x99", 60, "FkrelaySettingsDiffer"),
    ("backup_failed 1x99", 15, "FkrelayBackupFails"),
    ("backup_failed 1x99; standby 1x99; standby_ready 1x99", 15, ""),
    ("added_rows_total 5x9 2000000x9", 11, "FkrelayLargeCascade"),
    ("added_rows_total _x9 2000000x9", 11, "FkrelayLargeCascade"),
    ("added_rows_total _x9 2000000x99", 20, ""),
];

pub fn rules() -> Vec<Value> {
    let file: Value = serde_norway::from_slice(&fs::read(project_file("configs/alerts.yml")).unwrap()).unwrap();
    file["groups"].as_array().unwrap().iter().flat_map(|group| group["rules"].as_array().unwrap().clone()).collect()
}

fn series_of(instance: &str, changes: &str) -> Vec<Value> {
    let all = HEALTHY.split(';').chain(changes.split(';'));
    let latest = BTreeMap::from_iter(all.filter_map(|series| series.trim().split_once(' ')));
    let describe = |(name, values): (&str, &str)| {
        let prefix = if name == "up" { "" } else { "fkrelay_" };
        json!({"series": format!("{prefix}{name}{{job='fkrelay', instance='{instance}'}}"), "values": values})
    };
    latest.into_iter().map(describe).collect()
}

/// A test for promtool, in which the alert with these `labels` fires and no other does.
fn scenario(name: &str, series: &[Value], minute: u32, labels: Option<String>) -> Value {
    let check = json!({
        "expr": "count by (alertname, instance) (ALERTS{alertstate='firing'})",
        "eval_time": format!("{minute}m"),
        "exp_samples": Vec::from_iter(labels.map(|labels| json!({"labels": labels, "value": 1}))),
    });
    json!({"name": name, "interval": "1m", "input_series": series, "promql_expr_test": [check]})
}

#[test]
fn every_alert_fires_for_its_trouble_and_for_no_other() {
    let mut tests = vec![scenario("no target", &[], 5, Some("{alertname='FkrelayNotScraped'}".to_owned()))];
    for &(changes, minute, alert) in CASES {
        // The healthy neighbour must neither hide the trouble nor be blamed for it.
        let series = [series_of("troubled", changes), series_of("neighbour", "")].concat();
        let labels = (!alert.is_empty()).then(|| format!("{{alertname='{alert}', instance='troubled'}}"));
        tests.push(scenario(changes, &series, minute, labels));
    }
    let home = scratch_folder();
    let (file, rule_file) = (home.path().join("tests.yml"), project_file("configs/alerts.yml"));
    fs::write(&file, json!({"rule_files": [rule_file], "evaluation_interval": "1m", "tests": tests}).to_string())
        .unwrap();
    run(Command::new(tool("prometheus/usr/bin/promtool")).args(["test", "rules"]).arg(file).env("TMPDIR", home.path()));

    let fired = CASES.iter().map(|(.., alert)| *alert).filter(|alert| !alert.is_empty()).chain(["FkrelayNotScraped"]);
    let rules = rules();
    assert_eq!(BTreeSet::from_iter(fired), rules.iter().map(|rule| rule["alert"].as_str().unwrap()).collect());
}
