//! Two column types of three bytes each, then a cell: decoded, keyed, and converted to the second type.

#![no_main]

use fkrelay::internals::Oracle;
use fkrelay::internals::base::{Flavor, ServerVersion, Stop};
use fkrelay::internals::binlog::Session;
use fkrelay::internals::catalog::{Collation, Column, ColumnOrigin, ColumnType, Table, TableName};
use fkrelay::internals::value::{self, Decoder, RowConverter, Value};

const CHARSETS: [(&str, u8); 8] = [
    ("binary", 1),
    ("utf8mb4", 4),
    ("latin1", 1),
    ("ucs2", 2),
    ("utf16", 4),
    ("utf16le", 4),
    ("utf32", 4),
    ("ujis", 3),
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let &[a, b, c, d, e, f, ref cell @ ..] = input else { return };
    let (from, to) = (column(a, b, c), column(d, e, f));
    let version = ServerVersion { flavor: if f & 1 == 0 { Flavor::MySql } else { Flavor::MariaDb }, number: 80_033 };
    // Without a server, each question fails at once.
    let mut oracle = Oracle::new(Vec::new(), Stop::default());
    let (mut decoder, out) = (Decoder::new(oracle.sibling(), version.flavor), &mut Vec::new());
    match decoder.decode(&from, cell) {
        Ok(Value::Decimal(decimal)) => decimal.write_unscaled(out),
        Ok(Value::Time(time)) => time.write(6, out),
        Ok(Value::DateTime(moment)) => drop((moment.micros_since_epoch(), moment.write(6, out))),
        Ok(Value::Timestamp(moment)) => moment.to_utc().write(6, out),
        _ => {}
    }
    value::append_exact(&from, cell, out);
    let _ = (value::canonical_cell(&from, cell), value::copy_key_cell(&from, cell, &to));
    if from.kind == ColumnType::Json {
        let (document, diffs) = cell.split_at(cell.len().min(b.into()));
        let _ = value::apply_json_diffs(document, diffs);
    }
    let [before, after] =
        [from, to].map(|column| Table::new(TableName::new("d", "t"), "innodb", Collation::binary(), vec![column]));
    let session = Session { time_zone: Some("SYSTEM".into()), ..Session::default() };
    let mut image = Vec::new();
    if before.layout(version.flavor).and_then(|layout| layout.join(&[Some(cell)], &mut image)).is_ok()
        && let Ok(mut converter) =
            RowConverter::new(&before, &after, &[ColumnOrigin::Old(0)], &session, version, &mut oracle)
    {
        let _ = converter.carry(&mut [value::PartialRow { image, unknown: Vec::new() }], &mut oracle);
    }
});

fn column(kind: u8, size: u8, detail: u8) -> Column {
    let (charset, max_bytes) = CHARSETS[usize::from(detail / 2) % CHARSETS.len()];
    let collation = Collation { name: format!("{charset}_bin"), charset: charset.into(), id: 1, max_bytes };
    let (digits, length, precision) = (size % 7, u32::from(size), size % 65 + 1);
    let labels = (0..=size % 64).map(|number| number.to_string()).collect();
    let kind = match kind % 22 {
        0 => ColumnType::Integer { bytes: [1, 2, 3, 4, 8][usize::from(size % 5)], unsigned: detail > 127 },
        1 => ColumnType::Float,
        2 => ColumnType::Double,
        3 => ColumnType::Decimal { precision, scale: detail % (precision + 1) },
        4 => ColumnType::Bit { bits: size % 64 + 1 },
        5 => ColumnType::Year,
        6 => ColumnType::Date,
        7 => ColumnType::Time { digits },
        8 => ColumnType::DateTime { digits },
        9 => ColumnType::Timestamp { digits },
        10 => ColumnType::Char { length, collation },
        11 => ColumnType::VarChar { length, collation },
        12 => ColumnType::Text { length_bytes: size % 4 + 1, collation },
        13 => ColumnType::Enum { labels, collation },
        14 => ColumnType::Set { labels, collation },
        15 => ColumnType::Geometry { shape: "point".into() },
        16 => ColumnType::Uuid,
        17 => ColumnType::Inet4,
        18 => ColumnType::Inet6,
        19 => ColumnType::Vector { dimensions: length },
        _ => ColumnType::Json,
    };
    let compressed = detail > 127 && matches!(kind, ColumnType::VarChar { .. } | ColumnType::Text { .. });
    Column { compressed, legacy_temporal: detail > 127, ..Column::new("c", kind) }
}
