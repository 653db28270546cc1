//! One connection to Kafka, as the sink's output. Dropping it aborts an open transaction.

use std::sync::Arc;
use std::time::Duration;

use rdkafka::producer::Producer;

use super::client::Client;
use super::failure::name_record;
use super::lead::Lead;
use super::member::Beginning;
use super::registry::Registry;
use super::topics::Topics;
use crate::base::{Error, Result, crash};
use crate::log::{Cursor, LogPosition};
use crate::sink::model::output::{Bookmark, News, Output, Pace, Record};

pub struct Kafka {
    pub(super) topics: Topics,
    pub(super) client: Client,
    registry: Option<Arc<Registry>>,
    pace: Pace,
    /// `None` with at-least-once delivery.
    lead: Option<Lead>,
}

/// The route of a record that is about to be sent.
#[inline]
pub(super) fn route(record: &Record<'_>, topics: &mut Topics, client: &mut Client) -> Result<usize> {
    let route = topics.route(record.destination, client);
    // A failure that passes is not this record's fault.
    route.map_err(|it| if it.setback().is_some() { it } else { it.at(name_record(record.key)) })
}

impl Kafka {
    pub(super) fn new(topics: Topics, client: Client, registry: Option<Arc<Registry>>) -> Self {
        Self { topics, client, registry, pace: Pace::repeatable(Duration::from_secs(1)), lead: None }
    }

    pub(super) fn claim(&mut self, lead: Lead, beginning: &Beginning, pace: Pace) -> Result<()> {
        self.pace = pace;
        self.lead.insert(lead).claim(beginning, &mut self.topics, &mut self.client)
    }

    fn has_open_transaction(&self) -> bool {
        self.lead.as_ref().is_some_and(|lead| lead.opened_at.is_some())
    }
}

impl Output for Kafka {
    fn pace(&self) -> Pace {
        self.pace
    }

    fn send(&mut self, record: Record<'_>) -> Result<()> {
        if let Some(recovery) = self.lead.as_mut().and_then(|lead| lead.recovery.as_mut())
            && !recovery.admits(&record)?
        {
            return Ok(());
        }
        let route = route(&record, &mut self.topics, &mut self.client)?;
        if let Some(lead) = &mut self.lead {
            lead.open(&mut self.client)?;
        }
        self.client.produce(route, &record)?;
        crash::point("kafka-after-send");
        Ok(())
    }

    fn commit(&mut self, cursor: Cursor) -> Result<()> {
        match &mut self.lead {
            None => self.client.flush()?,
            Some(lead) => {
                let (opened_at, longest_split) = (lead.opened_at, lead.terms.longest_split);
                lead.commit(cursor, &mut self.topics, &mut self.client)?;
                if opened_at.is_some_and(|at| at.elapsed() < longest_split) {
                    self.pace.split = longest_split.min(self.pace.split * 2);
                }
            }
        }
        self.client.stall.delivered();
        Ok(())
    }

    fn register(&mut self, subject: &str, schema: &str) -> Result<u32> {
        self.registry
            .as_ref()
            .ok_or_else(|| Error::internal("no schema registry is configured"))?
            .register(subject, schema)
    }

    fn bookmark(&mut self) -> Option<&mut dyn Bookmark> {
        Some(&mut self.lead.as_mut()?.tracker)
    }

    fn hear(&mut self, news: News<'_>) {
        self.lead.iter_mut().for_each(|lead| lead.hear(&news));
    }

    fn may_hold_unread_rows(&self) -> bool {
        self.lead.as_ref().is_some_and(Lead::may_hold_unread_rows)
    }

    fn take_passed_repairs(&mut self) -> Vec<LogPosition> {
        self.lead.as_mut().map(|lead| std::mem::take(&mut lead.passed_repairs)).unwrap_or_default()
    }

    fn tend(&mut self, cursor: Cursor) -> Result<u64> {
        self.lead.as_mut().map_or(Ok(0), |lead| lead.tend(cursor, &mut self.topics, &mut self.client))
    }

    fn keep_alive(&mut self) -> Result<()> {
        self.topics.rest();
        self.client.check()?;
        if !self.has_open_transaction() && self.client.producer.in_flight_count() == 0 {
            self.client.stall.delivered();
        }
        Ok(())
    }
}

impl Drop for Kafka {
    /// An open transaction would hold up consumers of its topics until it timed out.
    fn drop(&mut self) {
        if self.has_open_transaction() {
            self.client.stall.count_lost_transaction();
            self.client.abort();
        }
    }
}
