//! Which server family a source belongs to, and what differs in how it is asked.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Flavor {
    MySql,
    MariaDb,
}

/// A server's family and release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerVersion {
    pub flavor: Flavor,
    /// As in versioned comments: 8.0.33 is 80033, and 10.11.6 is 101106.
    pub number: u32,
}

impl ServerVersion {
    /// Reads the text of `VERSION()` or of a format description event.
    pub fn parse(text: &str) -> Self {
        let flavor = if text.to_ascii_lowercase().contains("mariadb") { Flavor::MariaDb } else { Flavor::MySql };
        let mut parts = text.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse::<u8>().map_or(0, u32::from));
        let mut next = || parts.next().unwrap_or(0);
        Self { flavor, number: next() * 10_000 + next() * 100 + next() }
    }

    pub fn is_mariadb(self) -> bool {
        self.flavor == Flavor::MariaDb
    }

    pub fn show_binlog_status(self) -> &'static str {
        match self.flavor {
            Flavor::MySql if self.number >= 80_200 => "SHOW BINARY LOG STATUS",
            _ => "SHOW MASTER STATUS",
        }
    }

    pub fn show_replica_status(self) -> &'static str {
        match self.flavor {
            Flavor::MariaDb => "SHOW ALL SLAVES STATUS",
            Flavor::MySql if self.number >= 80_022 => "SHOW REPLICA STATUS",
            Flavor::MySql => "SHOW SLAVE STATUS",
        }
    }

    /// An older MySQL lists a replica that registered and sent no dump for ever, and then reads freed memory. It also sends
    /// a broken row for one without a UUID. So it is never asked for its list, and no client of the port is put on it.
    pub fn has_sound_replica_list(self) -> bool {
        self.is_mariadb() || self.number >= 80_026
    }

    pub fn show_replicas(self) -> &'static str {
        match self.flavor {
            Flavor::MySql if self.number >= 80_022 => "SHOW REPLICAS",
            _ => "SHOW SLAVE HOSTS",
        }
    }
}
