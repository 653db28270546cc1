//! Delivery to Kafka.
//!
//! Any failure ends the connection. Unless it is known to last, the next one fences it, reads the
//! cursor that Kafka last committed and goes on from there, so no outcome is ever in doubt.

mod client;
mod cursor;
mod failure;
mod http;
mod hurry;
mod lead;
mod member;
mod place;
mod reader;
mod registry;
mod resume;
mod settings;
mod stall;
mod tokens;
mod topics;
mod window;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::ClientConfig;
use rdkafka::producer::Producer;
pub use settings::Settings;

use self::client::Client;
use self::cursor::StoredCursor;
use self::lead::Lead;
pub use self::member::{Context, MemberStatus, Membership, Role};
use self::member::{Election, SharedContext, Standby};
use self::registry::Registry;
use self::stall::Stall;
use self::tokens::Tokens;
use super::lag::Lag;
use crate::base::{Error, Kind, Password, Result, Setback, Stop, Work, crash};
use crate::log::{Cursor, LogPosition, SourceState};
use crate::sink::model::output::{Destination, Output};
use crate::source::Source;

/// An empty data directory waits so long to learn where Kafka stands, and then goes on without.
const LONGEST_LOOK: Duration = Duration::from_secs(10);
/// By then a leader whose connection has failed has heard if the group has another.
const PAUSE_AFTER_LEADING: Duration = Duration::from_millis(400);
/// How often a failure that is not known to pass may come, with nothing delivered in between.
const UNLISTED_FAILURES: u32 = 5;
const COORDINATOR: &str = "the transaction coordinator; on fewer than three brokers, lower the broker's \
     transaction.state.log.replication.factor and transaction.state.log.min.isr, or set kafka.delivery = \
     \"at-least-once\"";

/// The sink's name, and so its cursor file's.
pub const NAME: &str = "kafka";

/// What Kafka says of the data directories that have published under a name.
pub enum Predecessor {
    /// Kafka cannot be asked, or its cursor does not say.
    Unknown,
    None,
    /// One has published the changes up to here.
    At(SourceState),
}

/// The part of the Kafka sink that outlives connections. It makes them, and decides which failures to wait out.
pub struct Cluster {
    settings: Settings,
    name: String,
    cursor_topic: String,
    config: ClientConfig,
    password: Password,
    /// Tells this process's cursors from those of another with the same name.
    instance: u64,
    has_claimed: bool,
    /// Where the log ended when the sink began.
    first_tip: Option<LogPosition>,
    stall: Stall,
    tokens: Option<Arc<Tokens>>,
    registry: Option<Arc<Registry>>,
    membership: Membership,
    election: Option<Election>,
}

impl Cluster {
    pub fn new(brokers: &str, settings: &Settings, name: &str) -> Result<Self> {
        let config = settings.client_config(brokers, name)?;
        Ok(Self {
            settings: settings.clone(),
            name: name.to_owned(),
            cursor_topic: format!("__fkrelay-cursor.{name}"),
            config,
            password: settings.rotating_password(),
            instance: fastrand::u64(..),
            has_claimed: false,
            first_tip: None,
            stall: Stall::default(),
            tokens: Tokens::new(brokers, settings)?.map(Arc::new),
            registry: Registry::new(&settings.registry)?.map(Arc::new),
            membership: Membership::default(),
            election: None,
        })
    }

    /// Takes what ended a connection, and gives it back if no other is to be made.
    pub fn tolerate(&mut self, error: Error) -> Result<()> {
        if error.setback() == Some(Setback::LeadChanged) {
            tracing::info!("{}", error.cause());

            return Ok(());
        } else if failure::is_of_login(&error) {
            if !self.renew_login() {
                return Err(error);
            }
        } else if failure::is_unlisted(&error) {
            let (count, period) = self.stall.count_unlisted_failure();
            if count >= UNLISTED_FAILURES && period >= self.settings.transaction_timeout.0 {
                return Err(
                    error.at(format!("after {count} failures in {} s with nothing delivered", period.as_secs()))
                );
            }
        } else if !Work::Delivering.retries(&error) {
            return Err(error);
        }
        if error.setback() == Some(Setback::RegistryAway) {
            tracing::warn!("waiting for the schema registry: {}", error.cause());
        } else {
            tracing::warn!("waiting for Kafka: {}", error.cause());
            self.stall.retrying();
        }
        Ok(())
    }

    /// Whether a failed login is worth another try. Each connection reads the certificates anew.
    fn renew_login(&mut self) -> bool {
        let has_password_file = self.settings.password_file.is_some() && self.settings.token_url.is_none();
        if has_password_file && self.password.renew(&self.password.text()) {
            self.config.set("sasl.password", self.password.text());
            self.election = None;
            return true;
        }
        self.stall.has_had_answer() && (has_password_file || self.settings.has_certificate_files())
    }

    /// `None` without exactly-once delivery, which has no election.
    pub fn membership(&self) -> Option<Membership> {
        self.settings.has_cursor_topic().then(|| self.membership.clone())
    }

