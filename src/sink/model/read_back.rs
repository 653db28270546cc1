//! What published records mean to a plain consumer, for a delivery that knows no format.

use crate::binlog::SourcePosition;
use crate::catalog::{Table, TableName};

/// The table that a record is of.
pub enum Owner {
    Table(TableName),
    /// The one table that its topic is for.
    Topic,
    /// Another fkrelay has published it.
    Other,
    /// Its topic may be shared, and it does not say.
    Unknown,
}

/// The record of one row's change. Rows are given by a hash of their published values.
pub struct ReadRecord<'a> {
    /// Without the schema, which a consumer does not go by.
    pub key: Option<&'a [u8]>,
    pub owner: Owner,
    pub before: Option<u64>,
    pub after: Option<u64>,
}

pub trait ReadBack: Send + Sync {
    fn topic_of(&self, table: &Table) -> String;

    /// `None` for a record that is not a row's.
    fn read<'a>(&self, key: Option<&'a [u8]>, value: Option<&[u8]>) -> Option<ReadRecord<'a>>;

    /// The values of the records that delete the row of the record with `value`. `None` is a tombstone.
    fn deletes(&self, value: &[u8], position: &SourcePosition) -> Vec<Option<Vec<u8>>>;

    /// The topic and the value of a notice that the table has had changes which are not known.
    fn notice(&self, table: &TableName, position: &SourcePosition) -> (String, Vec<u8>);
}
