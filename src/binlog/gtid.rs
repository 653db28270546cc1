//! Global transaction ids of both servers, and the set that a binlog has reached.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::bytes::Bytes;
use super::gtid_tag::GtidTag;
use crate::base::{Error, Result};

pub type ServerUuid = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gtid {
    MariaDb {
        domain: u32,
        server: u32,
        sequence: u64,
    },
    /// The tag may be empty.
    MySql {
        server: ServerUuid,
        tag: GtidTag,
        number: u64,
    },
}

/// What MySQL numbers transactions within. The tag may be empty.
pub type Series = (ServerUuid, GtidTag);

/// The first and the last byte of an encoded set's count, if it has tags.
const TAGGED_FORMAT: u64 = 1;

impl fmt::Display for Gtid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MariaDb { domain, server, sequence } => write!(f, "{domain}-{server}-{sequence}"),
            Self::MySql { server, tag, number } if tag.is_empty() => write!(f, "{}:{number}", uuid_text(server)),
            Self::MySql { server, tag, number } => write!(f, "{}:{tag}:{number}", uuid_text(server)),
        }
    }
}

fn uuid_text(uuid: &ServerUuid) -> String {
    [&uuid[..4], &uuid[4..6], &uuid[6..8], &uuid[8..10], &uuid[10..]].map(hex::encode).join("-")
}

/// MySQL's executed set, or MariaDB's binlog state. It prints and parses as the servers do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct GtidState {
    /// By domain, each server's latest sequence number. The domain's latest transaction is last.
    domains: BTreeMap<u32, Vec<(u32, u64)>>,
    /// Sorted, and neither overlapping nor adjacent.
    intervals: BTreeMap<Series, Vec<Range<u64>>>,
}

impl GtidState {
    pub fn parse(text: &str) -> Result<Self> {
        let mut state = Self::default();
        for item in text.split(',').map(str::trim).filter(|item| !item.is_empty()) {
            state.add_text(item).ok_or_else(|| Error::unreadable(format!("{item:?} is not a GTID")))?;
        }
        Ok(state)
    }

    fn add_text(&mut self, item: &str) -> Option<()> {
        if let Some((uuid, intervals)) = item.split_once(':') {
            let server: ServerUuid = hex::decode(uuid.replace('-', "")).ok()?.try_into().ok()?;
            let mut tag = GtidTag::default();
            for interval in intervals.split(':') {
                // A tag holds for the intervals after it.
                if let Some(next) = GtidTag::parse(interval.as_bytes()).filter(|tag| !tag.is_empty()) {
                    tag = next;
                    continue;
                }
                let (first, last) = interval.split_once('-').unwrap_or((interval, interval));
                self.add_interval((server, tag), first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?);
            }
        } else {
            let (domain, rest) = item.split_once('-')?;
            let (server, sequence) = rest.split_once('-')?;
            self.add(Gtid::MariaDb {
                domain: domain.parse().ok()?,
                server: server.parse().ok()?,
                sequence: sequence.parse().ok()?,
            });
        }
        Some(())
    }

    pub fn add(&mut self, gtid: Gtid) {
        match gtid {
            Gtid::MariaDb { domain, server, sequence } => {
                let servers = self.domains.entry(domain).or_default();
                servers.retain(|&(other, _)| other != server);
                servers.push((server, sequence));
            }
            Gtid::MySql { server, tag, number } => self.add_interval((server, tag), only(number)),
        }
    }

    fn add_interval(&mut self, series: Series, mut added: Range<u64>) {
        if added.is_empty() {
            return;
        }
        let intervals = self.intervals.entry(series).or_default();
        let first = intervals.partition_point(|interval| interval.end < added.start);
        let past = intervals.partition_point(|interval| interval.start <= added.end);
        for merged in intervals.drain(first..past) {
            added = added.start.min(merged.start)..added.end.max(merged.end);
        }
        intervals.insert(first, added);
    }

