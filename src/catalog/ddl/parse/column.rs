//! Column definitions.

use super::Parser;
use super::data_type::narrow;
use crate::base::Result;
use crate::catalog::ddl::context::mode;
use crate::catalog::ddl::lexer::Kind;
use crate::catalog::ddl::syntax::{Clauses, ColumnSpec, DefaultSpec, Existing, KeySpec, RowBound};
use crate::catalog::{ColumnDefault, ColumnType, Generated, IndexKind, Visibility, Zerofill};

/// The words that end a default which has no parentheses around it.
#[rustfmt::skip]
const AFTER_DEFAULT: &[&str] = &[
    "NOT", "NULL", "DEFAULT", "ON", "AUTO_INCREMENT", "SERIAL", "PRIMARY", "KEY", "UNIQUE", "COMMENT", "COLLATE",
    "CHECK", "CONSTRAINT", "REFERENCES", "INVISIBLE", "VISIBLE", "WITH", "WITHOUT", "COMPRESSED", "COLUMN_FORMAT",
    "STORAGE", "SRID", "FIRST", "AFTER", "PARTITION", "REMOVE", "ENGINE_ATTRIBUTE", "SECONDARY_ENGINE_ATTRIBUTE",
];

const NOW: &[&str] = &["CURRENT_TIMESTAMP", "NOW", "LOCALTIME", "LOCALTIMESTAMP"];

impl Parser<'_, '_> {
    /// The keys that the definition holds are added to `clauses`.
    pub(super) fn column(&mut self, clauses: &mut Clauses, existing: Existing) -> Result<ColumnSpec> {
        let name = self.column_name()?;
        let mut spec = ColumnSpec { guarded: existing == Existing::Keep, ..self.data_type()? };
        spec.column.name.clone_from(&name);
        while self.type_attribute(&mut spec)?
            || self.value_attribute(&mut spec)?
            || self.table_attribute(&mut spec, clauses)
            || self.idle_attribute()?
        {}
        let columns = [name];
        if spec.is_primary {
            clauses.keys.push(KeySpec::new(IndexKind::Primary, None, &columns, existing));
        }
        if spec.is_unique && !(spec.is_primary && self.context.is_mariadb()) {
            clauses.keys.push(KeySpec::new(IndexKind::Unique, None, &columns, existing));
        }
        self.inline_reference(clauses, &columns, existing)?;
        while self.idle_attribute()? {}
        Ok(spec)
    }

    fn type_attribute(&mut self, spec: &mut ColumnSpec) -> Result<bool> {
        if let Some(fills) = self.choose(&[("UNSIGNED", false), ("ZEROFILL", true)]) {
            make_unsigned(spec, fills);
        } else if let Some(charset) = self.choose(&[("ASCII", "latin1"), ("UNICODE", "ucs2"), ("BYTE", "binary")]) {
            spec.charset.name = Some(charset.to_owned());
        } else if self.eat("BINARY") {
            spec.charset.binary = true;
        } else if self.eat("COMPRESSED") {
            spec.column.compressed = true;
            if self.sees_symbol(b'=') {
                self.skip_value()?;
            }
        } else if self.kind() == Kind::OldFormat {
            spec.column.legacy_temporal = true;
            self.at += 1;
        } else {
            return Ok(self.eat("SIGNED") || self.charset_option(&mut spec.charset)?);
        }
        Ok(true)
    }

