//! The cursor in Kafka: one record in each transaction, in a compacted topic. The last one is the name's, whichever data
//! directory it is from. Its key is that directory's id.
//!
//! A consumer group's offset would do, but the broker expires those after a quiet week.

use rdkafka::producer::Producer;
use rdkafka::{Message, Offset};
use serde::{Deserialize, Serialize};

use super::client::{Client, STEP};
use super::failure::{failed, passes};
use super::place::Place;
use super::reader::TopicReader;
use crate::base::{Error, Kind, Result};
use crate::log::Cursor;
use crate::sink::model::fingerprint::Fingerprint;

pub(super) const VERSION: u32 = 2;
/// The key of what members tell each other.
pub(super) const NOTE_KEY: &[u8] = b"note";
/// How many offsets from the end are read first. Each further window is 16 times as long.
const FIRST_WINDOW: i64 = 256;

/// The value of a cursor's record in Kafka. Fields may be added; any other change takes a new version.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StoredCursor {
    /// Version 1 has no such field, nor the last two.
    #[serde(default)]
    pub version: u32,
    /// The id of the data directory whose log `cursor` is in.
    #[serde(skip)]
    pub log_id: String,
    pub cursor: Cursor,
    /// Tells the process that wrote it from all others.
    pub instance: u64,
    /// How far Kafka has got in the source. The earliest cursors have none.
    #[serde(default)]
    pub place: Option<Place>,
    /// Random, and handed on from cursor to cursor. A member that knows it has checked that it follows the same source.
    #[serde(default)]
    pub stream: Option<u64>,
    #[serde(default)]
    pub settings: Option<Fingerprint>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

impl StoredCursor {
    /// `None` for a note, and for a record that is deleted.
    pub fn of(message: &impl Message) -> Result<Option<Self>> {
        let (topic, key) = (message.topic(), message.key().unwrap_or_default());
        let Some(json) = message.payload().filter(|_| key != NOTE_KEY) else { return Ok(None) };
        if let Some(Versioned { version }) =
            serde_json::from_slice(json).ok().filter(|it: &Versioned| it.version > VERSION)
        {
            let cause =
                format!("the cursor in {topic} has version {version}, and this fkrelay reads up to version {VERSION}");
            return Err(Error::new(Kind::Sink, cause).remedy("run the newer fkrelay that wrote it"));
        }
        let stored = serde_json::from_slice(json).map_err(|error| {
            Error::new(Kind::Sink, format!("the topic {topic} holds something that is not a cursor: {error}"))
                .remedy("let nothing but fkrelay write to it; deleting it may repeat a second of events")
        })?;
        Ok(Some(Self { log_id: String::from_utf8_lossy(key).into_owned(), ..stored }))
    }

    /// The last cursor, and its offset. It is final only once transactions are initialised, which settles any that is open.
    pub fn last(topic: &str, client: &mut Client) -> Result<Option<(Self, i64)>> {
        let awaited = format!("the cursor in the topic {topic}; if this lasts, check the leader of its partition");
        let (first, end) = client.wait_for(&awaited, |client| {
            match client.producer.client().fetch_watermarks(topic, 0, 3 * STEP) {
                Err(error) if error.rdkafka_error_code().is_some_and(passes) => std::thread::sleep(STEP / 20),
                outcome => return outcome.map(Some).map_err(|it| failed(&format!("reading the topic {topic}"), &it)),
            }
            Ok(None)
        })?;
        if first == end {
            return Ok(None);
        }
        let mut window = FIRST_WINDOW;
        loop {
            let (start, mut found) = (end.saturating_sub(window).max(first), Ok(None));
            let mut reader = TopicReader::open(topic, 1, Offset::Offset(start), client)?;
            while let Some(message) = reader.next(client)? {
                if let Some(stored) = Self::of(&message).transpose() {
                    found = stored.map(|stored| Some((stored, message.offset())));
                }
            }
            if !matches!(found, Ok(None)) || start == first {
                return found;
            }
            window = window.saturating_mul(16);
        }
    }
}
