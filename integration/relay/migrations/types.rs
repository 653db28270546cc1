//! The column types that frameworks declare, with their usual values and defaults.

use fastrand::Rng;

use crate::values::draw::pick;

#[derive(Debug, PartialEq)]
pub struct Type {
    pub sql: &'static str,
    pub values: &'static [&'static str],
    pub defaults: &'static [&'static str],
    /// The types that a migration may change it to.
    becomes: &'static [&'static str],
}

const fn define(
    sql: &'static str,
    values: &'static [&'static str],
    defaults: &'static [&'static str],
    becomes: &'static [&'static str],
) -> Type {
    Type { sql, values, defaults, becomes }
}

const WORDS: &[&str] = &["''", "'draft'", "'Café'", "'two words '", "'it''s'", "'42'"];
const DOCUMENTS: &[&str] = &["'{}'", "'[1, 2]'", r#"'{"a": "b"}'"#];
const FRACTIONS: &[&str] = &["0", "19.99", "-0.5", "2.675", "1000"];
const MOMENTS: &[&str] = &["'2001-02-03 04:05:06'", "'2024-02-29 23:59:59.654321'", "'1999-12-31 00:00:00.25'"];
const STATES: &[&str] = &["'open'", "'done'"];

const ENUM: &str = "ENUM('open','done')";
const LONGER_ENUM: &str = "ENUM('open','done','held')";
const SHUFFLED_ENUM: &str = "ENUM('new','done','held','open')";
const UPPER_ENUM: &str = "ENUM('OPEN','DONE','HELD')";

static TYPES: &[Type] = &[
    define("bool", &["0", "1"], &["b'0'", "b'1'", "0", "TRUE", "false", "'1'"], &["integer", "smallint"]),
    define("BIT(1)", &["0", "1"], &["0", "b'1'"], &["bool"]),
    define("smallint", &["0", "-3", "700"], &["0", "'5'", "-1"], &["integer", "bigint"]),
    define("integer", &["0", "1", "-7", "123456"], &["0", "'0'", "-1", "(1 + 2)"], FROM_INTEGER),
    define("int unsigned", &["0", "4000000000"], &["0", "'10'"], &["bigint", "varchar(255)"]),
    define("bigint", &["0", "-9", "5000000000"], &["0", "5000000000"], &["numeric(20, 4)", "varchar(255)"]),
    define("DECIMAL(10,2)", FRACTIONS, &["0", "'0.00'", "9.5", "1.005"], &["numeric(20, 4)", "double", "integer"]),
    define("numeric(20, 4)", FRACTIONS, &["0.0", "'1.5'"], &["DECIMAL(10,2)", "varchar(255)"]),
    define("float", FRACTIONS, &["0", "1.5"], &["double", "DECIMAL(10,2)"]),
    define("double", FRACTIONS, &["0", "0.1e0", "'2.5'"], &["DECIMAL(10,2)", "numeric(20, 4)"]),
    define("char(32)", WORDS, &["''", "'none'"], &["varchar(255)"]),
    define("varchar(50)", WORDS, &["''", "'né'", "'it''s'", "0"], &["varchar(255)", "text", "char(32)"]),
    define("varchar(255)", WORDS, &["''", "'en'", "_utf8mb4'x'"], &["varchar(50)", "text", "longtext"]),
    define("text", WORDS, &["('')", "('none')"], &["longtext", "varchar(255)", "longblob"]),
    define("longtext", WORDS, &["('')"], &["text"]),
    define("mediumtext", DOCUMENTS, &["('{}')"], &["json"]),
    define("json", DOCUMENTS, &["('{}')", "('[]')", "(JSON_ARRAY())", "(JSON_OBJECT())"], &["mediumtext"]),
    define("varbinary(16)", &["''", "x'00ff'", "'ab'"], &["''", "0x00", "x'6162'"], &["longblob"]),
    define("longblob", &["''", "x'00ff'"], &["('')"], &[]),
    define(
        "date",
        &["'2001-02-03'", "'1969-07-20'"],
        &["'2000-01-01'", "(CURRENT_DATE)"],
        &["datetime", "datetime(6)"],
    ),
    define("time", &["'00:00:00'", "'13:14:15'"], &["'09:00'", "'12:00:00'"], &["time(6)"]),
    define("time(6)", &["'13:14:15.5'", "'01:00:00'"], &["'00:00:00.000001'"], &["time"]),
    define("datetime", MOMENTS, DATETIME_DEFAULTS, &["datetime(6)", "DATETIME(3)", "timestamp", "date"]),
    define("DATETIME(3)", MOMENTS, &["CURRENT_TIMESTAMP(3)", "'2020-01-01'"], &["datetime(6)", "datetime"]),
    define("datetime(6)", MOMENTS, &["'2020-05-06 07:08:09.123456'", "CURRENT_TIMESTAMP(6)"], &["DATETIME(3)"]),
    define("timestamp", MOMENTS, TIMESTAMP_DEFAULTS, &["datetime", "datetime(6)"]),
    define(ENUM, STATES, STATES, &[LONGER_ENUM, SHUFFLED_ENUM, UPPER_ENUM, "varchar(50)"]),
    define(LONGER_ENUM, &["'open'", "'held'"], STATES, &[ENUM, SHUFFLED_ENUM, UPPER_ENUM]),
    define(SHUFFLED_ENUM, &["'open'", "'done'", "'held'"], STATES, &[LONGER_ENUM, "varchar(255)"]),
    define(UPPER_ENUM, &["'OPEN'", "'DONE'"], &["'OPEN'"], &[LONGER_ENUM]),
    define("varchar(10)", STATES, STATES, &[ENUM, SHUFFLED_ENUM]),
    define("SET('a','b')", &["''", "'a'", "'a,b'"], &["''", "'b'"], &["SET('c','b','a')"]),
    define("SET('c','b','a')", &["'c'", "'b,a'"], &["'a'"], &["varchar(50)"]),
];
const FROM_INTEGER: &[&str] = &["bigint", "DECIMAL(10,2)", "double", "varchar(50)"];
const DATETIME_DEFAULTS: &[&str] = &["NOW()", "(NOW())", "CURRENT_TIMESTAMP", "'2000-01-01T00:00:00'"];
const TIMESTAMP_DEFAULTS: &[&str] =
    &["CURRENT_TIMESTAMP", "CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP", "'2000-01-01 00:00:00'"];

impl Type {
    pub fn draw(rng: &mut Rng) -> &'static Self {
        &TYPES[rng.usize(..TYPES.len())]
    }

    pub fn named(sql: &str) -> &'static Self {
        TYPES.iter().find(|kind| kind.sql == sql).unwrap()
    }

    pub fn draw_successor(&self, rng: &mut Rng) -> Option<&'static Self> {
        rng.choice(self.becomes).map(|sql| Self::named(sql))
    }

    /// Whether old rows get a valid value in a NOT NULL column without a default.
    pub fn has_valid_zero(&self) -> bool {
        !["date", "timestamp", "json"].iter().any(|start| self.sql.to_lowercase().starts_with(start))
    }

    /// Expressions for a generated column over `column`, each with its type.
    pub fn expressions(&self, column: &str) -> Vec<(&'static str, String)> {
        match self.sql {
            "smallint" | "integer" | "bigint" | "DECIMAL(10,2)" => {
                vec![("numeric(20, 4)", format!("`{column}` * 2")), ("bool", format!("`{column}` > 0"))]
            }
            "varchar(50)" | "varchar(255)" | "text" => {
                vec![("varchar(255)", format!("LOWER(`{column}`)")), ("integer", format!("CHAR_LENGTH(`{column}`)"))]
            }
            "datetime" | "datetime(6)" => vec![("date", format!("DATE(`{column}`)"))],
            _ => vec![("bool", format!("IF(`{column}` IS NULL, 1, NULL)"))],
        }
    }
}

