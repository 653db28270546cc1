//! Random column types, and random SQL literals that fit them.

use fastrand::Rng;

use crate::harness::Brand;

const COLLATIONS: [&str; 14] = [
    "utf8mb4_general_ci",
    "utf8mb4_unicode_ci",
    "utf8mb4_bin",
    "utf8mb4_czech_ci",
    "utf8mb3_general_ci",
    "latin1_swedish_ci",
    "latin1_german2_ci",
    "latin1_bin",
    "cp1251_general_ci",
    "ucs2_general_ci",
    "utf16_unicode_ci",
    "utf32_general_ci",
    "sjis_japanese_ci",
    "gbk_chinese_ci",
];
const PIECES: [&str; 18] =
    ["a", "A", "b", "ch", "e", "é", "É", "ss", "ß", "ä", "€", "я", "中", "😀", " ", "7", "\\", "'"];
pub const LABELS: [&str; 5] = ["red", "Green", "blue é", "it's", "x"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Type {
    Integer {
        bytes: u8,
        unsigned: bool,
    },
    Float(&'static str),
    Decimal {
        precision: usize,
        scale: usize,
    },
    Bit(u32),
    Year,
    Date,
    Time(usize),
    DateTime(usize),
    Timestamp(usize),
    /// CHAR, VARCHAR or, without a length, one of the TEXTs. The collation may be `binary`.
    String {
        name: &'static str,
        length: Option<usize>,
        collation: &'static str,
        compressed: bool,
    },
    Enum(Vec<String>),
    Set(Vec<String>),
    Json,
    Geometry,
    Uuid,
    Inet4,
    Inet6,
}

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub fn collation(rng: &mut Rng, brand: Brand) -> &'static str {
    let own: &[&str] = match brand {
        Brand::MySql57 => &["utf8mb4_unicode_520_ci", "binary"],
        _ if !brand.is_mariadb() => &["utf8mb4_0900_ai_ci", "utf8mb4_0900_as_cs", "utf8mb4_0900_bin", "binary"],
        _ => &["utf8mb4_uca1400_ai_ci", "utf8mb4_uca1400_as_cs", "utf8mb4_general_nopad_ci", "binary"],
    };
    if rng.bool() { pick(rng, own) } else { pick(rng, &COLLATIONS) }
}

pub fn charset_of(collation: &str) -> &str {
    collation.split('_').next().unwrap()
}

/// MySQL writes stray zeros when a cascade has to pad a utf16 CHAR.
pub fn cascades_intact(brand: Brand, collation: &str) -> bool {
    brand.is_mariadb() || charset_of(collation) != "utf16"
}

impl Type {
    pub const INT: Self = Self::Integer { bytes: 4, unsigned: false };

    pub fn draw(rng: &mut Rng, brand: Brand) -> Self {
        let labels = |rng: &mut Rng, many: usize| {
            let mut labels: Vec<String> = LABELS.map(String::from).into();
            rng.shuffle(&mut labels);
            labels.extend((0..if rng.u8(..4) == 0 { rng.usize(..=many) } else { 0 }).map(|n| format!("l{n}")));
            labels
        };
        match rng.u8(..if brand.is_mariadb() { 25 } else { 22 }) {
            0..=2 => Self::Integer { bytes: pick(rng, &[1, 2, 3, 4, 8]), unsigned: rng.bool() },
            3 => Self::Float(pick(rng, &["FLOAT", "DOUBLE", "FLOAT(12,3)", "DOUBLE(20,6)"])),
            4 | 5 => {
                let precision = if rng.bool() { rng.usize(1..=65) } else { rng.usize(1..=12) };
                Self::Decimal { precision, scale: rng.usize(..=precision.min(30)) }
            }
            6 => Self::Bit(rng.u32(1..=64)),
            7 => Self::Year,
            8 => Self::Date,
            9 => Self::Time(rng.usize(..=6)),
            10 => Self::DateTime(rng.usize(..=6)),
            11 => Self::Timestamp(rng.usize(..=6)),
            12..=17 => {
                let name = pick(rng, &["CHAR", "CHAR", "VARCHAR", "VARCHAR", "TINYTEXT", "TEXT", "LONGTEXT"]);
                let length = name.ends_with("CHAR").then(|| pick(rng, &[3, 8, 20, 70, 255]));
                let compressed = brand.is_mariadb() && name != "CHAR" && rng.u8(..4) == 0;
                Self::String { name, length, collation: collation(rng, brand), compressed }
            }
            18 => Self::Enum(labels(rng, 300)),
            19 => Self::Set(labels(rng, 59)),
            20 => Self::Json,
            21 => Self::Geometry,
            22 => Self::Uuid,
            23 => Self::Inet4,
            _ => Self::Inet6,
        }
    }

    /// Another type of the same family.
    pub fn draw_relative(&self, rng: &mut Rng, brand: Brand) -> Self {
        loop {
            let other = Self::draw(rng, brand);
            if std::mem::discriminant(&other) == std::mem::discriminant(self) {
                return other;
            }
        }
    }

    pub fn sql(&self) -> String {
        let list = |labels: &[String]| labels.iter().map(|label| quoted(label)).collect::<Vec<_>>().join(",");
        match self {
            &Self::Integer { bytes, unsigned } => {
                let name = ["TINYINT", "SMALLINT", "MEDIUMINT", "INT"].get(usize::from(bytes) - 1).unwrap_or(&"BIGINT");
                format!("{name}{}", if unsigned { " UNSIGNED" } else { "" })
            }
            Self::Float(name) => (*name).into(),
            Self::Decimal { precision, scale } => format!("DECIMAL({precision},{scale})"),
            Self::Bit(bits) => format!("BIT({bits})"),
            Self::Time(digits) => format!("TIME({digits})"),
            Self::DateTime(digits) => format!("DATETIME({digits})"),
            Self::Timestamp(digits) => format!("TIMESTAMP({digits})"),
            Self::String { name, length, collation, compressed } => {
                let length = length.map(|length| format!("({length})")).unwrap_or_default();
                let compressed = if *compressed { " COMPRESSED" } else { "" };
                format!("{name}{length}{compressed} CHARSET {} COLLATE `{collation}`", charset_of(collation))
            }
            Self::Enum(labels) => format!("ENUM({}) CHARSET utf8mb4", list(labels)),
            Self::Set(labels) => format!("SET({}) CHARSET utf8mb4", list(labels)),
            other => format!("{other:?}").to_uppercase(),
        }
    }

    /// A value, often an extreme one. Text may be too long or outside the character set, and dates
    /// may be zero, so it needs a lenient `sql_mode`.
    pub fn literal(&self, rng: &mut Rng) -> String {
        match self {
            &Self::Integer { bytes, unsigned } => {
                let count = 1_i128 << (8 * bytes);
                let least = if unsigned { 0 } else { -count / 2 };
                let choices = [least, least + count - 1, least + rng.i128(0..count), rng.i128(-300..300)];
                pick(rng, &choices).clamp(least, least + count - 1).to_string()
            }
            Self::Float("FLOAT") => format!("{:e}", double(rng).clamp(f32::MIN.into(), f32::MAX.into()) as f32 as f64),
            Self::Float("DOUBLE") => format!("{:e}", double(rng)),
            Self::Float(_) => format!("{:e}", rng.f64() * 2e6 - 1e6),
            &Self::Decimal { precision, scale } => {
                let whole = if rng.bool() { precision - scale } else { rng.usize(..=(precision - scale).min(3)) };
                format!("{}0{}.{}0", pick(rng, &["", "-"]), digits(rng, whole), digits(rng, scale))
            }
            Self::Bit(bits) => (pick(rng, &[u64::MAX, 0, rng.clone().u64(..)]) >> (64 - bits)).to_string(),
            Self::Year => pick(rng, &[0, 1901, 2155, rng.clone().u32(1901..2155)]).to_string(),
            Self::Date => format!("'{}'", date(rng)),
            &Self::Time(count) => {
                let clock = format!("{}:{:02}:{:02}", rng.u16(..838), rng.u8(..60), rng.u8(..60));
                format!("'{}{}.{}0'", pick(rng, &["", "-"]), pick(rng, &[&clock, "00:00:00"]), digits(rng, count))
            }
            Self::DateTime(_) | Self::Timestamp(_) if rng.u8(..8) == 0 => "'0000-00-00 00:00:00'".into(),
            &Self::DateTime(count) => format!("'{} {}'", date(rng), clock(rng, count)),
            &Self::Timestamp(count) => {
                format!("'{}-{:02}-{:02} {}'", rng.u16(1971..2038), rng.u8(1..=12), rng.u8(1..=28), clock(rng, count))
            }
            Self::String { collation: "binary", .. } => {
                format!(
                    "X'{}'",
                    (0..rng.u8(..5)).map(|_| pick(rng, &["00", "01", "20", "61", "ff"])).collect::<String>()
                )
            }
            Self::String { .. } if rng.u8(..8) == 0 => quoted(&text(rng).repeat(40)),
            Self::String { .. } => quoted(&text(rng)),
            Self::Enum(labels) => quoted(&pick(rng, labels)),
            Self::Set(labels) => quoted(&labels.iter().filter(|_| rng.bool()).cloned().collect::<Vec<_>>().join(",")),
            Self::Json => format!("JSON_ARRAY({})", json(rng, 3)),
            Self::Geometry if rng.bool() => format!("POINT({:e}, {})", double(rng), rng.i8(..)),
            Self::Geometry => format!("ST_GeomFromText('LINESTRING(0 0, 1 {})', 3857)", rng.i8(..)),
            Self::Uuid => {
                let tail = pick(rng, &[0, rng.clone().u64(..1 << 48)]);
                format!("'{:08x}-{:04x}-{}abc-8def-{tail:012x}'", rng.u32(..), rng.u16(..), rng.u8(1..8))
            }
            Self::Inet4 => format!("'{}.{}.0.{}'", rng.u8(..), rng.u8(..), rng.u8(..2)),
            Self::Inet6 => {
                let zeros = rng.usize(..8);
                let group = |at| if at < zeros { "0" } else { pick(rng, &["0", "1", "ffff", "a0b"]) };
                format!("'{}'", (0..8).map(group).collect::<Vec<_>>().join(":"))
            }
        }
    }
}

pub fn quoted(text: &str) -> String {
    fkrelay::internals::quote_text(text)
}

fn text(rng: &mut Rng) -> String {
    (0..rng.u8(..5)).map(|_| pick(rng, &PIECES)).collect()
}

fn digits(rng: &mut Rng, count: usize) -> String {
    let repeated = pick(rng, &[Some('0'), Some('9'), None, None]);
    (0..count).map(|_| repeated.unwrap_or_else(|| rng.digit(10))).collect()
}

fn date(rng: &mut Rng) -> String {
    let real = format!("{}-{:02}-{:02}", rng.u16(1000..=9998), rng.u8(1..=12), rng.u8(1..=28));
    let recent = format!("20{}", &real[2..]);
    pick(rng, &[&real, &real, &recent, &recent, "2024-02-29", "9999-12-31", "2020-00-00", "0001-01-01"]).into()
}

fn clock(rng: &mut Rng, count: usize) -> String {
    let any = format!("{:02}:{:02}:{:02}", rng.u8(..24), rng.u8(..60), rng.u8(..60));
    format!("{}.{}0", pick(rng, &[&any, &any, "23:59:59"]), digits(rng, count))
}

fn double(rng: &mut Rng) -> f64 {
    let any = Some(f64::from_bits(rng.u64(..))).filter(|value| value.is_finite()).unwrap_or(f64::MAX);
    let round = format!("{}e{}", rng.i16(..), rng.i8(-22..20)).parse().unwrap();
    let choices = [any, round, round, rng.f64() * 10_f64.powi(rng.i32(-18..18)), -0.0, 5e-324];
    pick(rng, &choices)
}

/// SQL for a value inside a JSON document.
pub fn json(rng: &mut Rng, depth: u8) -> String {
    let several = |rng: &mut Rng, item: &dyn Fn(&mut Rng) -> String| {
        (0..rng.u8(..4)).map(|_| item(rng)).collect::<Vec<_>>().join(", ")
    };
    match rng.u8(..if depth == 0 { 8 } else { 16 }) {
        0 => pick(rng, &["NULL", "TRUE", "FALSE", "'\"\\n\\t\\0\\Z/'", "18446744073709551615"]).into(),
        1 | 2 => (rng.i64(..) >> rng.u8(..64)).to_string(),
        3 => format!("{:e}", double(rng)),
        4 => Type::Decimal { precision: 25, scale: rng.usize(..8) }.literal(rng),
        5 => pick(rng, &["DATE'2020-02-29'", "TIME'-01:02:03.4'", "TIMESTAMP'2001-02-03 04:05:06.07'"]).into(),
        6 | 7 => quoted(&text(rng)),
        8..=11 => format!("JSON_ARRAY({})", several(rng, &|rng| json(rng, depth - 1))),
        _ => {
            format!("JSON_OBJECT({})", several(rng, &|rng| format!("{}, {}", quoted(&text(rng)), json(rng, depth - 1))))
        }
    }
}
