//! Column definitions. They are stored in the data directory, so fields may only be added.

use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

/// One of the server's collations, with its character set.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Collation {
    /// As the server lists it, with `utf8mb3` for `utf8`. Binary strings have `binary`.
    pub name: String,
    pub charset: String,
    pub id: u16,
    /// The most bytes that one character takes.
    pub max_bytes: u8,
}

impl Collation {
    pub fn binary() -> Self {
        Self { name: "binary".into(), charset: "binary".into(), id: 63, max_bytes: 1 }
    }

    pub fn is_binary(&self) -> bool {
        self.charset == "binary"
    }
}

/// BINARY, VARBINARY and BLOB are `Char`, `VarChar` and `Text` with the binary collation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnType {
    Integer {
        bytes: u8,
        unsigned: bool,
    },
    Float,
    Double,
    Decimal {
        precision: u8,
        scale: u8,
    },
    Bit {
        bits: u8,
    },
    Year,
    Date,
    Time {
        digits: u8,
    },
    DateTime {
        digits: u8,
    },
    Timestamp {
        digits: u8,
    },
    /// `length` counts characters.
    Char {
        length: u32,
        collation: Collation,
    },
    VarChar {
        length: u32,
        collation: Collation,
    },
    /// `length_bytes` is 1 for TINYTEXT up to 4 for LONGTEXT, which is also MariaDB's JSON.
    Text {
        length_bytes: u8,
        collation: Collation,
    },
    Enum {
        labels: Vec<String>,
        collation: Collation,
    },
    Set {
        labels: Vec<String>,
        collation: Collation,
    },
    /// MySQL's binary JSON.
    Json,
    /// `shape` is the lower-case type name, such as `point` or `geometry`.
    Geometry {
        shape: String,
    },
    Uuid,
    Inet4,
    Inet6,
    Vector {
        dimensions: u32,
    },
}

impl ColumnType {
    /// The collation by which values compare. ENUM and SET compare by number.
    pub fn string_collation(&self) -> Option<&Collation> {
        match self {
            Self::Char { collation, .. } | Self::VarChar { collation, .. } | Self::Text { collation, .. } => {
                Some(collation)
            }
            _ => None,
        }
    }

    /// The most characters of a CHAR or VARCHAR.
    pub(crate) fn length(&self) -> Option<u32> {
        if let Self::Char { length, .. } | Self::VarChar { length, .. } = self { Some(*length) } else { None }
    }

    pub(crate) fn is_number(&self) -> bool {
        matches!(self, Self::Integer { .. } | Self::Decimal { .. } | Self::Float | Self::Double)
    }

    pub(crate) fn is_temporal(&self) -> bool {
        matches!(self, Self::Date | Self::Time { .. } | Self::DateTime { .. } | Self::Timestamp { .. })
    }

