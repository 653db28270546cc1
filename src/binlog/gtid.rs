//! Global transaction ids of both servers, and the set that a binlog has reached.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::bytes::Bytes;
use crate::error::{Error, Result};

pub type ServerUuid = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gtid {
    MariaDb { domain: u32, server: u32, sequence: u64 },
    MySql { server: ServerUuid, number: u64 },
}

impl fmt::Display for Gtid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MariaDb { domain, server, sequence } => write!(f, "{domain}-{server}-{sequence}"),
            Self::MySql { server, number } => write!(f, "{}:{number}", uuid_text(server)),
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
    intervals: BTreeMap<ServerUuid, Vec<Range<u64>>>,
}

impl GtidState {
    pub fn parse(text: &str) -> Result<Self> {
        let mut state = Self::default();
        for item in text.split(',').map(str::trim).filter(|item| !item.is_empty()) {
            state.add_text(item).ok_or_else(|| {
                Error::unreadable(format!("{item:?} is not a GTID, or is a tagged one, which is not supported"))
            })?;
        }
        Ok(state)
    }

    fn add_text(&mut self, item: &str) -> Option<()> {
        if let Some((uuid, intervals)) = item.split_once(':') {
            let server: ServerUuid = hex::decode(uuid.replace('-', "")).ok()?.try_into().ok()?;
            for interval in intervals.split(':') {
                let (first, last) = interval.split_once('-').unwrap_or((interval, interval));
                self.add_interval(server, first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?);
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
            Gtid::MySql { server, number } => self.add_interval(server, number..number.saturating_add(1)),
        }
    }

    fn add_interval(&mut self, server: ServerUuid, mut added: Range<u64>) {
        if added.is_empty() {
            return;
        }
        let intervals = self.intervals.entry(server).or_default();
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
            Gtid::MySql { server, number } => self.covers(&server, &(number..number.saturating_add(1))),
        }
    }

    fn covers(&self, server: &ServerUuid, wanted: &Range<u64>) -> bool {
        self.intervals
            .get(server)
            .is_some_and(|intervals| intervals.iter().any(|held| held.start <= wanted.start && wanted.end <= held.end))
    }

    pub fn contains_all(&self, other: &Self) -> bool {
        other.latest_by_domain().all(|gtid| self.contains(gtid))
            && other.intervals().all(|(server, intervals)| intervals.iter().all(|wanted| self.covers(server, wanted)))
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

    /// MySQL: each server's transaction numbers.
    pub fn intervals(&self) -> impl Iterator<Item = (&ServerUuid, &[Range<u64>])> {
        self.intervals.iter().map(|(server, intervals)| (server, intervals.as_slice()))
    }

    fn mariadb_entries(&self) -> impl Iterator<Item = (u32, u32, u64)> + '_ {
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
        let mut out = (self.intervals.len() as u64).to_le_bytes().to_vec();
        for (server, intervals) in &self.intervals {
            out.extend_from_slice(server);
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
        for _ in 0..bytes.u64()? {
            let server = bytes.array()?;
            for _ in 0..bytes.u64()? {
                state.add_interval(server, bytes.u64()?..bytes.u64()?);
            }
        }
        Ok(state)
    }
}

impl fmt::Display for GtidState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mariadb = self
            .mariadb_entries()
            .map(|(domain, server, sequence)| Gtid::MariaDb { domain, server, sequence }.to_string());
        let mysql = self.intervals().map(|(server, intervals)| {
            intervals.iter().fold(uuid_text(server), |text, interval| match interval.end - 1 {
                last if last == interval.start => format!("{text}:{last}"),
                last => format!("{text}:{}-{last}", interval.start),
            })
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
    fn a_domain_remembers_each_server() {
        let state = GtidState::parse("0-1-5,1-1-2,0-2-9").unwrap();
        assert_eq!(state.position_text(), "0-2-9,1-1-2");
        assert!(state.contains_all(&GtidState::parse("0-1-4").unwrap()));
        assert!(!state.contains_all(&GtidState::parse("0-1-6").unwrap()));
    }
}
