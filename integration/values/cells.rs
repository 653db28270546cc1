//! A value is the same in a snapshot and in the binlog, and decodes to what the server shows.

use fastrand::Rng;
use fkrelay::internals::binlog::{Bytes, RowChange, RowsEvent};
use fkrelay::internals::catalog::{Column, ColumnType, Table};
use fkrelay::internals::value::{Decoder, Value, apply_json_diffs, current_rows, period_cell};

use super::draw::{self, Type};
use super::probe::{Probe, seeds};
use crate::harness::Brand;

#[test]
fn every_type_on_mariadb() {
    let mut probe = Probe::start(Brand::MariaDb);
    random_tables(&mut probe);
    every_character_set(&mut probe);
    versioned_rows(&mut probe);
    two_digit_years(&mut probe);
    probe.sql.run("SET GLOBAL mysql56_temporal_format = OFF");
    random_tables(&mut probe);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_every_type_on_mariadb_11() {
    let mut probe = Probe::start(Brand::MariaDb11);
    random_tables(&mut probe);
    every_character_set(&mut probe);
    versioned_rows(&mut probe);
}

#[test]
fn every_type_on_mysql() {
    let mut probe = Probe::start(Brand::MySql);
    random_tables(&mut probe);
    every_character_set(&mut probe);
    let large = "JSON_OBJECT('a', JSON_ARRAY(REPEAT('x', 70000), -1, 70000, TRUE), 'b', JSON_ARRAY(REPEAT(X'ff', 99)))";
    check(
        &mut probe,
        "a JSON",
        &format!("(1, {large}), (2, 'null'), (3, '\"text\"'), (4, '1.5'), (5, CAST(1.50 AS JSON))"),
    );
    partial_json_updates(&mut probe);
}

fn random_tables(probe: &mut Probe) {
    for seed in seeds(8) {
        let rng = &mut Rng::with_seed(seed);
        let types: Vec<Type> = (0..30).map(|_| Type::draw(rng, probe.server.brand)).collect();
        let columns: Vec<_> = types.iter().enumerate().map(|(at, kind)| format!("c{at} {} NULL", kind.sql())).collect();
        let row = |id| {
            let values = types.iter().map(|kind| if rng.u8(..10) == 0 { "NULL".into() } else { kind.literal(rng) });
            format!("({id}, {})", values.collect::<Vec<_>>().join(", "))
        };
        check(probe, &columns.join(", "), &(1..=40).map(row).collect::<Vec<_>>().join(", "));
    }
    let columns =
        "a INT(30) ZEROFILL, b DECIMAL(6,2) ZEROFILL, c FLOAT ZEROFILL, d ENUM('a'), e SET('', 'a'), f CHAR(0)";
    check(probe, columns, "(1, 7, 1.5, 2.5, 'invalid', 3, '')");
}

/// All of the basic plane and some emoji, and every sequence of one or two bytes that is a character.
fn every_character_set(probe: &mut Probe) {
    let unicode: String = ('\0'..='\u{ffff}').step_by(7).chain('😀'..='😏').collect();
    probe.sql.run("CREATE TABLE bytes (n INT)");
    let numbers: Vec<String> = (0..256).map(|n| format!("({n})")).collect();
    probe.sql.run(&format!("INSERT INTO bytes VALUES {}; SET group_concat_max_len = 1000000", numbers.join(",")));
    for row in probe.sql.rows("SELECT character_set_name, maxlen FROM information_schema.character_sets") {
        let [Some(charset), Some(max_bytes)] = &row[..] else { panic!("{row:?}") };
        let mut values = vec![format!("CONVERT(_utf8mb4 X'{}' USING `{charset}`)", hex::encode(&unicode))];
        if max_bytes == "1" {
            values.push(format!("X'{}'", hex::encode((0..=255).collect::<Vec<u8>>())));
        } else if !charset.starts_with("utf") && charset != "ucs2" {
            let pair = format!("CONVERT(CHAR(a.n, b.n) USING {charset})");
            let is_character = format!("a.n > 127 AND b.n % 5 = 1 AND CHAR_LENGTH({pair}) = 1 AND LENGTH({pair}) = 2");
            values
                .push(format!("(SELECT GROUP_CONCAT({pair} SEPARATOR '') FROM bytes a, bytes b WHERE {is_character})"));
        }
        let rows: Vec<_> = values.iter().enumerate().map(|(id, value)| format!("({id}, {value}, 'a  ')")).collect();
        check(probe, &format!("a LONGTEXT CHARSET `{charset}`, b CHAR(5) CHARSET `{charset}`"), &rows.join(", "));
    }
    probe.sql.run("DROP TABLE bytes");
}

fn check(probe: &mut Probe, columns: &str, rows: &str) {
    probe.sql.run(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t (id INT PRIMARY KEY, {columns})"));
    let table = probe.table("t");
    let logged = probe.logged(&table, &format!("INSERT INTO t VALUES {rows}"));
    let snapshot = probe.snapshot(&table);
    let shown: Vec<String> = table.columns.iter().map(shown_by_server).collect();
    let shown = probe.reader.rows(&format!("SELECT {} FROM t ORDER BY id", shown.join(", "))).unwrap();
    assert!(!logged.is_empty() && logged.len() == snapshot.len());
    let (layout, mut decoder) =
        (table.layout(probe.version.flavor).unwrap(), Decoder::new(probe.oracle(), probe.version.flavor));
    for (([_, logged], snapshot), shown) in logged.into_iter().zip(snapshot).zip(shown) {
        let logged = logged.unwrap();
        let cells = layout.split(&logged).unwrap().into_iter().zip(layout.split(&snapshot).unwrap());
        for (at, (column, (logged, snapshot))) in table.columns.iter().zip(cells).enumerate() {
            let mut text = |cell: Option<&[u8]>| cell.map(|cell| show(column, decoder.decode(column, cell).unwrap()));
            let expected = shown.bytes(at).map(|_| normalized(column, &shown.text(at)));
            assert_eq!(text(logged), expected, "binlog, {column:?}");
            assert_eq!(text(snapshot), expected, "snapshot, {column:?}");
            let has_two_forms =
                column.compressed || matches!(column.kind, ColumnType::Json | ColumnType::Float | ColumnType::Double);
            assert!(logged == snapshot || has_two_forms, "{column:?}: {logged:?}, {snapshot:?}");
        }
        assert_eq!(probe.describe(&table, &logged), probe.describe(&table, &snapshot), "{columns}");
    }
}

fn shown_by_server(column: &Column) -> String {
    let name = &column.name;
    match &column.kind {
        ColumnType::Float | ColumnType::Double => format!("CAST({name} AS DOUBLE)"),
        ColumnType::Bit { .. } => format!("CAST({name} AS UNSIGNED)"),
        ColumnType::Integer { .. } | ColumnType::Decimal { .. } => format!("{name} + 0"),
        ColumnType::Year => format!("{name} + 0"),
        ColumnType::Geometry { .. } => format!("CONCAT(ST_SRID({name}), ' ', HEX(ST_AsWKB({name})))"),
        kind if kind.string_collation().is_some_and(|collation| collation.is_binary()) => format!("HEX({name})"),
        _ => format!("CONVERT({name} USING utf8mb4)"),
    }
}

fn normalized(column: &Column, shown: &str) -> String {
    match column.kind {
        ColumnType::Float | ColumnType::Double => (shown.parse::<f64>().unwrap() + 0.0).to_string(),
        ColumnType::Json => {
            let (mut is_in_string, mut is_escaped) = (false, false);
            let is_kept = |&character: &char| {
                is_in_string ^= character == '"' && !is_escaped;
                is_escaped = character == '\\' && !is_escaped;
                is_in_string || character != ' '
            };
            shown.chars().filter(is_kept).collect()
        }
        _ => shown.to_owned(),
    }
}

fn show(column: &Column, value: Value<'_>) -> String {
    let mut text = Vec::new();
    match (value, &column.kind) {
        (Value::Int(number), _) => return number.to_string(),
        (Value::UInt(number) | Value::Bit(number), _) => return number.to_string(),
        (Value::Float(number), _) => return f64::from(number).to_string(),
        (Value::Double(number), _) => return number.to_string(),
        (Value::Decimal(decimal), _) => return decimal.text.into(),
        (Value::Year(year), _) => return year.to_string(),
        (Value::Text(text) | Value::Json(text) | Value::Uuid(text) | Value::Inet(text), _) => return text.into(),
        (Value::Enum { label: text, .. } | Value::Set { labels: text, .. }, _) => return text.into(),
        (Value::Bytes(bytes), _) => return hex::encode_upper(bytes),
        (Value::Geometry { srid, wkb }, _) => return format!("{srid} {}", hex::encode_upper(wkb)),
        (Value::Date(date), _) => date.write(&mut text),
        (Value::Time(time), &ColumnType::Time { digits }) => time.write(digits, &mut text),
        (Value::DateTime(moment), &ColumnType::DateTime { digits }) => moment.write(digits, &mut text),
        (Value::Timestamp(moment), &ColumnType::Timestamp { digits }) => moment.to_utc().write(digits, &mut text),
        other => panic!("{other:?}"),
    }
    String::from_utf8(text).unwrap()
}

fn versioned_rows(probe: &mut Probe) {
    probe.sql.run("DROP TABLE t; CREATE TABLE t (id INT PRIMARY KEY, n INT) WITH SYSTEM VERSIONING");
    let table = probe.table("t");
    let layout = table.layout(probe.version.flavor).unwrap();
    let mut current = Vec::new();
    for (second, statement) in
        (1000..).zip(["INSERT INTO t VALUES (1, 1)", "UPDATE t SET n = 2", "DELETE FROM t", "DELETE HISTORY FROM t"])
    {
        for [before, after] in probe.logged(&table, &format!("SET timestamp = {second}.25; {statement}")) {
            let change = RowChange { before: before.as_deref(), after: after.as_deref() };
            let Some(change) = current_rows(&table, &layout, change).unwrap() else { continue };
            assert_eq!(current.pop().as_deref(), change.before, "{statement}");
            current.extend(change.after.map(<[u8]>::to_vec));
        }
        assert_eq!(current, probe.snapshot(&table), "{statement}");
        for image in &current {
            let start = period_cell(&table.columns[2], second, 250_000);
            assert_eq!(layout.split(image).unwrap()[2], start.as_deref());
        }
    }
    probe.sql.run("SET timestamp = DEFAULT");
}

fn partial_json_updates(probe: &mut Probe) {
    let document = r#"{"a": [1, 2, {"b c": "some long text"}], "é": {"x": 70000, "yy": [[]]}, "z": "more long text"}"#;
    let paths =
        ["$.a[0]", "$.a[last]", "$.a[last-1]", "$.a[7]", "$.a[2].\"b c\"", "$.\"é\".x", "$.z", "$.z[0]", "$.new"];
    probe
        .sql
        .run("DROP TABLE t; CREATE TABLE t (id INT PRIMARY KEY, j JSON); SET binlog_row_value_options = PARTIAL_JSON");
    let table: Table = probe.table("t");
    let (layout, mut partial_updates) = (table.layout(probe.version.flavor).unwrap(), 0);
    for seed in seeds(150) {
        let rng = &mut Rng::with_seed(seed);
        let update =
            (0..rng.u8(1..4)).fold("j".to_owned(), |inner, _| match draw::pick(rng, &["SET", "REPLACE", "REMOVE"]) {
                "REMOVE" => format!("JSON_REMOVE({inner}, '{}')", draw::pick(rng, &paths)),
                function => format!("JSON_{function}({inner}, '{}', {})", draw::pick(rng, &paths), draw::json(rng, 1)),
            });
        probe.sql.run(&format!("REPLACE INTO t VALUES (1, '{document}')"));
        let mut image = Vec::new();
        let apply = |event: &fkrelay::internals::binlog::Event<'_>| {
            let Some(rows) = RowsEvent::parse(event).ok().filter(|rows| rows.has_partial_json) else { return };
            let mut bytes = Bytes(rows.images);
            let before = layout.split(layout.walk(&mut bytes, drop).unwrap()).unwrap();
            if bytes.packed().unwrap() == 1 && bytes.u8().unwrap() == 1 {
                let diffs = layout.split(bytes.0).unwrap()[1].unwrap();
                let after =
                    apply_json_diffs(before[1].unwrap(), diffs).unwrap_or_else(|error| panic!("{update}: {error}"));
                layout.join(&[before[0], Some(&after)], &mut image).unwrap();
            }
        };
        probe.log(&format!("UPDATE t SET j = {update}"), apply).unwrap();
        if !image.is_empty() {
            partial_updates += 1;
            let expected = probe.snapshot(&table).remove(0);
            assert_eq!(probe.describe(&table, &image), probe.describe(&table, &expected), "{update}");
        }
    }
    assert!(partial_updates > 0);
}

fn two_digit_years(probe: &mut Probe) {
    probe.sql.run("DROP TABLE t; CREATE TABLE t (id INT PRIMARY KEY, a YEAR(2))");
    let table = probe.table("t");
    let logged =
        probe.logged(&table, "INSERT INTO t VALUES (1, 1901), (2, 1970), (3, 2069), (4, 2155), (5, 0), (6, 2000)");
    assert_eq!(logged.into_iter().filter_map(|[_, after]| after).collect::<Vec<_>>(), probe.snapshot(&table));
}

/// A replica gets these bytes when a cascade changes the row.
#[test]
fn json_from_a_snapshot_has_the_types_that_the_binlog_has() {
    let values = [
        "DATE '2020-01-02'",
        "'2020-01-02'",
        "TIME '-838:59:58.5'",
        "'10:00:00.000000'",
        "TIMESTAMP '2020-01-02 03:04:05.6'",
        "'2020-01-02 03:04:05.600000'",
        "REPEAT(x'ff', 99)",
        "'base64:type15:/w=='",
        "b'101'",
        "'abcd-ef-gh'",
    ];
    let members =
        Vec::from_iter(values.iter().enumerate().map(|(at, value)| format!("'k \"é{at}', {value}, 'é{at}', {value}")));
    for brand in [Brand::MySql, Brand::MySql57] {
        let mut probe = Probe::start(brand);
        probe.sql.run("CREATE TABLE t (id INT PRIMARY KEY, a JSON, b JSON)");
        let table = probe.table("t");
        let insert = format!(
            "INSERT INTO t VALUES (1, JSON_ARRAY({}), NULL), (2, '[]', JSON_OBJECT({})), (3, CAST(DATE '2020-01-02' AS JSON), '\"2020-01-02\"')",
            values.join(", "),
            members.join(", ")
        );
        // The spare bits of the first byte, which marks the NULLs, mean nothing.
        let cells = |image: Vec<u8>| hex::encode(&image[1..]);
        let logged = Vec::from_iter(probe.logged(&table, &insert).into_iter().map(|[_, after]| cells(after.unwrap())));
        assert_eq!(logged, Vec::from_iter(probe.snapshot(&table).into_iter().map(cells)), "{brand:?}");
    }
}
