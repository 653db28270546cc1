//! What a sink can ask of the main loop.

use std::sync::Arc;
use std::sync::mpsc::Receiver;

use crate::base::Result;
use crate::catalog::{Table, TableName};
use crate::log::LogPosition;

/// No call waits. A channel that closes without an answer means that the loop has ended or begun anew.
pub trait RelayLink: Send + Sync {
    /// The tables at the log's end.
    fn tables(&self) -> Receiver<Vec<Arc<Table>>>;

    /// Has the table published again. It is answered once all rows are in the log.
    fn snapshot(&self, table: TableName, condition: Option<String>) -> Receiver<Result<()>>;

    /// Has the table compared with the source from now on. The log up to the answer has its snapshot and its repairs.
    fn compare(&self, table: TableName) -> Receiver<LogPosition>;
}
