//! Added rows that lack cells.
//!
//! Sinks and the shadow get them in a record that replication clients ignore. Those get the same
//! change in a form that they can apply, under a table id that sinks pass over.

use super::annotation::Annotation;
use super::note::{Lacks, from_json, tagged};
use crate::base::{Error, Flavor, Result, to_json};
use crate::binlog::{Bytes, Event, Operation, put_packed, put_packed_bytes};

const TAG: &[u8] = b"fkrP";

/// One event's worth of added rows that lack cells, as sinks and the shadow get them.
pub struct PartialRows<'a> {
    pub annotation: Annotation,
    pub lacks: Lacks,
    pub version: u64,
    pub operation: Operation,
    /// Full images, with fillers.
    pub images: &'a [u8],
}

impl<'a> PartialRows<'a> {
    /// All of the event's body that precedes the images.
    pub(super) fn encode_head(&self) -> Result<Vec<u8>> {
        let (mut head, mut annotation) = (TAG.to_vec(), Vec::new());
        self.annotation.encode(Flavor::MariaDb, "", &mut annotation);
        put_packed_bytes(&mut head, &annotation);
        put_packed_bytes(&mut head, &to_json(&self.lacks)?);
        put_packed(&mut head, self.version);
        head.push(self.operation as u8);
        Ok(head)
    }

    /// `None` if `event` is no such record.
    pub(super) fn parse(event: &Event<'a>) -> Result<Option<Self>> {
        let Some(mut bytes) = tagged(event, TAG).map(Bytes) else { return Ok(None) };
        let (annotation, lacks) = (Annotation::parse_text(bytes.packed_bytes()?)?, from_json(bytes.packed_bytes()?)?);
        let (version, operation) = (bytes.packed()?, usize::from(bytes.u8()?));
        let operation = [Operation::Insert, Operation::Update, Operation::Delete].get(operation).copied();
        let operation = operation.ok_or_else(|| Error::unreadable("a record of added rows has no operation"))?;
        Ok(Some(Self { annotation, lacks, version, operation, images: bytes.0 }))
    }
}
