//! Keys are equal when the server finds their values equal, and sort as its indexes do.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use fkrelay::internals::catalog::{Collation, Column, ColumnType};
use fkrelay::internals::value::{Keys, append_exact, copy_key_cell, is_comparable};

use super::draw::{Type, cascades_intact, charset_of, pick, quoted};
use super::probe::{Probe, attempt, seeds};
use crate::harness::{Brand, scale};

/// Each group holds strings that some collation finds equal: by case, accent, expansion,
/// contraction, or a character that is ignored or weighs as a space.
const LOOKALIKES: &[&[&str]] = &[
    &["", " ", "\u{a0}", "\u{3000}", "\0", "\u{1}", "\t", "\u{200b}", "\u{301}"],
    &["a", "A", "á", "a\u{301}", "ª", "a ", "a\u{a0}", "a\u{1}", "a \u{1}", "a\u{1} ", "a\0", "a-", "ａ"],
    &["ss", "ß", "s", "SS", "ẞ"],
    &["ä", "ae", "æ", "Ä", "å", "aa", "a\u{1}a"],
    &["ch", "Ch", "cH", "c\u{1}h", "č", "c"],
    &["l·", "ŀ", "l\u{1}·", "l", "ll"],
    &["i", "I", "ı", "İ", "y", "ü"],
    &["й", "и\u{306}", "и", "Й", "ё", "е"],
    &["เก", "กเ", "เ\u{1}ก", "ก่", "ก"],
    &["か", "カ", "が", "ｶ", "かー", "かあ"],
    &["가", "\u{1100}\u{1161}", "中", "丮"],
    &["😀", "😁", "\u{fffd}", "𐐀", "𐐨"],
    &["\u{fdfa}", "\u{fdfa}a", "\u{fdfa}b", "\u{fdfa}\u{fdfa}a", "\u{fdfa}\u{fdfa}b", "㍿a", "㍿b"],
    &["a b", "a  b", "ab", "a-b", "a\u{a0}b", "[", "`", "@"],
];

#[test]
fn keys_on_mariadb() {
    check_keys(Brand::MariaDb, 1);
}

/// Its collations are nearly those of 10.11, so a share of them is enough in CI.
#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_keys_on_mariadb_11() {
    check_keys(Brand::MariaDb11, scale("COLLATION_STEP", 11) as usize);
}

/// It has MySQL's `0900` collations by name, with rules of its own.
#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_keys_on_mariadb_11_8() {
    check_keys(Brand::MariaDb118, scale("COLLATION_STEP", 101) as usize);
}

#[test]
fn keys_on_mysql() {
    check_keys(Brand::MySql, 1);
}

fn check_keys(brand: Brand, step: usize) {
    let mut probe = Probe::start(brand);
    let mut keys = Keys::new(probe.oracle(), probe.version);
    let mut failures = foreign_keys_between_string_types(&mut probe, &mut keys);
    failures.extend(every_collation(&mut probe, &mut keys, step));
    assert!(failures.is_empty(), "{} failures:\n{}", failures.len(), failures.join("\n"));
    keys_keep_their_stored_form(&probe, &mut keys);
    ascii_is_weighed_locally(&mut probe, &mut keys);
    east_asian_characters_are_as_distinct_as_in_an_index(&mut probe, &mut keys);
    other_types_sort_as_indexed(&mut probe, &mut keys);
}

fn key(keys: &mut Keys, column: &Column, cell: &[u8]) -> Vec<u8> {
    let mut key = Vec::new();
    keys.append(column, cell, &mut key).unwrap();
    key
}

fn collations(probe: &Probe) -> Vec<Collation> {
    let mut all: Vec<Collation> = probe.dialect.collations().cloned().collect();
    all.sort_by(|left, right| left.charset.cmp(&right.charset));
    all
}

fn varchar(collation: &Collation) -> Column {
    Column::new("v", ColumnType::VarChar { length: 20, collation: collation.clone() })
}

