//! What `fkrelay status` says of the comparison of each table with the source.

use std::collections::BTreeMap;

use prometheus::proto::MetricFamily;
use serde::{Deserialize, Serialize};

use crate::base::since_epoch;
use crate::inspect::{counted, first_few};

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct TableStatus {
    /// When its last whole comparison began, in seconds since 1970.
    agreed_at: Option<u64>,
    /// Since this process began.
    repaired_rows: u64,
}

impl TableStatus {
    /// By `database.table`.
    pub fn of_all(metrics: &[MetricFamily]) -> BTreeMap<String, Self> {
        let mut tables = BTreeMap::<String, Self>::new();
        let series_of = |name| metrics.iter().filter(move |it| it.name() == name).flat_map(MetricFamily::get_metric);
        let name_of = |series: &prometheus::proto::Metric| {
            let label = |name| series.get_label().iter().find(|it| it.name() == name).map_or("", |it| it.value());
            format!("{}.{}", label("database"), label("table"))
        };
        for series in series_of("fkrelay_table_agreed_timestamp_seconds") {
            tables.entry(name_of(series)).or_default().agreed_at = Some(series.get_gauge().get_value() as u64);
        }
        for series in series_of("fkrelay_repaired_rows_total") {
            tables.entry(name_of(series)).or_default().repaired_rows += series.get_counter().get_value() as u64;
        }
        tables
    }

    /// A summary, as labels and their texts.
    pub fn lines(tables: &BTreeMap<String, Self>) -> Vec<(&'static str, String)> {
        let agreed = Vec::from_iter(tables.iter().filter_map(|(name, table)| Some((table.agreed_at?, name))));
        let oldest = agreed.iter().min().map(|(at, name)| {
            let (count, age) = (counted(agreed.len() as u64, "table"), since_epoch().as_secs().saturating_sub(*at));
            ("compared", format!("{count}; {name} agreed with the source longest ago, {age} s"))
        });
        let repaired = tables.iter().filter(|(_, table)| table.repaired_rows > 0);
        let repaired =
            Vec::from_iter(repaired.map(|(name, it)| format!("{name}: {}", counted(it.repaired_rows, "row"))));
        oldest.into_iter().chain((!repaired.is_empty()).then(|| ("repaired", first_few(&repaired)))).collect()
    }
}
