//! Bringing the source's images to the one form that the log holds: uncompressed, with whole
//! JSON values, and with exactly the catalog's columns.
//!
//! The hidden columns behind hashed and functional indexes are left out. A snapshot cannot read
//! them, and a replica computes its own.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::bindings::Target;
use crate::base::{Error, Result};
use crate::binlog::{Bytes, Cell, Operation, RowChanges, RowLayout, RowsEvent, inflate};
use crate::catalog::ColumnType;
use crate::shadow::Shadow;
use crate::value::{apply_json_diffs, with_omitted_columns};

const PARTIAL_JSON: u64 = 1;

/// The columns `omitted`, which the images lack, become NULL.
pub(super) fn plain_images<'a>(
    rows: &RowsEvent<'a>,
    target: &Target,
    wider_layout: Option<&RowLayout>,
    omitted: &[usize],
) -> Result<Cow<'a, [u8]>> {
    let mut images = Cow::Borrowed(rows.images);
    if rows.is_compressed {
        let mut inflated = Vec::new();
        inflate(rows.images, &mut inflated)?;
        images = Cow::Owned(inflated);
    }
    if wider_layout.is_none() && !rows.has_partial_json && omitted.is_empty() {
        return Ok(images);
    }
    let logged = wider_layout.unwrap_or(&target.layout);
    let columns = &target.table.columns;
    let json_columns: Vec<usize> =
        (0..columns.len()).filter(|&index| columns[index].kind == ColumnType::Json).collect();
    let (mut bytes, mut out) = (Bytes(&images), Vec::with_capacity(images.len()));
    while !bytes.is_empty() {
        let first = read_image(logged, rows.present[0], columns.len(), &mut bytes)?;
        target.layout.join(&first, &mut out)?;
        if rows.operation != Operation::Update {
            continue;
        }
        let has_differences = rows.has_partial_json && bytes.packed()? & PARTIAL_JSON != 0;
        let is_difference = if has_differences { bytes.take(json_columns.len().div_ceil(8))? } else { &[] };
        let mut second = read_image(logged, rows.present[1], columns.len(), &mut bytes)?;
        let mut patched = Vec::new();
        for (place, &column) in json_columns.iter().enumerate() {
            if let Some(differences) = second[column].filter(|_| has_bit(is_difference, place)) {
                let before = first[column].ok_or_else(|| Error::unreadable("a partial JSON update is for a NULL"))?;
                patched.push((column, apply_json_diffs(before, differences)?));
            }
        }
        for (column, document) in &patched {
            second[*column] = Some(document);
        }
        target.layout.join(&second, &mut out)?;
    }
    Ok(Cow::Owned(out))
}

/// For a server that leaves generated columns out of the binlog. Returns `images` with the columns `omitted`, and those
/// of them that are still unknown in some row.
pub(super) fn complete_omitted(
    shadow: &mut Shadow,
    Target { table, layout, .. }: &Target,
    operation: Operation,
    images: &[u8],
    omitted: &[usize],
) -> Result<(Cow<'static, [u8]>, Vec<usize>)> {
    let compute = |stored: &[_], shadow: &mut Shadow| {
        with_omitted_columns((table, layout), (operation, images), omitted, stored, shadow.oracle())
    };
    let mut rows = compute(&[], shadow)?;
    if rows.iter().any(|row| !row.unknown.is_empty()) {
        let stored = RowChanges::new(layout, operation, images)
            .map(|change| change?.before.map_or(Ok(None), |image| shadow.stored_row(table.version, image, omitted)));
        rows = compute(&stored.collect::<Result<Vec<_>>>()?, shadow)?;
    }
    let unknown = BTreeSet::from_iter(rows.iter().flat_map(|row| row.unknown.iter().copied()));
    Ok((rows.into_iter().flat_map(|row| row.image).collect(), unknown.into_iter().collect()))
}

fn has_bit(bitmap: &[u8], place: usize) -> bool {
    bitmap.get(place / 8).is_some_and(|byte| byte >> (place % 8) & 1 == 1)
}

/// Returns the first `kept` cells. The bitmap of NULLs covers only the columns that are present.
fn read_image<'a>(layout: &RowLayout, present: &[u8], kept: usize, bytes: &mut Bytes<'a>) -> Result<Vec<Cell<'a>>> {
    let columns = (0..layout.columns()).filter(|&column| has_bit(present, column));
    let nulls = bytes.take(columns.clone().count().div_ceil(8).max(1))?;
    let mut cells = vec![None; layout.columns()];
    for (_, column) in columns.enumerate().filter(|(place, _)| !has_bit(nulls, *place)) {
        cells[column] = Some(layout.take_cell(column, bytes)?);
    }
    cells.truncate(kept);
    Ok(cells)
}