fn every_collation(probe: &mut Probe, keys: &mut Keys, step: usize) -> Vec<String> {
    let rng = &mut Rng::with_seed(scale("FIRST_SEED", 0));
    let mut texts: Vec<String> = LOOKALIKES.concat().into_iter().map(String::from).collect();
    for _ in 0..scale("SEEDS", 8) {
        let groups = [pick(rng, LOOKALIKES), pick(rng, LOOKALIKES)];
        texts.extend((0..3).map(|_| groups.map(|group| pick(rng, group)).concat()));
    }
    let is_drawn = |(at, collation): &(usize, Collation)| at % step == 0 || collation.name.starts_with("utf8mb4_0900_");
    let all = Vec::from_iter(collations(probe).into_iter().enumerate().filter(is_drawn).map(|(_, it)| it));
    let mut failures = Vec::new();
    for of_charset in all.chunk_by(|left, right| left.charset == right.charset) {
        let Collation { charset, max_bytes, .. } = &of_charset[0];
        let values = texts.iter().map(|text| format!("(_utf8mb4 X'{}')", hex::encode(text)));
        let bytes = (0..=255_u8).filter(|_| *max_bytes == 1).map(|byte| format!("(X'{byte:02x}')"));
        let values = values.chain(bytes).collect::<Vec<_>>().join(",");
        probe.sql.run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (v VARCHAR(20) CHARSET `{charset}`) ENGINE = MyISAM; \
             INSERT INTO t VALUES {values}"
        ));
        let rows = probe.reader.rows("SELECT v FROM t").unwrap();
        let cells: Vec<&[u8]> =
            rows.iter().map(|row| row.bytes(0).unwrap()).collect::<BTreeSet<_>>().into_iter().collect();
        let list: Vec<String> = cells.iter().map(|cell| format!("(X'{}')", hex::encode(cell))).collect();
        probe.sql.run(&format!("TRUNCATE t; INSERT INTO t VALUES {}", list.join(",")));
        for collation in of_charset {
            let column = varchar(collation);
            keys.prefetch(&column, &cells[5..]).unwrap();
            let mut by_key: BTreeMap<Vec<u8>, Vec<&[u8]>> = BTreeMap::new();
            cells.iter().for_each(|cell| by_key.entry(key(keys, &column, cell)).or_default().push(cell));
            assert!(by_key.keys().zip(by_key.keys().skip(1)).all(|(key, next)| !next.starts_with(key)));
            let pairs =
                by_key.values().flat_map(|same| same.iter().flat_map(move |a| same.iter().map(move |b| (*a, *b))));
            let ours: BTreeSet<_> = pairs.filter(|(a, b)| a < b).collect();
            let query = format!("SELECT a.v, b.v FROM t a, t b WHERE (a.v = b.v COLLATE `{}`) + 0", collation.name);
            let equal = probe.reader.rows(&query).unwrap();
            let pairs = equal.iter().map(|row| (row.bytes(0).unwrap(), row.bytes(1).unwrap()));
            let theirs: BTreeSet<_> = pairs.filter(|(a, b)| a < b).collect();
            if let Some(pair) = ours.symmetric_difference(&theirs).next() {
                failures.push(format!(
                    "{}: {pair:02x?} equal on the server: {}",
                    collation.name,
                    theirs.contains(pair)
                ));
            }
        }
    }
    println!("compared keys under {} collations", all.len());
    failures
}

/// Data directories hold these bytes, so a change to them needs a new format version.
fn keys_keep_their_stored_form(probe: &Probe, keys: &mut Keys) {
    let text = |name| varchar(probe.dialect.collation(name).unwrap());
    let integer = || Column::new("n", ColumnType::Integer { bytes: 2, unsigned: false });
    for (column, cell, stored) in [
        (integer(), &[7, 0][..], "10"),
        (integer(), &[0, 1], "f90100"),
        (integer(), &[0xfe, 0xff], "08fe"),
        (text("binary"), b"a\0 ", "6101012000"),
        (text("utf8mb4_bin"), b"a ", "6100"),
        (text("utf8mb4_general_ci"), "aÉ я ".as_bytes(), "444c028b042f00"),
    ] {
        assert_eq!(hex::encode(key(keys, &column, cell)), stored, "{column:?}");
    }
}