    /// On MariaDB: whether this state has that transaction or a later one of its server and domain.
    pub fn contains(&self, gtid: Gtid) -> bool {
        match gtid {
            Gtid::MariaDb { domain, server, sequence } => self
                .domains
                .get(&domain)
                .is_some_and(|servers| servers.iter().any(|&(other, reached)| other == server && reached >= sequence)),
            Gtid::MySql { server, tag, number } => self.covers(&(server, tag), &only(number)),
        }
    }

    fn covers(&self, series: &Series, wanted: &Range<u64>) -> bool {
        self.intervals
            .get(series)
            .is_some_and(|intervals| intervals.iter().any(|held| held.start <= wanted.start && wanted.end <= held.end))
    }

    pub fn contains_all(&self, other: &Self) -> bool {
        other.latest_by_domain().all(|gtid| self.contains(gtid))
            && other.series().all(|(series, intervals)| intervals.iter().all(|wanted| self.covers(series, wanted)))
    }

    pub fn is_empty(&self) -> bool {
        self.domains.is_empty() && self.intervals.is_empty()
    }

    /// MariaDB: the latest transaction of each domain.
    pub fn latest_by_domain(&self) -> impl Iterator<Item = Gtid> + '_ {
        self.domains.iter().filter_map(|(&domain, servers)| {
            servers.last().map(|&(server, sequence)| Gtid::MariaDb { domain, server, sequence })
        })
    }

    /// MariaDB: the text of `gtid_binlog_pos`.
    pub fn position_text(&self) -> String {
        self.latest_by_domain().map(|gtid| gtid.to_string()).collect::<Vec<_>>().join(",")
    }

    /// MySQL: each server's transaction numbers that have no tag.
    pub fn intervals(&self) -> impl Iterator<Item = (&ServerUuid, &[Range<u64>])> {
        self.series().filter(|((_, tag), _)| tag.is_empty()).map(|((server, _), intervals)| (server, intervals))
    }

    /// MySQL: the transaction numbers of each server and tag.
    pub(crate) fn series(&self) -> impl Iterator<Item = (&Series, &[Range<u64>])> {
        self.intervals.iter().map(|(series, intervals)| (series, intervals.as_slice()))
    }

    /// MariaDB: each domain and server, with its latest sequence number.
    pub(crate) fn mariadb_entries(&self) -> impl Iterator<Item = (u32, u32, u64)> + '_ {
        self.domains
            .iter()
            .flat_map(|(&domain, servers)| servers.iter().map(move |&(server, sequence)| (domain, server, sequence)))
    }

    /// The body of MariaDB's GTID list event.
    pub fn encode_list(&self) -> Vec<u8> {
        let mut out = (self.mariadb_entries().count() as u32).to_le_bytes().to_vec();
        for (domain, server, sequence) in self.mariadb_entries() {
            out.extend_from_slice(&domain.to_le_bytes());
            out.extend_from_slice(&server.to_le_bytes());
            out.extend_from_slice(&sequence.to_le_bytes());
        }
        out
    }

    /// The set as MySQL's previous-GTIDs event and dump command hold it.
    pub fn encode_set(&self) -> Vec<u8> {
        let (count, has_tags) = (self.intervals.len() as u64, self.intervals.keys().any(|(_, tag)| !tag.is_empty()));
        let head = if has_tags { TAGGED_FORMAT << 56 | count << 8 | TAGGED_FORMAT } else { count };
        let mut out = head.to_le_bytes().to_vec();
        for ((server, tag), intervals) in &self.intervals {
            out.extend_from_slice(server);
            if has_tags {
                tag.encode(&mut out);
            }
            out.extend_from_slice(&(intervals.len() as u64).to_le_bytes());
            for interval in intervals {
                out.extend_from_slice(&interval.start.to_le_bytes());
                out.extend_from_slice(&interval.end.to_le_bytes());
            }
        }
        out
    }

    pub fn decode_set(encoded: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(encoded);
        let mut state = Self::default();
        let head = bytes.u64()?;
        let has_tags = head >> 56 == TAGGED_FORMAT;
        for _ in 0..if has_tags { head << 8 >> 16 } else { head } {
            let server = bytes.array()?;
            let tag = if has_tags { GtidTag::decode(&mut bytes)? } else { GtidTag::default() };
            for _ in 0..bytes.u64()? {
                state.add_interval((server, tag), bytes.u64()?..bytes.u64()?);
            }
        }
        Ok(state)
    }
}