    /// Shows `use_it` the name's last cursor. `None` if Kafka does not answer soon.
    fn look<T>(&self, stop: &Stop, use_it: impl FnOnce(Option<StoredCursor>, &Client) -> T) -> Option<T> {
        let look = || {
            let mut client = Client::new(self, &self.config, Stall::default(), stop)?;
            client.patience = LONGEST_LOOK;
            let exists = client.count_partitions(&self.cursor_topic)? > 0;
            let last = if exists { StoredCursor::last(&self.cursor_topic, &mut client)? } else { None };
            Ok(use_it(last.map(|(stored, _)| stored), &client))
        };
        // The sink meets the same failure, and reports it if it lasts.
        self.settings.has_cursor_topic().then(look)?.inspect_err(|it: &Error| tracing::debug!("{}", it.cause())).ok()
    }

    /// Whether another data directory than `log_id` has published last.
    pub fn has_other_member(&self, log_id: &str, stop: &Stop) -> bool {
        self.look(stop, |last, _| last.is_some_and(|stored| stored.log_id != log_id)) == Some(true)
    }

    /// For the empty data directory `log_id`. Fails if the predecessor has followed another source. It may still be
    /// running, so `source.server_id` is left to it.
    pub fn find_predecessor(&self, source: &Source, log_id: &str, stop: &Stop) -> Result<Predecessor> {
        let place_of = |stored: StoredCursor| {
            if stored.log_id != log_id {
                source.yield_server_id();
            }
            stored.place
        };
        let judge = |last: Option<StoredCursor>, client: &Client| match last.map(place_of) {
            Some(None) => Ok(Predecessor::Unknown),
            Some(Some(place)) if place.source != SourceState::default() => {
                // A leader that is still running would have noticed a new name of the source's.
                let may_have_moved = !member::has_other_members(client.producer.client(), &self.name, log_id);
                member::require_same_source(source, &place.source, may_have_moved)
                    .map(|()| Predecessor::At(place.source))
            }
            _ => Ok(Predecessor::None),
        };
        self.look(stop, judge).unwrap_or_else(|| stop.check().map(|()| Predecessor::Unknown))
    }

    /// Waits for the lead, and returns the output and the cursor to go on from. `None` if the run has ended first.
    pub fn connect(&mut self, context: &SharedContext, lag: &Lag) -> Result<Option<(Box<dyn Output>, Cursor)>> {
        let Context { log, stop, .. } = &**context;
        let first_tip = *self.first_tip.get_or_insert_with(|| log.tip().position);
        self.registry.as_ref().map_or(Ok(()), |registry| registry.await_return(stop))?;
        let config = self.settings.producer_config(&self.config, &self.name);
        let mut client = Client::new(self, &config, self.stall.clone(), stop)?;
        if !self.settings.has_cursor_topic() {
            return Ok(Some((Box::new(client), lag.cursor())));
        }

        let mut standby = Standby::new(context, &self.membership, lag)?;
        let topic = Destination::new(self.cursor_topic.clone(), None);
        client.open_cursor_topic(&topic)?;
        if self.election.as_ref().is_none_or(Election::has_ended) {
            let last = StoredCursor::last(&self.cursor_topic, &mut client)?;
            standby.meet(last.as_ref().map(|(stored, _)| stored))?;
            self.election = Some(Election::start(self, log.id(), last)?);
        }
        let not_before = Instant::now() + if self.has_claimed { PAUSE_AFTER_LEADING } else { Duration::ZERO };
        let has_lead = standby.await_lead(not_before, &mut client);
        if !standby.save().and(has_lead)? {
            return Ok(None);
        }
        self.require_no_successor(&mut client)?;
        client
            .persist("starting transactions", COORDINATOR, |producer, timeout| producer.init_transactions(timeout))?;
        crash::point("kafka-after-fencing");
        let stored = StoredCursor::last(&self.cursor_topic, &mut client)?.map(|(stored, _)| stored);
        let stream = stored.as_ref().and_then(|stored| stored.stream);
        let has_only_cursor = stored.as_ref().is_some_and(|stored| stored.place.is_none());
        let Some(beginning) = standby.take_over(stored, first_tip)? else { return Ok(None) };
        let cursor = beginning.cursor;
        if has_only_cursor && cursor != lag.cursor() {
            // The commit below replaces the only record of how much of a split entry is delivered.
            log.save_cursor(NAME, cursor)?;
        }

        let mut doubts = standby.doubts;
        doubts.doubts.stream = stream.or(doubts.doubts.stream).or_else(|| Some(fastrand::u64(..)));
        let lead = Lead::claim(self, context, client, topic, doubts, beginning)?;
        self.has_claimed = true;
        tracing::info!("publishing to Kafka from {}", cursor.position);
        Ok(Some((Box::new(lead), cursor)))
    }

    /// Without a group, the last to start has the name. A transaction that timed out is reported as fenced too, so only
    /// the topic shows whether there is a successor.
    fn require_no_successor(&self, client: &mut Client) -> Result<()> {
        let is_replaced = self.has_claimed
            && self.membership.lacks_group()
            && StoredCursor::last(&self.cursor_topic, client)?.is_some_and(|(last, _)| last.instance != self.instance);
        if is_replaced {
            let name = &self.name;
            return Err(Error::new(Kind::Sink, format!("fenced: another fkrelay named {name:?} has taken over"))
                .remedy(format!("leave this one stopped; or grant Read on the group fkrelay-{name}, for a standby")));
        }
        Ok(())
    }
}
