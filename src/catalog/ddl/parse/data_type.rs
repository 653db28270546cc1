//! Type names and their arguments.

use super::Parser;
use crate::base::{Error, Result};
use crate::catalog::ddl::context::mode;
use crate::catalog::ddl::lexer::Kind;
use crate::catalog::ddl::syntax::{Charset, ColumnSpec};
use crate::catalog::{Collation, ColumnType, Zerofill};

/// Spellings of several words, longest first, each with its one-word name.
#[rustfmt::skip]
const PHRASES: &[(&str, &str)] = &[
    ("NATIONAL CHARACTER VARYING", "nvarchar"), ("NATIONAL CHAR VARYING", "nvarchar"), ("NATIONAL VARCHAR", "nvarchar"),
    ("NCHAR VARCHAR", "nvarchar"), ("NCHAR VARYING", "nvarchar"), ("NATIONAL CHARACTER", "nchar"),
    ("NATIONAL CHAR", "nchar"), ("CHARACTER VARYING", "varchar"), ("CHAR VARYING", "varchar"),
    ("DOUBLE PRECISION", "double"), ("LONG VARBINARY", "mediumblob"), ("LONG VARCHAR", "mediumtext"),
    ("LONG CHARACTER VARYING", "mediumtext"), ("LONG CHAR VARYING", "mediumtext"),
];

const MYSQL_VECTOR_DIMENSIONS: u32 = 2048;

impl Parser<'_, '_> {
    pub(super) fn data_type(&mut self) -> Result<ColumnSpec> {
        let name = self.type_name()?;
        let mut spec = ColumnSpec::default();
        spec.column.is_boolean = matches!(name.as_str(), "bool" | "boolean");
        let mut sizes = Vec::new();
        if matches!(name.as_str(), "enum" | "set") {
            spec.labels = self.enclosed_list(|parser| parser.literal()?.ok_or_else(|| parser.unexpected("a label")))?;
        } else if self.sees_symbol(b'(') {
            sizes = self.enclosed_list(Self::number)?;
        }
        spec.column.kind = self
            .plain_type(&name, &sizes)
            .or_else(|| string_type(&name, sizes.first().copied()))
            .ok_or_else(|| Error::unreadable(format!("the column type {name:.40} is not known")))?;
        match (&spec.column.kind, sizes.as_slice()) {
            (ColumnType::Float | ColumnType::Double, &[all, fraction]) => {
                spec.column.float_digits = Some((narrow(all), narrow(fraction)));
            }
            (ColumnType::Text { .. }, &[length]) if length > 0 => spec.text_length = Some(length),
            (ColumnType::Integer { .. }, &[width]) if width > 0 => spec.display_width = Some(narrow(width)),
            (ColumnType::Year, [2]) => spec.column.zerofill = Zerofill::Width(2),
            _ => {}
        }
        if name.ends_with("blob") || matches!(name.as_str(), "binary" | "varbinary" | "raw") {
            spec.charset = Charset::named("binary");
        } else if matches!(name.as_str(), "nchar" | "nvarchar") {
            spec.charset = Charset::named("utf8mb3");
        } else if name == "json" {
            spec.charset = Charset { binary: true, ..Charset::named("utf8mb4") };
        } else if name == "serial" {
            spec.make_serial();
        }
        Ok(spec)
    }

