//! Table maps for added rows, as rich as those that the source logs under `binlog_row_metadata`.

use crate::base::Flavor;
use crate::binlog::{Bytes, TableMap, put_packed, put_packed_bytes};
use crate::catalog::{Collation, Column, ColumnType, Table};

const SIGNEDNESS: u8 = 1;
const COLUMN_CHARSET: u8 = 3;
const COLUMN_NAME: u8 = 4;
const SET_LABELS: u8 = 5;
const ENUM_LABELS: u8 = 6;
const GEOMETRY_TYPE: u8 = 7;
const PRIMARY_KEY_WITH_PREFIX: u8 = 9;
const SIMPLE_PRIMARY_KEY: u8 = 8;
const LABEL_CHARSET: u8 = 11;
const VECTOR_DIMENSIONS: u8 = 13;
/// The catalog holds labels as UTF-8, so that is what they are declared to be.
const UTF8MB4: u64 = 45;
const SHAPES: [&str; 7] =
    ["geometry", "point", "linestring", "polygon", "multipoint", "multilinestring", "multipolygon"];

/// How much optional metadata a table map has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub(super) enum Richness {
    None,
    Minimal,
    Full,
}

impl Richness {
    pub fn of(optional_metadata: &[u8]) -> Self {
        let mut bytes = Bytes(optional_metadata);
        let mut fields = std::iter::from_fn(|| bytes.u8().and_then(|field| bytes.packed_bytes().map(|_| field)).ok());
        match optional_metadata {
            [] => Self::None,
            _ if fields.any(|field| field == COLUMN_NAME) => Self::Full,
            _ => Self::Minimal,
        }
    }
}

pub(super) fn table_map(table: &Table, flavor: Flavor, richness: Richness) -> Vec<u8> {
    let mut fields = Fields { out: Vec::new(), columns: &table.columns };
    if richness >= Richness::Minimal {
        fields.minimal(flavor);
    }
    // A MySQL replica compares them with its own. MariaDB logs a vector as a string of its length.
    if flavor == Flavor::MySql {
        fields.push_each(VECTOR_DIMENSIONS, |column, out| {
            if let ColumnType::Vector { dimensions } = column.kind {
                put_packed(out, dimensions.into());
            }
        });
    }
    if richness == Richness::Full {
        fields.full(table);
    }
    let map = TableMap {
        database: &table.name.database,
        table: &table.name.table,
        columns: table.wire_columns(flavor),
        nullable: table.columns.iter().map(|column| column.nullable).collect(),
        optional_metadata: &fields.out,
    };
    map.encode()
}

struct Fields<'a> {
    out: Vec<u8>,
    columns: &'a [Column],
}

impl Fields<'_> {
    fn minimal(&mut self, flavor: Flavor) {
        let is_unsigned = self.columns.iter().filter_map(|column| match column.kind {
            ColumnType::Integer { unsigned, .. } => Some(unsigned),
            ColumnType::Year => Some(true),
            ColumnType::Float | ColumnType::Double | ColumnType::Decimal { .. } => Some(false),
            _ => None,
        });
        let bytes =
            |bits: &[bool]| bits.iter().enumerate().fold(0, |byte, (place, &bit)| byte | u8::from(bit) << (7 - place));
        self.push(SIGNEDNESS, &is_unsigned.collect::<Vec<_>>().chunks(8).map(bytes).collect::<Vec<_>>());
        self.push_each(COLUMN_CHARSET, |column, out| {
            let is_binary_string = matches!(
                column.kind,
                ColumnType::Uuid | ColumnType::Inet4 | ColumnType::Inet6 | ColumnType::Vector { .. }
            ) || (flavor == Flavor::MariaDb
                && matches!(column.kind, ColumnType::Geometry { .. }));
            let id = column
                .kind
                .string_collation()
                .map(|collation| collation.id)
                .or(is_binary_string.then(|| Collation::binary().id));
            id.into_iter().for_each(|id| put_packed(out, id.into()));
        });
        self.push_each(GEOMETRY_TYPE, |column, out| {
            if let ColumnType::Geometry { shape } = &column.kind {
                put_packed(out, SHAPES.iter().position(|known| known == shape).unwrap_or(SHAPES.len()) as u64);
            }
        });
    }

    fn full(&mut self, table: &Table) {
        let labels_of = |column: &Column, field: u8| match (&column.kind, field) {
            (ColumnType::Set { labels, .. }, SET_LABELS | LABEL_CHARSET)
            | (ColumnType::Enum { labels, .. }, ENUM_LABELS | LABEL_CHARSET) => Some(labels.clone()),
            _ => None,
        };
        self.push_each(COLUMN_NAME, |column, out| put_packed_bytes(out, column.name.as_bytes()));
        self.push_each(LABEL_CHARSET, |column, out| {
            labels_of(column, LABEL_CHARSET).iter().for_each(|_| put_packed(out, UTF8MB4))
        });
        for field in [SET_LABELS, ENUM_LABELS] {
            self.push_each(field, |column, out| {
                if let Some(labels) = labels_of(column, field) {
                    put_packed(out, labels.len() as u64);
                    labels.iter().for_each(|label| put_packed_bytes(out, label.as_bytes()));
                }
            });
        }
        let parts = table.clustered_index().map_or(&[][..], |index| &index.parts);
        let has_prefix = parts.iter().any(|part| part.prefix.is_some());
        let mut key = Vec::new();
        for part in parts {
            put_packed(&mut key, part.column.unwrap_or(0) as u64);
            if has_prefix {
                put_packed(&mut key, part.prefix.unwrap_or(0).into());
            }
        }
        self.push(if has_prefix { PRIMARY_KEY_WITH_PREFIX } else { SIMPLE_PRIMARY_KEY }, &key);
    }

    fn push_each(&mut self, field: u8, mut put: impl FnMut(&Column, &mut Vec<u8>)) {
        let mut value = Vec::new();
        self.columns.iter().for_each(|column| put(column, &mut value));
        self.push(field, &value);
    }

    fn push(&mut self, field: u8, value: &[u8]) {
        if !value.is_empty() {
            self.out.push(field);
            put_packed_bytes(&mut self.out, value);
        }
    }
}