/// No two printable characters weigh differently together than apart.
fn ascii_is_weighed_locally(probe: &mut Probe, keys: &mut Keys) {
    let characters: Vec<String> = (b' '..=b'~').map(|byte| format!("(X'{byte:02x}')")).collect();
    probe.sql.run(&format!(
        "DROP TABLE t; CREATE TABLE t (c CHAR(1) CHARSET binary); INSERT INTO t VALUES {}",
        characters.join(",")
    ));
    let rules = ["general_ci", "unicode_ci", "unicode_520_ci", "0900_ai_ci", "uca1400_ai_ci"];
    let is_common =
        |name: &str| name == "latin1_swedish_ci" || rules.iter().any(|rules| name == format!("utf8mb4_{rules}"));
    for collation in collations(probe).iter().filter(|collation| is_common(&collation.name)) {
        let text = format!("CONVERT(CONCAT(a.c, b.c, '1') USING {}) COLLATE {}", collation.charset, collation.name);
        let query = format!("SELECT {text}, WEIGHT_STRING({text}) FROM t a, t b");
        let rows = probe.reader.rows(&query).unwrap();
        let column = varchar(collation);
        let weighed: BTreeSet<_> =
            rows.iter().map(|row| (row.bytes(1), key(keys, &column, row.bytes(0).unwrap()))).collect();
        assert!(weighed.iter().all(|(_, key)| key.len() == 4), "{}", collation.name);
        assert!(weighed.iter().is_sorted_by(|a, b| a.0 < b.0 && a.1 < b.1), "{}", collation.name);
    }
}

fn east_asian_characters_are_as_distinct_as_in_an_index(probe: &mut Probe, keys: &mut Keys) {
    let characters = ('!'..='\u{500}').chain('\u{3000}'..='\u{3100}').chain('\u{4e00}'..='\u{5000}').chain('！'..='～');
    let values: Vec<String> = characters.map(|character| format!("({})", quoted(&character.to_string()))).collect();
    for collation in collations(probe).iter().filter(|it| it.name.ends_with("_ci") && it.max_bytes > 1) {
        let Collation { name, charset, .. } = collation;
        if charset.starts_with('u') && charset != "ujis" {
            continue;
        }
        probe.sql.run(&format!(
            "DROP TABLE t; CREATE TABLE t (v VARCHAR(1) CHARSET {charset} COLLATE {name}, u VARCHAR(1) COLLATE {name}, \
             UNIQUE (u)); INSERT INTO t (v) VALUES {}; UPDATE IGNORE t SET u = v",
            values.join(",")
        ));
        let rows = probe.reader.rows("SELECT v, u FROM t").unwrap();
        let (column, cells) = (varchar(collation), |at| rows.iter().filter_map(move |row| row.bytes(at)));
        keys.prefetch(&column, &cells(0).collect::<Vec<_>>()).unwrap();
        let [all, unique] = [0, 1].map(|at| cells(at).map(|cell| key(keys, &column, cell)).collect::<BTreeSet<_>>());
        assert_eq!([all.len(), unique.len()], [cells(1).count(); 2], "{name}");
    }
}

fn other_types_sort_as_indexed(probe: &mut Probe, keys: &mut Keys) {
    for seed in seeds(60) {
        let rng = &mut Rng::with_seed(seed);
        let kind = Type::draw(rng, probe.server.brand);
        if matches!(kind, Type::String { .. } | Type::Json | Type::Geometry | Type::Uuid) {
            continue;
        }
        let values: Vec<String> = (0..200).map(|_| format!("({})", kind.literal(rng))).collect();
        probe.sql.run(&format!("DROP TABLE t; CREATE TABLE t (id {} PRIMARY KEY)", kind.sql()));
        probe.sql.run(&format!("INSERT IGNORE INTO t VALUES {}", values.join(",")));
        let table = probe.table("t");
        let images = probe.snapshot(&table);
        let layout = table.layout(probe.version.flavor).unwrap();
        let both_keys = |image: &Vec<u8>| {
            let (cell, mut exact) = (layout.split(image).unwrap()[0].unwrap(), Vec::new());
            append_exact(&table.columns[0], cell, &mut exact);
            assert_eq!(exact, key(keys, &table.columns[0], cell));
            exact
        };
        let sorted: Vec<Vec<u8>> = images.iter().map(both_keys).collect();
        assert!(sorted.is_sorted_by(|key, next| key < next && !next.starts_with(key)), "{kind:?}");
    }
}

