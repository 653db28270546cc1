//! Prometheus metrics. Each module declares its own in a `LazyLock`; `ops` serves them all.

use prometheus::core::Collector;
use prometheus::{IntCounterVec, IntGauge, IntGaugeVec, Opts};

/// Names and labels are literals, so a refusal is a bug that any test of the metric shows.
fn registered<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("a metric's name and labels are valid");
    prometheus::register(Box::new(metric.clone())).expect("a metric is declared once");
    metric
}

pub fn counters(name: &'static str, help: &'static str, labels: &[&'static str]) -> IntCounterVec {
    registered(IntCounterVec::new(Opts::new(name, help), labels))
}

pub fn gauges(name: &'static str, help: &'static str, labels: &[&'static str]) -> IntGaugeVec {
    registered(IntGaugeVec::new(Opts::new(name, help), labels))
}

pub fn gauge(name: &'static str, help: &'static str) -> IntGauge {
    registered(IntGauge::new(name, help))
}
