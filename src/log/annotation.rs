//! The comment before each rows event, which says where its rows came from.
//!
//! `mariadb-binlog -v` shows it. The numbers come first and are what fkrelay reads back; the
//! names after them are for people.

use std::sync::Arc;

use crate::base::{Error, Flavor, Result};
use crate::binlog::event::{flag, kind};
use crate::binlog::{Bytes, Event, Header};

const OPENING: &[u8] = b"/* fkrelay at=";

/// What a cascade did to a child row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CascadeAction {
    Delete,
    Update,
    SetNull,
}

impl CascadeAction {
    pub fn name(self) -> &'static str {
        match self {
            Self::Delete => "delete",
            Self::Update => "update",
            Self::SetNull => "set_null",
        }
    }
}

/// Why a group of rows was added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cause {
    pub action: CascadeAction,
    /// One for the children of the row that the source logged.
    pub depth: u8,
    /// The constraint's place in the child's `foreign_keys`.
    pub key_index: usize,
    pub parent_version: u64,
    /// The parent's referenced cells before its change, as `put_packed_bytes` packs them.
    pub parent_key: Vec<u8>,
}

impl Cause {
    /// The parent's referenced cells, in the order of the constraint's `parent_columns`. No cell is NULL.
    pub fn key_cells(&self) -> impl Iterator<Item = &[u8]> {
        let mut bytes = Bytes(&self.parent_key);
        std::iter::from_fn(move || if bytes.is_empty() { None } else { bytes.packed_bytes().ok() })
    }
}

/// The images of a change that lie in a part of the table which one sink's snapshot has not reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unread {
    pub sink: Arc<str>,
    /// If both are set, nothing of the change is left for the sink.
    pub before: bool,
    pub after: bool,
}

/// Where one rows event's rows came from: their place in the source, and the cascade if they were added.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Annotation {
    /// Where the source's rows event began. For added rows, their logged ancestor's.
    pub source_offset: u64,
    /// The first row's place in that event. Added rows all have their logged ancestor's.
    pub row: u32,
    pub cause: Option<Cause>,
    pub(crate) unread: Option<Unread>,
}

impl Annotation {
    pub(super) fn header(flavor: Flavor, like: Header) -> Header {
        match flavor {
            Flavor::MariaDb => like.sibling(kind::ANNOTATE_ROWS),
            Flavor::MySql => Header { kind: kind::ROWS_QUERY, flags: flag::IGNORABLE, ..like },
        }
    }

    /// Appends an event's body. `names` ends the comment of added rows.
    pub(super) fn encode(&self, flavor: Flavor, names: &str, out: &mut Vec<u8>) {
        fn field(out: &mut Vec<u8>, label: &[u8], number: u64) {
            out.extend_from_slice(label);
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        }
        let start = out.len();
        if flavor == Flavor::MySql {
            out.push(0);
        }
        field(out, OPENING, self.source_offset);
        field(out, b" row=", self.row.into());
        if let Some(Unread { sink, before, after }) = &self.unread {
            field(out, b" unread=", u64::from(*before) | u64::from(*after) << 1);
            out.push(b':');
            out.extend_from_slice(sink.as_bytes());
        }
        if let Some(cause) = &self.cause {
            out.extend_from_slice(b" cascade=");
            out.extend_from_slice(cause.action.name().as_bytes());
            field(out, b" depth=", cause.depth.into());
            field(out, b" fk=", cause.key_index as u64);
            field(out, b" of=", cause.parent_version);
            out.extend_from_slice(b" key=");
            let digits = cause.parent_key.iter().flat_map(|byte| [byte >> 4, byte & 15]);
            out.extend(digits.map(|digit| b"0123456789abcdef"[usize::from(digit)]));
            out.push(b' ');
            out.extend_from_slice(names.as_bytes());
        }
        out.extend_from_slice(b" */");
        if flavor == Flavor::MySql {
            out[start] = (out.len() - start - 1) as u8;
        }
    }

    /// `None` if `event` is not an annotation.
    pub(super) fn parse(event: &Event<'_>) -> Result<Option<Self>> {
        let text = match event.header.kind {
            kind::ANNOTATE_ROWS => event.body,
            kind::ROWS_QUERY => event.body.get(1..).unwrap_or_default(),
            _ => return Ok(None),
        };
        Self::parse_text(text).map(Some)
    }

    pub(super) fn parse_text(text: &[u8]) -> Result<Self> {
        let annotation = text.strip_prefix(OPENING).and_then(Self::parse_fields);
        annotation.ok_or_else(|| Error::unreadable("an annotation cannot be read"))
    }

    fn parse_fields(mut text: &[u8]) -> Option<Self> {
        /// Takes the next word if it begins with `label`. A cascade has an annotation for every few rows.
        #[inline(always)]
        fn field<'a>(text: &mut &'a [u8], label: &[u8]) -> Option<&'a [u8]> {
            let mut halves = text.strip_prefix(label)?.splitn(2, |&byte| byte == b' ');
            halves.next().inspect(|_| *text = halves.next().unwrap_or_default())
        }
        #[inline(always)]
        fn number<T: TryFrom<u64>>(text: &mut &[u8], label: &[u8]) -> Option<T> {
            let add = |sum: u64, &byte: &u8| sum.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into());
            field(text, label).filter(|digits| !digits.is_empty())?.iter().try_fold(0, add)?.try_into().ok()
        }
        let text = &mut text;
        let (source_offset, row) = (number(text, b"")?, number(text, b"row=")?);
        let unread = match field(text, b"unread=") {
            None => None,
            Some([sides, b':', sink @ ..]) => {
                Some(Unread { sink: str::from_utf8(sink).ok()?.into(), before: sides & 1 != 0, after: sides & 2 != 0 })
            }
            Some(_) => return None,
        };
        let cause = match field(text, b"cascade=") {
            None => None,
            Some(action) => Some(Cause {
                action: [CascadeAction::Delete, CascadeAction::Update, CascadeAction::SetNull]
                    .into_iter()
                    .find(|known| known.name().as_bytes() == action)?,
                depth: number(text, b"depth=")?,
                key_index: number(text, b"fk=")?,
                parent_version: number(text, b"of=")?,
                parent_key: field(text, b"key=").and_then(|digits| {
                    let mut key = vec![0; digits.len() / 2];
                    hex::decode_to_slice(digits, &mut key).ok().map(|()| key)
                })?,
            }),
        };
        Some(Self { source_offset, row, cause, unread })
    }
}
