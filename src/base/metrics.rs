//! Prometheus metrics. Each module has its own as statics; `ops` serves them all.

use std::ops::Deref;
use std::sync::OnceLock;

use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts};

pub type Counter = Metric<IntCounter>;
pub type Gauge = Metric<IntGauge>;
/// A series for each combination of labels.
pub type Counters = Metric<IntCounterVec>;
pub type Gauges = Metric<IntGaugeVec>;

type Text = &'static str;

/// A metric that is served from its first use on.
pub struct Metric<M> {
    description: (Text, Text, &'static [Text]),
    make: fn(Opts, &[&str]) -> prometheus::Result<M>,
    made: OnceLock<M>,
}

impl Counter {
    pub const fn new(name: Text, help: Text) -> Self {
        Self { description: (name, help, &[]), make: |opts, _| IntCounter::with_opts(opts), made: OnceLock::new() }
    }
}

impl Gauge {
    pub const fn new(name: Text, help: Text) -> Self {
        Self { description: (name, help, &[]), make: |opts, _| IntGauge::with_opts(opts), made: OnceLock::new() }
    }
}

impl Counters {
    pub const fn new(name: Text, help: Text, labels: &'static [Text]) -> Self {
        Self { description: (name, help, labels), make: IntCounterVec::new, made: OnceLock::new() }
    }
}

impl Gauges {
    pub const fn new(name: Text, help: Text, labels: &'static [Text]) -> Self {
        Self { description: (name, help, labels), make: IntGaugeVec::new, made: OnceLock::new() }
    }
}

impl<M: Collector + Clone + 'static> Metric<M> {
    /// Has it served as zero until it is first changed.
    pub fn declare(&self) {
        let _: &M = self;
    }
}

impl<M: Collector + Clone + 'static> Deref for Metric<M> {
    type Target = M;

    /// Names and labels are literals, so a refusal is a bug that any test of the metric shows.
    fn deref(&self) -> &M {
        self.made.get_or_init(|| {
            let (name, help, labels) = self.description;
            let metric = (self.make)(Opts::new(name, help), labels).expect("a metric's name and labels are valid");
            prometheus::register(Box::new(metric.clone())).expect("a metric is declared once");
            metric
        })
    }
}
