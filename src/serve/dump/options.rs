//! What a client has asked for through user variables, read back from its session on the source.

use std::time::Duration;

use crate::base::{Flavor, Result};
use crate::binlog::GtidState;
use crate::serve::inquiry::Inquiry;
use crate::serve::locate::unservable;
use crate::serve::protocol::encode_query;

/// The connection is idle for as long as the dump lasts. A year is the most that the servers take.
const SESSION: &str = "SET SESSION wait_timeout = 31536000, character_set_results = binary";
const VARIABLES: [&str; 13] = [
    "@source_binlog_checksum",
    "@master_binlog_checksum",
    "@source_heartbeat_period",
    "@master_heartbeat_period",
    "@replica_uuid",
    "@slave_uuid",
    "@rpl_semi_sync_replica",
    "@rpl_semi_sync_slave",
    "@mariadb_slave_capability",
    "@slave_connect_state",
    "@slave_gtid_strict_mode",
    "@slave_gtid_ignore_duplicates",
    "@slave_until_gtid",
];
const HEARTBEAT_NANOSECONDS: std::ops::RangeInclusive<f64> = 1e6..=1e16;

pub struct DumpOptions {
    /// The checksum algorithm that the client expects before the first format description. `None` if it knows of none.
    pub checksum: Option<String>,
    pub heartbeat: Option<Duration>,
    /// MySQL's replicas all say their UUID.
    pub has_uuid: bool,
    pub is_semi_sync: bool,
    pub knows_mariadb_gtids: bool,
    /// MariaDB: the last transaction that it has of each domain.
    pub connect_state: Option<GtidState>,
    pub is_strict: bool,
    /// MariaDB: it has other sources, and may be ahead of this one.
    pub ignores_duplicates: bool,
    /// Not an option: what the source had logged when the client asked.
    pub source_gtids: GtidState,
}

impl DumpOptions {
    pub async fn ask(source: &mut Inquiry<'_>, flavor: Flavor) -> Result<Self> {
        let source_gtids = match flavor {
            Flavor::MariaDb => "@@global.gtid_binlog_state",
            Flavor::MySql => "@@global.gtid_executed",
        };
        source.run(&encode_query(SESSION.as_bytes())).await??;
        let cells = source.cells(&format!("SELECT {}, {source_gtids} LIMIT 1", VARIABLES.join(", "))).await??;
        // Of two spellings, the newer comes first and wins.
        let text = |ending: &str| {
            VARIABLES.iter().zip(&cells).filter(|(name, _)| name.contains(ending)).find_map(|(_, cell)| cell.as_deref())
        };
        let number = |ending| text(ending).and_then(|text| text.parse::<f64>().ok()).filter(|&number| number > 0.0);
        let gtids = |text: &str| GtidState::parse(text).map_err(|error| unservable(error.cause()));
        if text("until_gtid").is_some() {
            return Err(unservable("UNTIL master_gtid_pos is not supported: use UNTIL with a file and position"));
        }
        let nanoseconds = number("heartbeat_period")
            .map(|period| period.clamp(*HEARTBEAT_NANOSECONDS.start(), *HEARTBEAT_NANOSECONDS.end()));
        Ok(Self {
            checksum: text("binlog_checksum").map(str::to_ascii_uppercase),
            heartbeat: nanoseconds.map(|period| Duration::from_nanos(period as u64)),
            has_uuid: text("uuid").is_some(),
            is_semi_sync: number("semi_sync").is_some(),
            knows_mariadb_gtids: number("capability").is_some_and(|level| level >= 4.0),
            connect_state: text("connect_state").filter(|_| flavor == Flavor::MariaDb).map(gtids).transpose()?,
            is_strict: number("strict_mode").is_some(),
            ignores_duplicates: number("ignore_duplicates").is_some(),
            source_gtids: gtids(cells.last().and_then(Option::as_deref).unwrap_or_default())?,
        })
    }
}