    /// In lower case, and as it would be spelled under an empty `sql_mode`.
    fn type_name(&mut self) -> Result<String> {
        let (mut oracle, mut maxdb) = (self.context.has_mariadb_mode(mode::ORACLE), self.context.has_mode(mode::MAXDB));
        if self.token(1).kind == Kind::Symbol(b'.') {
            let schema = self.setting()?;
            (oracle, maxdb) = (schema == "oracle_schema", schema == "maxdb_schema");
            self.at += 1;
        }
        if let Some(name) = self.choose(PHRASES) {
            return Ok(name.to_owned());
        }
        if !self.sees_name() {
            return Err(self.unexpected("a column type"));
        }
        let name = self.setting()?;
        let has_size = self.sees_symbol(b'(');
        Ok(match name.as_str() {
            "date" if oracle => "datetime".to_owned(),
            "blob" if self.context.has_mariadb_mode(mode::ORACLE) && !has_size => "longblob".to_owned(),
            "timestamp" if maxdb && !oracle => "datetime".to_owned(),
            "number" => if has_size { "decimal" } else { "double" }.to_owned(),
            "real" => if self.context.has_mode(mode::REAL_AS_FLOAT) { "float" } else { "double" }.to_owned(),
            _ => name,
        })
    }

    fn plain_type(&self, name: &str, sizes: &[u32]) -> Option<ColumnType> {
        let size = |index: usize| sizes.get(index).copied().map(narrow);
        let integer = |bytes: u8| ColumnType::Integer { bytes, unsigned: name == "serial" };
        let digits = size(0).unwrap_or(0);
        Some(match name {
            "tinyint" | "int1" | "bool" | "boolean" => integer(1),
            "smallint" | "int2" => integer(2),
            "mediumint" | "int3" | "middleint" => integer(3),
            "int" | "integer" | "int4" => integer(4),
            "bigint" | "int8" | "serial" => integer(8),
            "float" | "float4" if sizes.len() == 1 && digits > 24 => ColumnType::Double,
            "float" | "float4" => ColumnType::Float,
            "double" | "float8" => ColumnType::Double,
            "decimal" | "dec" | "numeric" | "fixed" => {
                ColumnType::Decimal { precision: if digits == 0 { 10 } else { digits }, scale: size(1).unwrap_or(0) }
            }
            "bit" => ColumnType::Bit { bits: digits.max(1) },
            "year" | "sql_tsi_year" => ColumnType::Year,
            "date" => ColumnType::Date,
            "time" => ColumnType::Time { digits },
            "datetime" => ColumnType::DateTime { digits },
            "timestamp" => ColumnType::Timestamp { digits },
            "json" if !self.context.is_mariadb() => ColumnType::Json,
            "geomcollection" => ColumnType::Geometry { shape: "geometrycollection".to_owned() },
            "geometry" | "point" | "linestring" | "polygon" | "multipoint" | "multilinestring" | "multipolygon"
            | "geometrycollection" => ColumnType::Geometry { shape: name.to_owned() },
            "uuid" => ColumnType::Uuid,
            "inet4" => ColumnType::Inet4,
            "inet6" => ColumnType::Inet6,
            "vector" => ColumnType::Vector { dimensions: sizes.first().copied().unwrap_or(MYSQL_VECTOR_DIMENSIONS) },
            _ => return None,
        })
    }
}

fn string_type(name: &str, length: Option<u32>) -> Option<ColumnType> {
    let collation = Collation::binary();
    Some(match name {
        "char" | "character" | "nchar" | "binary" => ColumnType::Char { length: length.unwrap_or(1), collation },
        "varchar" | "varcharacter" | "varchar2" | "nvarchar" | "varbinary" | "raw" => {
            ColumnType::VarChar { length: length?, collation }
        }
        "tinytext" | "tinyblob" => ColumnType::Text { length_bytes: 1, collation },
        "text" | "blob" => ColumnType::Text { length_bytes: 2, collation },
        "mediumtext" | "mediumblob" | "long" => ColumnType::Text { length_bytes: 3, collation },
        "longtext" | "longblob" | "clob" | "json" | "xmltype" => ColumnType::Text { length_bytes: 4, collation },
        "enum" => ColumnType::Enum { labels: Vec::new(), collation },
        "set" => ColumnType::Set { labels: Vec::new(), collation },
        _ => return None,
    })
}

pub(super) fn narrow(number: u32) -> u8 {
    u8::try_from(number).unwrap_or(u8::MAX)
}
