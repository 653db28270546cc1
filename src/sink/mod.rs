//! The log as events in Debezium's format or Maxwell's, delivered to stdout or Kafka.
//!
//! `formats` and `delivery` each import only `model`, and `publisher` joins them.
//!
//! A sink reads the log at its own pace and owns one cursor. After a crash it goes on from that
//! cursor: stdout and at-least-once Kafka repeat what they sent since it was saved, and
//! exactly-once Kafka repeats nothing, as its cursor commits together with its records.

mod delivery;
mod formats;
mod model;
mod publisher;

pub use delivery::kafka::{NAME as KAFKA, Settings as KafkaSettings};
pub use delivery::take_over::Handover;
pub use model::inheritance::Inheritance;
pub use model::patterns::TablePatterns;
pub use model::selection::{Rules, Selection, Treatment};
pub use model::settings::{Format, Settings};
pub use model::typos::Unproven;
pub use model::working_copy::is_working_copy;

use self::delivery::lag::Lag;
use self::delivery::pump::Pump;
use self::delivery::{kafka, stdout};
use self::formats::cells::CellWriter;
use self::formats::debezium::{AvroRows, Debezium, Flattening, JsonRows};
use self::formats::maxwell::Maxwell;
use self::model::output::{Outlet, Output};
use self::model::plan::OutputPlanner;
use self::model::settings::Mode;
use self::publisher::Publisher;
use crate::base::{Backoff, Error, Kind, Result, Stop};
use crate::log::{Cursor, Log};
use crate::sql::Oracle;
use crate::value::Decoder;

/// Publishes the log to Kafka or stdout, from its own cursor on.
pub struct Sink {
    settings: Settings,
    selection: Selection,
    kafka: Option<kafka::Cluster>,
}

impl Sink {
    /// Checks the settings, without touching the network.
    pub fn new(settings: &Settings, kafka: &KafkaSettings) -> Result<Self> {
        settings.check()?;
        settings.check_output(kafka.brokers.is_some(), kafka.brokers.is_some() && kafka.registry.url.is_some())?;
        Flattening::of(settings)?;
        let kafka = kafka.brokers.as_ref().map(|brokers| kafka::Cluster::new(brokers, kafka, &settings.name));
        Ok(Self { settings: settings.resolved(), selection: Selection::new(settings)?, kafka: kafka.transpose()? })
    }

    /// What it publishes, with the rules that columns inherit by `inheritance` from now on.
    pub(crate) fn select_with(&mut self, inheritance: &Inheritance) -> Selection {
        self.selection.inheritance = inheritance.clone();
        self.selection.clone()
    }

    /// The name of its cursor.
    pub fn name(&self) -> &'static str {
        if self.kafka.is_some() { kafka::NAME } else { "stdout" }
    }

    /// Whether it publishes nothing until it is given a `Handover`.
    pub(crate) fn takes_over(&self) -> bool {
        self.settings.mode == Mode::TakeOver
    }

    /// Delivers until the log is closed and all of it is delivered, or until a stop is requested.
    pub fn run(mut self, log: Log, oracle: Oracle, stop: Stop) -> Result<()> {
        let lag = Lag::watch(self.name(), &log, self.saved_cursor(&log)?)?;
        if self.takes_over() && !Handover::wait(&log, self.name(), &stop)? {
            return Ok(());
        }
        let handover = Handover::load(&log, self.name())?;
        if let Some(Handover { position, .. }) = handover {
            lag.advance(lag.cursor().max(Cursor::at(position)), 0);
            log.save_cursor(self.name(), lag.cursor())?;
        }
        let mut backoff = Backoff::default();
        let outcome = loop {
            let before = lag.cursor();
            let Err(error) = self.deliver(&log, &oracle, &stop, &lag, handover.as_ref()) else { break Ok(()) };
            let Some(cluster) = &mut self.kafka else { break Err(error) };
            if let Err(lasting) = cluster.tolerate(error) {
                break Err(lasting);
            }
            if lag.cursor() != before {
                backoff = Backoff::default();
            }
            if let Err(stopped) = backoff.pause(&stop) {
                break Err(stopped);
            }
        };
        match outcome {
            Err(error) if error.kind() != Kind::Stopped => Err(error),
            _ => log.save_cursor(self.name(), lag.cursor()),
        }
    }

    fn saved_cursor(&self, log: &Log) -> Result<Cursor> {
        log.load_cursor(self.name())?.ok_or_else(|| Error::internal("the sink has no cursor"))
    }

    /// One connection's worth of work.
    fn deliver(
        &mut self,
        log: &Log,
        oracle: &Oracle,
        stop: &Stop,
        lag: &Lag,
        handover: Option<&Handover>,
    ) -> Result<()> {
        let output: Box<dyn Output> = match &mut self.kafka {
            None => Box::new(stdout::Stdout::open(stop)?),
            Some(cluster) => {
                let (output, cursor) = cluster.connect(log, lag.cursor(), stop)?;
                lag.advance(cursor, 0);
                Box::new(output)
            }
        };
        let flavor = log.flavor().ok_or_else(|| Error::internal("the log has no file"))?;
        let (settings, is_kafka) = (&self.settings, self.kafka.is_some());
        let cells = CellWriter::new(Decoder::new(oracle.sibling(), flavor), settings);
        let planner = OutputPlanner::new(log, settings, &self.selection, is_kafka);
        let pump = Pump::new(self.name(), log, Outlet::new(output), lag, stop);
        match settings.format {
            Format::Debezium if settings.is_avro() => {
                Publisher::new(Debezium::<AvroRows>::new(settings, flavor, is_kafka)?, planner, cells, handover)
                    .run(pump)
            }
            Format::Debezium => {
                Publisher::new(Debezium::<JsonRows>::new(settings, flavor, is_kafka)?, planner, cells, handover)
                    .run(pump)
            }
            Format::Maxwell => Publisher::new(Maxwell::new(settings, is_kafka), planner, cells, handover).run(pump),
        }
    }
}
