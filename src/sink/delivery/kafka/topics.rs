//! Finding and creating topics.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::producer::Producer;
use rustc_hash::FxHashMap;

use super::client::{Client, STEP};
use super::failure::{Reports, classify, connect, failed, name_record, passes};
use super::settings::Settings;
use crate::base::{Error, Kind, Result};
use crate::sink::model::output::{Destination, Record};

/// How long a topic may stay unknown to a broker that answers.
const PROPAGATION: Duration = Duration::from_secs(10);

/// What one connection knows of its topics.
#[derive(Default)]
pub struct Topics {
    /// Each topic's number of partitions when it was first used.
    partitions: FxHashMap<String, u32>,
    /// The producer's routes, by subject, so that a table's next version takes no new one.
    routes: FxHashMap<String, usize>,
    /// The client that creates topics, and when it was last needed.
    admin: Option<(AdminClient<Reports>, Instant)>,
}

/// The name that errors give a destination.
fn subject(Destination { topic, table, .. }: &Destination) -> String {
    table.as_ref().map_or_else(|| format!("topic {topic}"), |table| format!("{table}, topic {topic}"))
}

impl Topics {
    /// Closes an idle admin client, whose thread wakes ten times a second.
    pub fn rest(&mut self) {
        self.admin.take_if(|(_, needed_at)| needed_at.elapsed() > 5 * STEP);
    }
}

impl Client {
    /// Gives the record's destination its route, and creates a missing topic where it may.
    #[cold]
    pub fn open_data_topic(&mut self, &Record { destination, key, .. }: &Record<'_>) -> Result<usize> {
        let Settings { partitions, topic_properties, create_topics, .. } = self.settings.clone();
        let mut new = self.new_topic(&destination.topic, partitions.map_or(-1, i32::from));
        // Other topics than the tables' have no keys, or keys that repeat, and must not be compacted.
        if destination.table.is_some() {
            new.config.extend(topic_properties.0.iter().map(|(name, value)| (name.as_str(), value.0.as_str())));
        }
        let route = self.open(destination, create_topics.then_some(new));
        // A failure that passes is not this record's fault.
        route.map_err(|it| if it.setback().is_some() { it } else { it.at(name_record(key)) })
    }

    /// It is created whatever `create_topics` says, since it is fkrelay's own.
    pub fn open_cursor_topic(&mut self, destination: &Destination) -> Result<usize> {
        // Smaller segments would be compacted sooner, but managed brokers may forbid that setting.
        let new = self.new_topic(&destination.topic, 1).set("cleanup.policy", "compact");
        self.open(destination, Some(new))
    }

    fn new_topic<'a>(&self, name: &'a str, partitions: i32) -> NewTopic<'a> {
        NewTopic::new(name, partitions, TopicReplication::Fixed(self.settings.replication_factor.map_or(-1, i32::from)))
    }

    fn open(&mut self, destination: &Destination, new: Option<NewTopic<'_>>) -> Result<usize> {
        let (topic, subject) = (&destination.topic, subject(destination));
        if !self.topics.partitions.contains_key(topic) {
            let partitions = self.find(topic, new).map_err(|error| error.at(&subject))?;
            self.topics.partitions.insert(topic.clone(), partitions);
        }
        let route = match self.topics.routes.get(&subject) {
            Some(&route) => route,
            None => self.add_route(topic, self.topics.partitions[topic], subject.clone())?,
        };
        self.topics.routes.insert(subject, route);
        destination.route.set(Some(route));
        Ok(route)
    }

    /// The topic's number of partitions, which is 0 if it does not exist.
    pub fn count_partitions(&mut self, topic: &str) -> Result<u32> {
        self.wait_for(&format!("a broker's description of the topic {topic}"), |client| {
            let metadata = client.producer.client().fetch_metadata(Some(topic), 2 * STEP);
            let found = metadata.as_ref().ok().and_then(|metadata| metadata.topics().first());
            match found.map(|found| (found.error().map(Code::from), found.partitions().len())) {
                Some((None, count @ 1..)) => return Ok(Some(count as u32)),
                Some((Some(Code::UnknownTopicOrPartition), _)) => return Ok(Some(0)),
                // Whoever writes to it reports that.
                Some((Some(code), _)) if !passes(code) => return Ok(Some(0)),
                _ => std::thread::sleep(STEP / 20),
            }
            Ok(None)
        })
    }

    /// Waits for the topic, and returns its number of partitions.
    fn find(&mut self, topic: &str, mut new: Option<NewTopic<'_>>) -> Result<u32> {
        let (mut missing_since, mut pause) = (None, Duration::from_millis(5));
        let awaited = format!("a broker's description of the topic {topic}; if this lasts, check kafka.brokers");
        self.wait_for(&awaited, |client| {
            let metadata = client.producer.client().fetch_metadata(Some(topic), 2 * STEP);
            match metadata.as_ref().map(|metadata| metadata.topics().first()) {
                Err(error) if !error.rdkafka_error_code().is_some_and(passes) => {
                    client.check()?;
                    return Err(failed("looking it up", error));
                }
                Err(_) | Ok(None) => missing_since = None,
                Ok(Some(found)) => match found.error().map(Code::from) {
                    None if !found.partitions().is_empty() => return Ok(Some(found.partitions().len() as u32)),
                    Some(Code::UnknownTopicOrPartition) => {
                        if let Some(new) = new.take() {
                            client.create(&new)?;
                        } else if missing_since.get_or_insert_with(Instant::now).elapsed() > PROPAGATION {
                            return Err(Error::new(Kind::Sink, "the topic does not exist")
                                .remedy("create it, or set kafka.create_topics = true"));
                        }
                    }
                    Some(code) if !passes(code) => return Err(classify(Some(code), code.to_string())),
                    _ => {}
                },
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(STEP / 2);
            Ok(None)
        })
    }

    fn create(&mut self, topic: &NewTopic<'_>) -> Result<()> {
        let admin = match self.topics.admin.take() {
            Some((admin, _)) => admin,
            None => connect(&self.shared_config)?,
        };
        self.share_login(admin.inner())?;
        let options = AdminOptions::new().request_timeout(Some(10 * STEP)).operation_timeout(Some(5 * STEP));
        let results = {
            let mut creation = pin!(admin.create_topics([topic], &options));
            self.wait_for(&format!("the creation of the topic {}", topic.name), |_| {
                std::thread::sleep(STEP / 500);
                Ok(creation.as_mut().now_or_never())
            })?
        };
        self.topics.admin = Some((admin, Instant::now()));
        match results.map_err(|error| failed("creating it", &error))?.pop() {
            Some(Err((_, code))) if code != Code::TopicAlreadyExists => {
                Err(classify(Some(code), format!("it cannot be created: {code}")))
            }
            _ => Ok(()),
        }
    }
}