/// Which children a real cascade finds, and what it writes into them.
fn foreign_keys_between_string_types(probe: &mut Probe, keys: &mut Keys) -> Vec<String> {
    let no_pad: &[&str] = match probe.server.brand {
        Brand::MySql57 => &[],
        brand if !brand.is_mariadb() => &["utf8mb4_0900_ai_ci", "utf8mb4_0900_bin"],
        _ => {
            &["utf8mb4_general_nopad_ci", "utf8mb4_uca1400_nopad_ai_ci", "utf8mb4_nopad_bin", "latin1_swedish_nopad_ci"]
        }
    };
    let padded = [
        "utf8mb4_general_ci",
        "utf8mb4_bin",
        "latin1_swedish_ci",
        "utf16_general_ci",
        "ucs2_bin",
        "sjis_bin",
        "binary",
    ];
    let shapes = ["CHAR(4)", "CHAR(9)", "VARCHAR(20)"];
    let mut failures = Vec::new();
    for collation in padded.iter().chain(no_pad) {
        for (parent, child) in shapes.iter().flat_map(|parent| shapes.map(|child| (parent, child))) {
            if !cascades_intact(probe.server.brand, collation) && child.starts_with("CHAR") && *parent != child {
                continue;
            }
            let text = format!("CHARSET {} COLLATE `{collation}`", charset_of(collation));
            probe.sql.run(&format!(
                "DROP TABLE IF EXISTS c, p; CREATE TABLE p (id INT PRIMARY KEY, v {parent} {text}, KEY (v));
                 CREATE TABLE c (id INT PRIMARY KEY, v {child} {text}, FOREIGN KEY (v) REFERENCES p (v) ON UPDATE CASCADE)"
            ));
            // MariaDB compares a NO PAD CHAR with its padding, of which an ignored character takes some.
            let zeros = if collation.contains("uca1400_nopad") { "" } else { "ab\\0\\0" };
            let (p, c) = (probe.table("p"), probe.table("c"));
            let (from, to) = (&p.columns[1], &c.columns[1]);
            for (old, new) in
                [("ab", "x"), ("ab ", "é "), ("abcd", "wxyz"), ("éé", "éé1"), ("ab  ", "x"), ("ab       ", "x")]
            {
                probe.sql.run(&format!(
                    "BEGIN; SET foreign_key_checks = 0; INSERT INTO p VALUES (1, '{old}');
                     INSERT INTO c VALUES (1, 'ab'), (2, 'ab '), (3, 'AB  '), (4, '{zeros}'), (5, 'abcd'), (6, 'éé'), (7, 'ee'), (8, 'ab  ');
                     SET foreign_key_checks = 1; COMMIT"
                ));
                let cells = |probe: &mut Probe, table| -> Vec<Vec<u8>> {
                    let layout = fkrelay::internals::catalog::Table::layout(table, probe.version.flavor).unwrap();
                    probe
                        .snapshot(table)
                        .iter()
                        .map(|image| layout.split(image).unwrap()[1].unwrap().to_vec())
                        .collect()
                };
                let (old_parent, mut children) = (cells(probe, &p).remove(0), cells(probe, &c));
                if is_comparable(from, &old_parent, to) && attempt(&mut probe.sql, &format!("UPDATE p SET v = '{new}'"))
                {
                    let copied = copy_key_cell(from, &cells(probe, &p)[0], to).into_owned();
                    for child in &mut children {
                        if key(keys, to, child) == key(keys, from, &old_parent) {
                            child.clone_from(&copied);
                        }
                    }
                    let actual = cells(probe, &c);
                    if children != actual {
                        let [ours, theirs] = [children, actual]
                            .map(|all| all.iter().map(|cell| cell.escape_ascii().to_string()).collect::<Vec<_>>());
                        failures.push(format!("{collation}, {parent} to {child}, {old:?}: {ours:?}, not {theirs:?}"));
                    }
                }
                probe.sql.run("SET foreign_key_checks = 0; DELETE FROM c; DELETE FROM p");
            }
        }
    }
    probe.sql.run("DROP TABLE c, p");
    failures
}