fn only(number: u64) -> Range<u64> {
    number..number.saturating_add(1)
}

impl fmt::Display for GtidState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mariadb = self
            .mariadb_entries()
            .map(|(domain, server, sequence)| Gtid::MariaDb { domain, server, sequence }.to_string());
        let all: Vec<_> = self.series().collect();
        let mysql = all.chunk_by(|((one, _), _), ((other, _), _)| one == other).map(|of_server| {
            let mut parts = vec![uuid_text(&of_server[0].0.0)];
            for ((_, tag), intervals) in of_server {
                parts.extend((!tag.is_empty()).then(|| tag.to_string()));
                parts.extend(intervals.iter().map(|interval| match interval.end - 1 {
                    last if last == interval.start => last.to_string(),
                    last => format!("{}-{last}", interval.start),
                }));
            }
            parts.join(":")
        });
        f.write_str(&mariadb.chain(mysql).collect::<Vec<_>>().join(","))
    }
}

impl TryFrom<String> for GtidState {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::parse(&text)
    }
}

impl From<GtidState> for String {
    fn from(state: GtidState) -> Self {
        state.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "3e11fa47-71ca-11e1-9e33-c80aa9429562";

    #[test]
    fn intervals_merge_and_survive_both_encodings() {
        let state = GtidState::parse(&format!("{UUID}:7-9:1-3,\n{UUID}:4:12")).unwrap();
        assert_eq!(state.to_string(), format!("{UUID}:1-4:7-9:12"));
        assert_eq!(GtidState::decode_set(&state.encode_set()).unwrap(), state);
        assert!(state.contains_all(&GtidState::parse(&format!("{UUID}:2-4:12")).unwrap()));
        assert!(!state.contains_all(&GtidState::parse(&format!("{UUID}:4-7")).unwrap()));
    }

    #[test]
    fn each_tag_numbers_its_transactions_by_itself() {
        let state = GtidState::parse(&format!("{UUID}:1-4:MySQLsh:1-2:7,{UUID}:_a:9")).unwrap();
        assert_eq!(state.to_string(), format!("{UUID}:1-4:_a:9:mysqlsh:1-2:7"));
        assert_eq!(state.encode_set()[..8], [1, 3, 0, 0, 0, 0, 0, 1]);
        assert_eq!(GtidState::decode_set(&state.encode_set()).unwrap(), state);
        for (wanted, is_held) in [("mysqlsh:7", true), ("mysqlsh:3", false), ("7", false), ("other:1", false)] {
            assert_eq!(state.contains_all(&GtidState::parse(&format!("{UUID}:{wanted}")).unwrap()), is_held);
        }
        for malformed in ["a-b:1", "9a:1", ":1", &format!("{}:1", "t".repeat(33))] {
            assert!(GtidState::parse(&format!("{UUID}:{malformed}")).is_err(), "{malformed}");
        }
    }

    #[test]
    fn a_domain_remembers_each_server() {
        let state = GtidState::parse("0-1-5,1-1-2,0-2-9").unwrap();
        assert_eq!(state.position_text(), "0-2-9,1-1-2");
        assert!(state.contains_all(&GtidState::parse("0-1-4").unwrap()));
        assert!(!state.contains_all(&GtidState::parse("0-1-6").unwrap()));
    }
}
