//! How much of each column an index holds, and when MariaDB hashes a unique key instead.

use super::columns::Columns;
use crate::base::Flavor;
use crate::catalog::ddl::context::Context;
use crate::catalog::{Column, ColumnType, Index, IndexKind, IndexPart};

/// The bytes of a POINT.
const POINT_BYTES: u32 = 25;

/// The prefix that an old index keeps once its column is of type `kind`.
fn surviving_prefix(part: &IndexPart, kind: &ColumnType) -> Option<u32> {
    part.prefix.filter(|&prefix| match kind {
        ColumnType::Char { length, .. } | ColumnType::VarChar { length, .. } => prefix < *length,
        ColumnType::Text { .. } | ColumnType::Geometry { .. } => true,
        _ => false,
    })
}

pub fn fit(context: &Context<'_>, index: &mut Index, engine: &str, columns: &Columns) {
    let kind_of = |part: &IndexPart| part.column.map(|at| &columns.get(at).kind);
    let can_hash = context.is_mariadb() && index.kind == IndexKind::Unique;
    index.hashed |= can_hash && index.using_hash && engine != "memory";
    if context.is_shown {
        return;
    }
    if !context.is_mariadb()
        && index.parts.iter().any(|part| matches!(kind_of(part), Some(ColumnType::Geometry { .. })))
    {
        index.kind = IndexKind::Spatial;
    }
    let limit = match engine {
        "myisam" | "mrg_myisam" => 1000,
        "aria" => 2300,
        _ => 3072,
    };
    let mut total = 0_u64;
    for part in &mut index.parts {
        let Some(kind) = kind_of(part) else { continue };
        if matches!(index.kind, IndexKind::Fulltext | IndexKind::Spatial | IndexKind::Vector) {
            (part.prefix, part.descending) = (None, false);
            continue;
        }
        part.prefix = surviving_prefix(part, kind);
        if matches!(kind, ColumnType::Geometry { shape } if shape == "point") {
            part.prefix = Some(POINT_BYTES);
        } else if matches!(kind, ColumnType::Text { length_bytes: 1, .. }) && index.kind == IndexKind::Plain {
            part.prefix.get_or_insert(u8::MAX.into());
        }
        let width = kind.string_collation().map_or(1, |collation| u32::from(collation.max_bytes.max(1)));
        let bytes = part.prefix.map_or_else(|| key_bytes(kind), |prefix| u64::from(prefix) * u64::from(width));
        if index.kind == IndexKind::Plain && bytes > u64::from(limit) {
            part.prefix = Some(limit / width);
        }
        total = total.saturating_add(bytes);
    }
    index.hashed |= can_hash && total > u64::from(limit);
}

/// What the whole of a column takes in a key.
fn key_bytes(kind: &ColumnType) -> u64 {
    match kind {
        ColumnType::Char { length, collation } | ColumnType::VarChar { length, collation } => {
            u64::from(*length) * u64::from(collation.max_bytes)
        }
        ColumnType::Inet4 => 4,
        ColumnType::Uuid | ColumnType::Inet6 => 16,
        // Other types take as much as in a row, or have no limit.
        _ => Column::new("", kind.clone()).wire(Flavor::MySql).fixed_length().map_or(u64::MAX, u64::from),
    }
}
