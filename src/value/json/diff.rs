//! The partial updates that `binlog_row_value_options=PARTIAL_JSON` logs in place of a document.

use super::MAX_DEPTH;
use super::document::{Document, key_order};
use super::parse::{eat, string};
use crate::base::{Error, Result};
use crate::binlog::Bytes;
use crate::value::cell::parse_digits;

enum JsonEdit {
    Replace(Document),
    Insert(Document),
    Remove,
}

enum PathStep {
    Member(Vec<u8>),
    Index(usize),
    FromEnd(usize),
}

/// The cell that `diffs`, without their four-byte length, make of the cell `before`.
pub fn apply_json_diffs(before: &[u8], diffs: &[u8]) -> Result<Vec<u8>> {
    let mut document = Document::from_cell(before)?;
    let mut diffs = Bytes(diffs);
    while !diffs.is_empty() {
        let (operation, path) = (diffs.u8()?, diffs.packed_bytes()?);
        let edit = match operation {
            0 => JsonEdit::Replace(Document::from_cell(diffs.packed_bytes()?)?),
            1 => JsonEdit::Insert(Document::from_cell(diffs.packed_bytes()?)?),
            2 => JsonEdit::Remove,
            other => return Err(Error::unreadable(format!("partial JSON update {other} is not known"))),
        };
        parse_path(path).and_then(|steps| apply(&mut document, &steps, edit)).ok_or_else(|| {
            Error::unreadable("a partial JSON update does not fit its document")
                .remedy("SET GLOBAL binlog_row_value_options = ''")
        })?;
    }
    let mut cell = Vec::new();
    document.write_cell(&mut cell)?;
    Ok(cell)
}

fn parse_path(path: &[u8]) -> Option<Vec<PathStep>> {
    let text = &mut path.strip_prefix(b"$")?;
    let until = |text: &[u8], ends: &[u8]| text.iter().take_while(|byte| !ends.contains(byte)).count();
    let mut steps = Vec::new();
    while !text.is_empty() && steps.len() < MAX_DEPTH {
        steps.push(match text.split_off_first()? {
            b'.' if text.starts_with(b"\"") => PathStep::Member(string(text)?),
            b'.' => PathStep::Member(text.split_off(..until(text, b".["))?.to_vec()),
            b'[' => {
                let step = if eat(text, "last-") || eat(text, "last") { PathStep::FromEnd } else { PathStep::Index };
                let number = parse_digits(text.split_off(..until(text, b"]"))?)?;
                eat(text, "]").then_some(step(number as usize))?
            }
            _ => return None,
        });
    }
    text.is_empty().then_some(steps)
}

pub fn value_at<'a>(document: &'a mut Document, path: &[u8]) -> Option<&'a mut Document> {
    parse_path(path)?.iter().try_fold(document, |document, step| match (find(document, step)?.ok()?, document) {
        (at, Document::Object(members)) => Some(&mut members[at].1),
        (at, Document::Array(values)) => Some(&mut values[at]),
        _ => None,
    })
}

fn apply(document: &mut Document, steps: &[PathStep], edit: JsonEdit) -> Option<()> {
    match (steps, edit) {
        ([], JsonEdit::Replace(value)) => *document = value,
        ([], _) => return None,
        ([last], JsonEdit::Insert(value)) => match (find(document, last)?, document, last) {
            (Ok(at), Document::Object(members), _) => members[at].1 = value,
            (Err(at), Document::Object(members), PathStep::Member(key)) => members.insert(at, (key.clone(), value)),
            (Ok(at) | Err(at), Document::Array(values), _) => values.insert(at, value),
            _ => return None,
        },
        ([last], JsonEdit::Remove) => match (find(document, last)?.ok()?, document) {
            (at, Document::Object(members)) => drop(members.remove(at)),
            (at, Document::Array(values)) => drop(values.remove(at)),
            _ => return None,
        },
        ([first, rest @ ..], edit) => match (find(document, first), document) {
            (Some(Ok(at)), Document::Object(members)) => apply(&mut members[at].1, rest, edit)?,
            (Some(Ok(at)), Document::Array(values)) => apply(&mut values[at], rest, edit)?,
            // In a path, any other value counts as an array that holds it.
            (None, document) if matches!(first, PathStep::Index(0) | PathStep::FromEnd(0)) => {
                apply(document, rest, edit)?
            }
            _ => return None,
        },
    }
    Some(())
}

/// Where the step leads, or else where a new entry belongs. `None` for the wrong kind of value.
fn find(document: &Document, step: &PathStep) -> Option<Result<usize, usize>> {
    Some(match (document, step) {
        (Document::Object(members), PathStep::Member(key)) => {
            members.binary_search_by(|(other, _)| key_order(other, key))
        }
        (Document::Array(values), &PathStep::Index(at)) => Some(at).filter(|&at| at < values.len()).ok_or(values.len()),
        (Document::Array(values), &PathStep::FromEnd(back)) => {
            values.len().checked_sub(back.saturating_add(1)).ok_or(0)
        }
        _ => return None,
    })
}
