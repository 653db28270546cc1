//! The server's global settings that bear on following it. Each server has only some of them.

use std::collections::HashMap;

use crate::base::Result;
use crate::sql::Connection;

const NAMES: &str = "'log_bin', 'binlog_format', 'binlog_row_image', 'binlog_storage_engine', 'server_id', 'basedir', \
    'aurora_version', 'binlog_expire_logs_seconds', 'expire_logs_days', 'binlog_expire_logs_auto_purge', 'gtid_mode', \
    'wsrep_on', 'wsrep_gtid_mode', 'pxc_strict_mode'";

pub(super) struct Variables(HashMap<String, String>);

impl Variables {
    pub fn load(connection: &mut Connection) -> Result<Self> {
        let rows = connection.rows(&format!("SHOW GLOBAL VARIABLES WHERE Variable_name IN ({NAMES})"))?;
        Ok(Self(rows.iter().map(|row| (row.text(0), row.text(1))).collect()))
    }

    pub fn find(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn get(&self, name: &str) -> &str {
        self.find(name).unwrap_or("not set")
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.get(name) == "ON"
    }
}