    fn value_attribute(&mut self, spec: &mut ColumnSpec) -> Result<bool> {
        if let Some(nullable) = self.choose(&[("NOT NULL ENABLE", false), ("NOT NULL", false), ("NULL", true)]) {
            spec.nullable = Some(nullable);
        } else if self.eat("DEFAULT") {
            spec.default = Some(self.default()?);
        } else if self.eat("ON UPDATE") {
            spec.updates_itself = true;
            self.now()?.ok_or_else(|| self.unexpected("CURRENT_TIMESTAMP"))?;
        } else if self.eat("AUTO_INCREMENT") {
            spec.column.auto_increment = true;
            // It implies NOT NULL, except where the server shows a column that a later NULL made nullable.
            if !self.context.is_shown {
                spec.nullable = Some(false);
            }
        } else if let Some(visibility) = self.visibility() {
            spec.column.visibility = visibility;
        } else if self.eat_any(&["GENERATED ALWAYS AS", "AS"]) {
            spec.row_bound = self.choose(&[("ROW START", RowBound::Start), ("ROW END", RowBound::End)]);
            if spec.row_bound.is_none() {
                let expression = self.enclosed_expression()?;
                let stored = self.choose(&[("VIRTUAL", false), ("STORED", true), ("PERSISTENT", true)]);
                spec.column.generated = Some(Generated { expression, stored: stored.unwrap_or(false) });
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    pub(super) fn visibility(&mut self) -> Option<Visibility> {
        self.choose(&[("VISIBLE", Visibility::Visible), ("INVISIBLE", Visibility::Invisible)])
    }

    /// An attribute that gives the table a key, or versioning.
    fn table_attribute(&mut self, spec: &mut ColumnSpec, clauses: &mut Clauses) -> bool {
        if self.eat_any(&["PRIMARY KEY", "KEY"]) {
            (spec.is_primary, spec.nullable) = (true, Some(false));
        } else if self.eat_any(&["UNIQUE KEY", "UNIQUE"]) {
            spec.is_unique = true;
        } else if self.eat("SERIAL DEFAULT VALUE") {
            spec.make_serial();
        } else if self.eat("WITH SYSTEM VERSIONING") {
            // One versioned column makes its table versioned.
            clauses.versioning.get_or_insert(true);
        } else {
            return self.eat("WITHOUT SYSTEM VERSIONING");
        }
        true
    }

    fn idle_attribute(&mut self) -> Result<bool> {
        let with_value = ["COMMENT", "COLUMN_FORMAT", "STORAGE", "SRID", "CHECK", "ENGINE_ATTRIBUTE"];
        // The second is Percona Server's, whose binlog has the values uncompressed.
        let others = ["SECONDARY_ENGINE_ATTRIBUTE", "WITH COMPRESSION_DICTIONARY"];
        if self.eat_any(&with_value) || self.eat_any(&others) {
            self.skip_value()?;
        } else if self.sees("CONSTRAINT") && (self.is_word(1, "CHECK") || self.is_word(2, "CHECK")) {
            self.skip_until(|parser| parser.sees("CHECK"))?;
        } else {
            return Ok(self.eat_any(&["NOT ENFORCED", "ENFORCED", "NOT SECONDARY"]) || self.skip_engine_option()?);
        }
        Ok(true)
    }

    /// What follows DEFAULT.
    pub(super) fn default(&mut self) -> Result<DefaultSpec> {
        let start = self.at;
        if let Some(default) = self.simple_default()?
            && self.ends_default()
        {
            return Ok(default);
        }
        self.at = start;
        let mut open_cases = 0_usize;
        loop {
            open_cases += usize::from(self.sees("CASE"));
            open_cases = open_cases.saturating_sub(usize::from(self.sees("END")));
            self.skip()?;
            if open_cases == 0 && self.ends_default() {
                return Ok(DefaultSpec::Other(ColumnDefault::Expression(self.restate(start..self.at)?)));
            }
        }
    }

    fn ends_default(&self) -> bool {
        self.at_item_end() || self.sees_any(AFTER_DEFAULT) || self.sees_name_before(b'=')
    }

    fn simple_default(&mut self) -> Result<Option<DefaultSpec>> {
        let start = self.at;
        if self.token(1).kind == Kind::Text && self.eat_any(&["DATE", "TIME", "TIMESTAMP"]) {
            let (literal, sql) = (self.literal()?, self.restate(start..self.at)?);
            return Ok(literal.map(|literal| DefaultSpec::Moment(literal, sql)));
        }
        if let Some(literal) = self.literal()? {
            let is_null = literal.bytes.is_empty()
                && literal.charset.is_some()
                && self.context.has_mariadb_mode(mode::EMPTY_STRING_IS_NULL);
            return Ok(Some(if is_null {
                DefaultSpec::Other(ColumnDefault::None)
            } else {
                DefaultSpec::Literal(literal)
            }));
        }
        let default = if self.eat("NULL") {
            ColumnDefault::None
        } else if let Some(number) = self.choose(&[("TRUE", "1"), ("FALSE", "0")]) {
            ColumnDefault::Number(number.to_owned())
        } else if self.context.dialect.is_mariadb_since(110_600) && self.sees("LOCALTIME") {
            // From that version on it is CURRENT_TIME, and no longer NOW.
            ColumnDefault::Expression(format!("current_time({})", self.now()?.unwrap_or(0)))
        } else if let Some(digits) = self.now()? {
            ColumnDefault::CurrentTimestamp { digits }
        } else {
            self.eat_symbol(b'+');
            let sign = if self.eat_symbol(b'-') { "-" } else { "" };
            if self.kind() != Kind::Number {
                return Ok(None);
            }
            let digits = String::from_utf8_lossy(self.token(0).of(self.sql));
            self.at += 1;
            ColumnDefault::Number(format!("{sign}{digits}"))
        };
        Ok(Some(DefaultSpec::Other(default)))
    }

    /// The fractional digits of CURRENT_TIMESTAMP, if that comes next.
    fn now(&mut self) -> Result<Option<u8>> {
        if !self.eat_any(NOW) {
            return Ok(None);
        }
        let mut digits = 0;
        if self.eat_symbol(b'(') && !self.eat_symbol(b')') {
            digits = narrow(self.number()?);
            self.expect_symbol(b')')?;
        }
        Ok(Some(digits))
    }
}

fn make_unsigned(spec: &mut ColumnSpec, fills_with_zeros: bool) {
    let width = match &mut spec.column.kind {
        ColumnType::Integer { bytes, unsigned } => {
            *unsigned = true;
            let largest = u64::MAX >> (64 - 8 * *bytes);
            spec.display_width.unwrap_or(largest.ilog10() as u8 + 1)
        }
        ColumnType::Decimal { .. } | ColumnType::Float | ColumnType::Double => {
            spec.column.unsigned_fraction = true;
            0
        }
        _ => return,
    };
    if fills_with_zeros {
        spec.column.zerofill = Zerofill::Width(width);
    }
}