pub const COLLATIONS: [&str; 5] =
    ["latin1_swedish_ci", "utf8_general_ci", "utf8mb4_general_ci", "utf8mb4_unicode_ci", "utf8mb4_bin"];

pub fn character_set(collation: &str) -> String {
    format!("CHARACTER SET {} COLLATE {collation}", collation.split('_').next().unwrap())
}

/// The type that a referenced column shares with all that refer to it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyType {
    Integer(&'static str),
    Text { length: usize, collation: &'static str },
}

impl KeyType {
    pub fn draw_integer(rng: &mut Rng) -> Self {
        Self::Integer(pick(rng, &["integer", "integer", "int unsigned", "bigint"]))
    }

    pub fn draw_text(rng: &mut Rng) -> Self {
        Self::Text { length: pick(rng, &[20, 36]), collation: pick(rng, &COLLATIONS) }
    }

    pub fn widened(self, rng: &mut Rng) -> Self {
        match self {
            Self::Integer(_) => Self::Integer(pick(rng, &["bigint", "bigint unsigned"])),
            Self::Text { collation, .. } => {
                let other = pick(rng, &COLLATIONS);
                Self::Text { length: pick(rng, &[64, 191]), collation: pick(rng, &[collation, other]) }
            }
        }
    }

    pub fn sql(self) -> String {
        match self {
            Self::Integer(sql) => sql.into(),
            Self::Text { length, collation } => format!("varchar({length}) {}", character_set(collation)),
        }
    }

    /// One of few values, so that rows often match. A `loose` one may equal its parent's only under a collation.
    pub fn literal(self, rng: &mut Rng, loose: bool) -> String {
        match (self, rng.u8(1..=12)) {
            (Self::Integer(sql), 12) if sql.starts_with("bigint") => "5000000000".into(),
            (Self::Integer(_), number) => number.to_string(),
            (Self::Text { .. }, number) if loose => format!("'{}{number}'", pick(rng, &["é", "é", "é", "É", "e"])),
            (Self::Text { .. }, number) => format!("'é{number}'"),
        }
    }
}
