//! Naming the sessions that keep a lock away. Their statements are not shown, since those can have protected values.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::base::Result;
use crate::catalog::TableName;
use crate::sql::{Connection, quote_text};

/// The servers renew their list of transactions only when it has not been read for a tenth of a second.
const BETWEEN_LOOKS: Duration = Duration::from_millis(150);
const MOST_NAMED: usize = 3;

/// A sentence for the log.
pub(super) fn describe(connection: &mut Connection, tables: &BTreeSet<TableName>) -> Result<String> {
    let name = |table: &TableName| format!("({}, {})", quote_text(&table.database), quote_text(&table.table));
    let holders = format!(
        "SELECT CONCAT(processlist_id, ' ', owner_event_id), processlist_id, processlist_user, processlist_host, \
         CONCAT('holds a lock on ', object_schema, '.', object_name) \
         FROM performance_schema.metadata_locks JOIN performance_schema.threads ON thread_id = owner_thread_id \
         WHERE lock_status = 'GRANTED' AND processlist_id IS NOT NULL AND (object_schema, object_name) IN ({}) \
         ORDER BY processlist_time DESC",
        Vec::from_iter(tables.iter().map(name)).join(", ")
    );
    // By default MariaDB does not show who has which table.
    let transactions = "SELECT CONCAT(id, ' ', trx_id, ' ', trx_started), id, user, host, \
         CONCAT('has a transaction that is open since ', trx_started) \
         FROM information_schema.innodb_trx JOIN information_schema.processlist ON id = trx_mysql_thread_id ORDER BY trx_started";
    let mut hint = "a long transaction, a query or LOCK TABLES uses the tables";
    for query in [&holders, transactions] {
        let Some(earlier) = connection.rows_unless_denied(query)? else {
            hint = "a long transaction or query uses the tables. To have it named, GRANT PROCESS ON *.* to the account";
            continue;
        };
        std::thread::sleep(BETWEEN_LOOKS);
        // Writers that were queued behind our own request are gone by the second look.
        let (mut lasting, mut named) = (connection.rows(query)?, BTreeSet::new());
        lasting.retain(|row| earlier.iter().any(|it| it.text(0) == row.text(0)) && named.insert(row.text(1)));
        let sessions = lasting
            .iter()
            .take(MOST_NAMED)
            .map(|row| format!("the session {} of {}@{} {}", row.text(1), row.text(2), row.text(3), row.text(4)));
        if !lasting.is_empty() {
            return Ok(Vec::from_iter(sessions).join("; "));
        }
    }
    Ok(hint.to_owned())
}
