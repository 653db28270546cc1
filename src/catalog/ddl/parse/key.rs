//! Indexes, foreign keys, checks and periods.

use super::{Parser, Token};
use crate::base::Result;
use crate::catalog::ddl::syntax::{Clauses, Ddl, Existing, ForeignKeySpec, KeySpec, PartSpec, PeriodSpec};
use crate::catalog::{Action, IndexKind};

impl Parser<'_, '_> {
    /// Returns whether anything but a column came next.
    pub(super) fn constraint(&mut self, clauses: &mut Clauses) -> Result<bool> {
        let mut symbol = None;
        if self.eat("CONSTRAINT") {
            self.eat("IF NOT EXISTS");
            if !self.sees_any(&["PRIMARY", "UNIQUE", "FOREIGN", "CHECK"]) {
                symbol = Some(self.column_name()?);
            }
        }
        if self.eat("CHECK") {
            clauses.adds_check = true;
            self.skip()?;
            self.eat_any(&["NOT ENFORCED", "ENFORCED"]);
        } else if self.eat("FOREIGN KEY") {
            let existing = self.if_not_exists(Existing::Fail);
            let index_name = if self.sees_name() { Some(self.column_name()?) } else { None };
            let columns: Vec<String> = self.key_parts()?.0.into_iter().filter_map(|part| part.column).collect();
            let name = symbol.clone().or(index_name.clone().filter(|_| self.index_name_names_key()));
            let key = self.references(name, &columns, existing)?;
            add_foreign_key(clauses, key, symbol.or(index_name));
        } else if self.eat_any(&["PERIOD FOR", "PERIOD IF NOT EXISTS FOR"]) {
            let is_system_time = self.sees("SYSTEM_TIME");
            let name = self.name()?;
            let bounds = self.enclosed_list(Self::name)?;
            let Ok([start, end]) = <[String; 2]>::try_from(bounds) else { return Err(self.unexpected("two columns")) };
            if !is_system_time {
                clauses.period.get_or_insert(PeriodSpec { name, start, end });
            }
        } else if let Some(kind) = self.index_kind() {
            let mut key = self.index_head(kind, Existing::Fail)?;
            key.name = key.name.or(symbol);
            self.index_body(&mut key)?;
            clauses.keys.push(key);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn index_kind(&mut self) -> Option<IndexKind> {
        // VECTOR is not reserved everywhere, so it can be a column's name.
        let is_vector = self.sees("VECTOR") && self.context.dialect.is_mariadb_since(110_700);
        self.at += usize::from(is_vector);
        let kind = is_vector.then_some(IndexKind::Vector).or_else(|| {
            self.choose(&[
                ("PRIMARY", IndexKind::Primary),
                ("UNIQUE", IndexKind::Unique),
                ("FULLTEXT", IndexKind::Fulltext),
                ("SPATIAL", IndexKind::Spatial),
            ])
        });
        if self.eat_any(&["KEY", "INDEX"]) { kind.or(Some(IndexKind::Plain)) } else { kind }
    }

    fn index_head(&mut self, kind: IndexKind, existing: Existing) -> Result<KeySpec> {
        let existing = self.if_not_exists(existing);
        let name = if self.sees_name() && !self.sees("USING") { Some(self.column_name()?) } else { None };
        let mut key = KeySpec::new(kind, name, &[], existing);
        self.index_algorithm(&mut key)?;
        Ok(key)
    }

    /// Whether the name after FOREIGN KEY is the constraint's too. In MySQL 5.7 it is only for a key that is added in place.
    fn index_name_names_key(&self) -> bool {
        let dialect = self.context.dialect;
        if self.context.is_mariadb() || dialect.is_mysql_since(80_000) {
            return !dialect.is_mysql_since(80_016);
        }
        let is = |token: &Token, word: &str| token.is_word(self.sql, word);
        let copies =
            self.tokens.windows(3).any(|it| is(&it[0], "ALGORITHM") && (is(&it[1], "COPY") || is(&it[2], "COPY")));
        self.tokens.first().is_some_and(|first| is(first, "ALTER")) && !self.context.checks_foreign_keys() && !copies
    }

    fn index_algorithm(&mut self, key: &mut KeySpec) -> Result<bool> {
        let is_next = self.eat_any(&["USING", "TYPE"]);
        if is_next {
            key.using_hash = self.setting()? == "hash";
        }
        Ok(is_next)
    }

    fn index_body(&mut self, key: &mut KeySpec) -> Result<()> {
        (key.parts, key.without_overlaps) = self.key_parts()?;
        let with_value = ["KEY_BLOCK_SIZE", "COMMENT", "WITH PARSER", "ENGINE_ATTRIBUTE", "SECONDARY_ENGINE_ATTRIBUTE"];
        loop {
            self.skip_lock_wait()?;
            if self.eat_any(&with_value) {
                self.skip_value()?;
            } else if !(self.eat_any(&["VISIBLE", "INVISIBLE", "IGNORED", "NOT IGNORED"])
                || self.index_algorithm(key)?
                || self.skip_engine_option()?)
            {
                return Ok(());
            }
        }
    }

    /// Also returns whether the last part is a period WITHOUT OVERLAPS.
    fn key_parts(&mut self) -> Result<(Vec<PartSpec>, bool)> {
        let mut without_overlaps = false;
        let parts = self.enclosed_list(|parser| {
            let mut part = PartSpec { column: None, prefix: None, descending: false };
            if parser.sees_symbol(b'(') {
                parser.skip()?;
            } else {
                part.column = Some(parser.name()?);
                if parser.sees_symbol(b'(') {
                    part.prefix = parser.enclosed_list(Self::number)?.pop();
                }
            }
            // Older servers read DESC, and ignore it.
            let can_descend =
                parser.context.dialect.is_mysql_since(80_000) || parser.context.dialect.is_mariadb_since(100_800);
            part.descending = parser.choose(&[("ASC", false), ("DESC", can_descend)]).unwrap_or(false);
            without_overlaps = parser.eat("WITHOUT OVERLAPS");
            Ok(part)
        })?;
        Ok((parts, without_overlaps))
    }

    pub(super) fn create_index(&mut self, existing: Existing) -> Result<Ddl> {
        let kind = self.index_kind().ok_or_else(|| self.unexpected("INDEX"))?;
        let mut key = self.index_head(kind, existing)?;
        self.expect("ON")?;
        let name = self.table_name()?;
        self.index_body(&mut key)?;
        while self.eat_any(&["ALGORITHM", "LOCK"]) {
            self.skip_value()?;
        }
        Ok(Ddl::AlterTable {
            name,
            if_exists: false,
            clauses: Box::new(Clauses { keys: vec![key], redefines: true, ..Clauses::default() }),
        })
    }

    /// REFERENCES in a column's definition, which older servers read and ignore.
    pub(super) fn inline_reference(
        &mut self,
        clauses: &mut Clauses,
        column: &[String],
        existing: Existing,
    ) -> Result<()> {
        let mut name = None;
        if self.eat("CONSTRAINT") && !self.sees("REFERENCES") {
            name = Some(self.column_name()?);
        }
        if self.sees("REFERENCES") {
            let key = self.references(name.clone(), column, existing)?;
            if self.context.dialect.is_mariadb_since(100_500) || self.context.dialect.is_mysql_since(90_000) {
                add_foreign_key(clauses, key, name);
            }
        }
        Ok(())
    }

    fn references(&mut self, name: Option<String>, columns: &[String], existing: Existing) -> Result<ForeignKeySpec> {
        self.expect("REFERENCES")?;
        let parent = self.qualified_name()?;
        let parent_columns = if self.sees_symbol(b'(') { self.enclosed_list(Self::name)? } else { Vec::new() };
        let (mut on_delete, mut on_update) = (Action::Restrict, Action::Restrict);
        loop {
            if self.eat("MATCH") {
                self.skip()?;
            } else if self.eat("ON DELETE") {
                on_delete = self.action()?;
            } else if self.eat("ON UPDATE") {
                on_update = self.action()?;
            } else {
                break;
            }
        }
        Ok(ForeignKeySpec { name, columns: columns.to_vec(), parent, parent_columns, on_delete, on_update, existing })
    }

    fn action(&mut self) -> Result<Action> {
        if self.eat_any(&["RESTRICT", "NO ACTION", "SET DEFAULT"]) {
            return Ok(Action::Restrict);
        }
        self.choose(&[("CASCADE", Action::Cascade), ("SET NULL", Action::SetNull)])
            .ok_or_else(|| self.unexpected("a foreign key's action"))
    }
}

/// Every foreign key proposes an index, even in an engine that then ignores the key.
fn add_foreign_key(clauses: &mut Clauses, key: ForeignKeySpec, index_name: Option<String>) {
    clauses
        .keys
        .push(KeySpec { implicit: true, ..KeySpec::new(IndexKind::Plain, index_name, &key.columns, key.existing) });
    clauses.foreign_keys.push(key);
}
