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

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use delivery::kafka::{MemberStatus, Membership, NAME as KAFKA, Predecessor, Role, Settings as KafkaSettings};
pub use delivery::take_over::Handover;
pub use model::inheritance::Inheritance;
pub use model::patterns::TablePatterns;
pub use model::relay_link::RelayLink;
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
use self::formats::read_back::RecordReader;
use self::model::fingerprint::Fingerprint;
use self::model::output::{Outlet, Output};
use self::model::plan::OutputPlanner;
use self::model::settings::Mode;
use self::publisher::publish;
use crate::base::{Backoff, Error, Kind, Result, Stop};
use crate::log::{Cursor, Log};
use crate::source::Source;
use crate::sql::Oracle;
use crate::value::Decoder;

/// After one of this length, a failure is not one of a series.
const LONG_CONNECTION: Duration = Duration::from_secs(3);

/// What a sink runs with.
pub struct Surroundings {
    pub log: Log,
    pub source: Source,
    /// `find_predecessor` has found one.
    pub has_predecessor: bool,
    pub relay: Box<dyn RelayLink>,
    pub scratch: PathBuf,
    /// For checking tables against their topics.
    pub memory_bytes: usize,
    pub stop: Stop,
}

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

    /// `None` unless it takes part in an election.
    pub fn membership(&self) -> Option<Membership> {
        self.kafka.as_ref()?.membership()
    }

    /// Whether another data directory than `log_id` has published last.
    pub fn has_other_member(&self, log_id: &str, stop: &Stop) -> bool {
        self.kafka.as_ref().is_some_and(|cluster| cluster.has_other_member(log_id, stop))
    }

    /// Where an earlier data directory has left off. Fails if that has followed another source.
    pub fn find_predecessor(&self, source: &Source, log_id: &str, stop: &Stop) -> Result<Predecessor> {
        self.kafka.as_ref().map_or(Ok(Predecessor::Unknown), |cluster| cluster.find_predecessor(source, log_id, stop))
    }

    /// Delivers until the log is closed and all of it is delivered, or until a stop is requested.
    pub fn run(mut self, surroundings: Surroundings) -> Result<()> {
        let Surroundings { log, source, has_predecessor, relay, scratch, memory_bytes, stop } = surroundings;
        let cursor = log.load_cursor(self.name())?.ok_or_else(|| Error::internal("the sink has no cursor"))?;
        let (oracle, lag) = (source.oracle(), Lag::watch(self.name(), &log, cursor)?);
        let context = Arc::new(kafka::Context {
            log: log.clone(),
            source,
            is_source_known: has_predecessor,
            is_after_loss: false.into(),
            relay,
            read_back: Box::new(RecordReader(self.settings.clone())),
            selection: self.selection.clone(),
            settings: Fingerprint::of(&self.settings),
            mode: self.settings.mode,
            scratch,
            memory_bytes,
            stop: stop.clone(),
        });
        if self.takes_over() && !Handover::wait(&log, self.name(), || self.has_other_member(log.id(), &stop), &stop)? {
            return Ok(());
        }
        let handover = Handover::load(&log, self.name())?;
        if let Some(Handover { position, .. }) = handover {
            lag.advance(lag.cursor().max(Cursor::at(position)), 0);
            log.save_cursor(self.name(), lag.cursor())?;
        }
        let mut backoff = Backoff::default();
        let outcome = loop {
            let (before, began) = (lag.cursor(), Instant::now());
            let Err(error) = self.deliver(&context, &oracle, &lag, handover.as_ref()) else { break Ok(()) };
            let Some(cluster) = &mut self.kafka else { break Err(error) };
            if let Err(lasting) = cluster.tolerate(error) {
                break Err(lasting);
            }
            if lag.cursor() != before || began.elapsed() >= LONG_CONNECTION {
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

    /// One connection's worth of work.
    fn deliver(
        &mut self,
        context: &Arc<kafka::Context>,
        oracle: &Oracle,
        lag: &Lag,
        handover: Option<&Handover>,
    ) -> Result<()> {
        let kafka::Context { log, stop, .. } = &**context;
        let output: Box<dyn Output> = match &mut self.kafka {
            None => Box::new(stdout::Stdout::open(stop)?),
            Some(cluster) => {
                let Some((output, cursor)) = cluster.connect(context, lag)? else { return Ok(()) };
                lag.advance(cursor, 0);
                output
            }
        };
        let flavor = log.flavor().ok_or_else(|| Error::internal("the log has no file"))?;
        let (settings, is_kafka) = (&self.settings, self.kafka.is_some());
        let cells = CellWriter::new(Decoder::new(oracle.sibling(), flavor), settings);
        let planner = OutputPlanner::new(log, settings, &self.selection, is_kafka);
        let pump = Pump::new(self.name(), log, Outlet::new(output), lag, stop);
        match settings.format {
            Format::Debezium if settings.is_avro() => {
                publish(Debezium::<AvroRows>::new(settings, cells, flavor, is_kafka)?, planner, handover, pump)
            }
            Format::Debezium => {
                publish(Debezium::<JsonRows>::new(settings, cells, flavor, is_kafka)?, planner, handover, pump)
            }
            Format::Maxwell => publish(Maxwell::new(settings, cells, is_kafka), planner, handover, pump),
        }
    }
}
