//! Key values on their way from a query's result back into another query.

use std::rc::Rc;

use crate::base::Result;
use crate::catalog::{Collation, Column, ColumnType};
use crate::sql::{Row, quote_text};
use crate::value::{copy_key_cell, integer_range, padding};

/// One column's value in one row. `==` compares bytes, which is how InnoDB tells that a key has changed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum KeyValue {
    Null,
    Integer(i64),
    Other(Rc<Content>),
}

/// The value of a [`KeyValue`] that is held as bytes.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Content {
    bytes: Box<[u8]>,
    /// What an index compares, where that is not the bytes: for text, the server's sort key.
    weight: Option<Box<[u8]>>,
    characters: u32,
}

/// How a column's values travel as SQL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ValueForm {
    /// Also ENUM and SET, which a foreign key matches by number.
    Number,
    Float,
    Text(Collation),
    Binary,
    /// Dates, UUIDs and addresses: the server reads back what it prints.
    Printed,
}

impl ValueForm {
    pub fn of(kind: &ColumnType) -> Self {
        use ColumnType as T;
        match kind {
            T::Integer { .. } | T::Decimal { .. } | T::Bit { .. } | T::Year | T::Enum { .. } | T::Set { .. } => {
                Self::Number
            }
            T::Float | T::Double => Self::Float,
            T::Char { collation, .. } | T::VarChar { collation, .. } | T::Text { collation, .. } => {
                if collation.is_binary() { Self::Binary } else { Self::Text(collation.clone()) }
            }
            T::Json | T::Geometry { .. } | T::Vector { .. } => Self::Binary,
            T::Date | T::Time { .. } | T::DateTime { .. } | T::Timestamp { .. } | T::Uuid | T::Inet4 | T::Inet6 => {
                Self::Printed
            }
        }
    }

    /// The select-list items from which [`ValueForm::read`] makes a cell.
    pub fn select(&self, expression: &str) -> String {
        match self {
            Self::Number => format!("{expression} + 0"),
            // A FLOAT alone is printed with too few digits to find it again.
            Self::Float => format!("{expression} * 1e0"),
            Self::Text(collation) => {
                let pads = !collation.name.contains("nopad") && !collation.name.contains("_0900_");
                let compared = if pads { format!("RTRIM({expression})") } else { expression.to_owned() };
                format!("{expression}, WEIGHT_STRING({compared}), CHAR_LENGTH({expression})")
            }
            Self::Binary | Self::Printed => expression.to_owned(),
        }
    }

    /// Reads at `*next`, and moves it past the cell.
    pub fn read(&self, row: &Row, next: &mut usize) -> Result<KeyValue> {
        let (at, is_text) = (*next, matches!(self, Self::Text(_)));
        *next += if is_text { 3 } else { 1 };
        let Some(bytes) = row.bytes(at) else { return Ok(KeyValue::Null) };
        if *self == Self::Number
            && let Ok(number) = row.number(at)
        {
            return Ok(KeyValue::Integer(number));
        }
        let is_zero = |digits: &&[u8]| digits.iter().all(|byte| b"0:.".contains(byte));
        let unsigned_zero = bytes.strip_prefix(b"-").filter(is_zero).unwrap_or(bytes);
        // A float's -0 is stored, and equals 0. MySQL can also cast to a TIME of -0, which is stored as 0.
        let (bytes, weight) = match self {
            Self::Text(_) => (bytes, Some(row.bytes(at + 1).unwrap_or_default().into())),
            Self::Float => (bytes, Some(unsigned_zero.into())),
            Self::Printed => (unsigned_zero, None),
            Self::Number | Self::Binary => (bytes, None),
        };
        let characters = if is_text { row.number(at + 2)? } else { bytes.len() as u32 };
        Ok(KeyValue::Other(Rc::new(Content { bytes: bytes.into(), weight, characters })))
    }

    pub fn literal(&self, cell: &KeyValue) -> String {
        let bytes = match cell {
            KeyValue::Null => return "NULL".into(),
            KeyValue::Integer(number) => return number.to_string(),
            KeyValue::Other(content) => &content.bytes,
        };
        let is_numeral = bytes.iter().all(|byte| byte.is_ascii_digit() || b"+-.e".contains(byte));
        match self {
            Self::Text(collation) => format!("_{} X'{}'", collation.charset, hex::encode(bytes)),
            Self::Binary => format!("_binary X'{}'", hex::encode(bytes)),
            Self::Number | Self::Float if is_numeral => String::from_utf8_lossy(bytes).into_owned(),
            _ => quote_text(&String::from_utf8_lossy(bytes)),
        }
    }

    /// `expression`, made comparable with a column of this form by that column's rules.
    pub fn comparable(&self, expression: &str) -> String {
        match self {
            Self::Text(Collation { name, charset, .. }) => {
                format!("(CONVERT({expression} USING {charset}) COLLATE {name})")
            }
            Self::Number => format!("({expression} + 0)"),
            _ => expression.to_owned(),
        }
    }
}

impl KeyValue {
    /// A value that is equal for cells that an index holds equal.
    pub fn collated(&self) -> Self {
        match self {
            Self::Other(content) if content.weight.is_some() => {
                Self::Other(Rc::new(Content { bytes: Box::default(), weight: content.weight.clone(), characters: 0 }))
            }
            other => other.clone(),
        }
    }

    /// What ON UPDATE CASCADE puts into `child`, or `None` if it does not fit. InnoDB measures the
    /// parent's value with the padding of a CHAR.
    pub fn copied(&self, parent: &Column, child: &Column) -> Option<Self> {
        let (Self::Other(content), Some(collation)) = (self, parent.kind.string_collation()) else {
            return self.fits(child).then(|| self.clone());
        };
        let space_bytes = padding(collation).len() as i64;
        let copy_to = |column: &Column| {
            let bytes: Box<[u8]> = copy_key_cell(parent, &content.bytes, column).into();
            let spaces = (bytes.len() as i64 - content.bytes.len() as i64) / space_bytes;
            let characters = (i64::from(content.characters) + spaces) as u32;
            Some(Self::Other(Rc::new(Content { bytes, weight: content.weight.clone(), characters })))
        };
        let unpadded = Column::new("", ColumnType::VarChar { length: u32::MAX, collation: collation.clone() });
        copy_to(&unpadded).filter(|padded| padded.fits(child)).and_then(|_| copy_to(child))
    }

    pub fn fits(&self, column: &Column) -> bool {
        let number = match self {
            Self::Null => return column.nullable,
            Self::Integer(number) => Some(i128::from(*number)),
            Self::Other(content) => str::from_utf8(&content.bytes).ok().and_then(|digits| digits.parse().ok()),
        };
        match (&column.kind, self) {
            (ColumnType::Char { length, .. } | ColumnType::VarChar { length, .. }, Self::Other(content)) => {
                content.characters <= *length
            }
            (&ColumnType::Integer { bytes, unsigned }, _) => {
                number.is_some_and(|number| integer_range(bytes, unsigned).contains(&number))
            }
            _ => true,
        }
    }
}

/// The cells of `forms`, in order, from column `*next` on.
pub fn read_cells(forms: &[ValueForm], row: &Row, next: &mut usize) -> Result<Box<[KeyValue]>> {
    forms.iter().map(|form| form.read(row, next)).collect()
}