    pub(super) fn collation_mut(&mut self) -> Option<&mut Collation> {
        match self {
            Self::Char { collation, .. }
            | Self::VarChar { collation, .. }
            | Self::Text { collation, .. }
            | Self::Enum { collation, .. }
            | Self::Set { collation, .. } => Some(collation),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnDefault {
    /// No DEFAULT clause, or DEFAULT NULL.
    #[default]
    None,
    /// A number as written, with its sign. TRUE and FALSE are 1 and 0.
    Number(String),
    /// A quoted string's content.
    Text(String),
    /// A hexadecimal or bit literal's bytes.
    Bytes(Vec<u8>),
    CurrentTimestamp {
        digits: u8,
    },
    /// Anything else, as SQL.
    Expression(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ShownDefault {
    /// It is worked out, in the statement's zone and mode, before the definition is stored.
    Pending,
    Is(ColumnDefault),
}

/// How a generated column is computed, and whether it is stored or virtual.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generated {
    /// SQL that the server can evaluate under an empty `sql_mode`.
    pub expression: String,
    pub stored: bool,
}

/// Whether a column is shown, and where.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Visibility {
    #[default]
    Visible,
    /// Declared INVISIBLE: in `information_schema` and in events.
    Invisible,
    /// MariaDB's implicit `row_start` and `row_end`: in row images, but not in JSON events.
    Hidden,
}

/// Whether a number gains leading zeros when it is used as text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Zerofill {
    /// The definition was stored by a version of fkrelay that did not keep this.
    #[default]
    Unrecorded,
    No,
    /// The digits of an integer or of MariaDB's `YEAR(2)`. For other types it is 0.
    Width(u8),
}

/// The rule for which a column's values are not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LeftOut {
    Masked,
    Excluded,
}

/// The default has no attributes, and its name and type are still to be set.
#[derive(Clone, Debug, SmartDefault, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[default(ColumnType::Date)]
    pub kind: ColumnType,
    #[default(true)]
    pub nullable: bool,
    #[serde(default)]
    pub default: ColumnDefault,
    #[serde(default)]
    pub generated: Option<Generated>,
    #[serde(default)]
    pub visibility: Visibility,
    #[serde(default)]
    pub auto_increment: bool,
    /// MariaDB's COMPRESSED attribute: cells begin with a compression header.
    #[serde(default)]
    pub compressed: bool,
    /// A TIME, DATETIME or TIMESTAMP in the format from before MySQL 5.6 and MariaDB 10.1.
    #[serde(default)]
    pub legacy_temporal: bool,
    /// The digits of `FLOAT(M,D)` and `DOUBLE(M,D)`, to which values are rounded.
    #[serde(default)]
    pub float_digits: Option<(u8, u8)>,
    /// UNSIGNED on a DECIMAL, FLOAT or DOUBLE, which leaves its format as it is.
    #[serde(default)]
    pub unsigned_fraction: bool,
    #[serde(default)]
    #[default(Zerofill::No)]
    pub zerofill: Zerofill,
    /// Declared BOOLEAN by a statement in the stream. The server shows it as a TINYINT.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_boolean: bool,
    /// The default as the server would show it in UTC, where `default` is a statement's own wording.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shown_default: Option<ShownDefault>,
    /// Another column had this one's [`plain_name`](super::plain_name) first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_namesake: bool,
    /// Set if no reader needs its values. The log and the shadow then hold a filler in each of its cells.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub left_out: Option<LeftOut>,
}

impl Column {
    /// A nullable column without attributes.
    pub fn new(name: &str, kind: ColumnType) -> Self {
        Self { name: name.to_owned(), kind, ..Self::default() }
    }

    pub fn is_virtual(&self) -> bool {
        self.generated.as_ref().is_some_and(|generated| !generated.stored)
    }

    /// Column names never depend on case.
    pub fn is_named(&self, name: &str) -> bool {
        same_name(&self.name, name)
    }

    /// How many digits of a second's fraction it keeps.
    #[inline]
    pub(crate) fn fraction_digits(&self) -> Option<u8> {
        match self.kind {
            ColumnType::Time { digits } | ColumnType::DateTime { digits } | ColumnType::Timestamp { digits } => {
                Some(digits)
            }
            _ => None,
        }
    }
}

/// Compares the names of columns, indexes or constraints.
pub fn same_name(left: &str, right: &str) -> bool {
    left.eq_ignore_ascii_case(right) || (!right.is_ascii() && lower_case(left) == lower_case(right))
}

/// `bytes` as text, with `?` for each byte that is not UTF-8, as the server shows it.
pub(super) fn printable(bytes: &[u8]) -> String {
    bytes.utf8_chunks().flat_map(|chunk| [chunk.valid(), &"???"[..chunk.invalid().len()]]).collect()
}

/// The servers keep names, and show labels, in a character set that lacks four-byte characters.
pub(super) fn within_utf8mb3(text: &str) -> String {
    text.replace(|letter: char| letter.len_utf8() == 4, "?")
}

/// As the server does it: each character on its own, and into one character.
pub(super) fn lower_case(name: &str) -> String {
    name.chars().filter_map(|letter| letter.to_lowercase().next()).collect()
}
