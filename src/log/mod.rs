//! The enriched stream on disk, as valid binlog files. It is the only commit point.
//!
//! A file is a run of *entries*. Each opens with a [`Note`], an event that other readers ignore,
//! which holds the entry's length and source coordinates. Most entries are one transaction, in
//! which every rows event follows its own [`Annotation`] and table map.
//!
//! Readers see only whole entries that are on disk. After a crash, what lies beyond the last
//! whole entry is cut off and read from the source again.

mod annotation;
mod batch;
mod changed_keys;
mod changes;
mod clock;
mod cursor;
mod handle;
mod image;
mod note;
mod partial;
mod position;
mod reader;
mod recover;
mod repair_cause;
mod retention;
mod served;
mod syncer;
mod tables;
mod writer;

pub use annotation::{Annotation, CascadeAction, Cause, Unread};
pub use batch::{BatchFile, BatchWriter};
pub use changed_keys::{ChangedKeys, KeysQuestion, ReadingPlace, RowKey, row_key};
pub use changes::{ChangeReader, Entry, Item, RowOrigin, Rows};
pub use cursor::{Cursor, has_cursor, sink_names};
pub use handle::{Log, LogFile, Tip};
pub use image::{LogImage, has_log};
pub use note::{
    AsideFor, Batch, Chunk, Detail, Lacks, LoggedChange, Note, Origin, Part, PartRole, Piece, Remark, Restart,
    SchemaChange, ShadowUse, SourceState, TableStep,
};
pub use partial::PartialRows;
pub use position::LogPosition;
pub use reader::{EventReader, FramedEvent};
pub use recover::read_durable_position;
pub use repair_cause::RepairCause;
pub use retention::Settings;
pub use served::is_in_first_snapshot;
pub use writer::LogWriter;
