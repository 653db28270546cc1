//! The clauses of ALTER TABLE.

use super::Parser;
use crate::base::Result;
use crate::catalog::ddl::syntax::{
    Charset, Clauses, ColumnEdit, ColumnPlace, ColumnSpec, Ddl, DefaultSpec, Existing, Object, Partner,
};
use crate::catalog::{ColumnDefault, RowFate};

#[rustfmt::skip]
const IDLE_CLAUSES: &[&str] = &[
    "FORCE", "WITH VALIDATION", "WITHOUT VALIDATION", "SECONDARY_LOAD", "SECONDARY_UNLOAD", "UPGRADE PARTITIONING",
];

/// Clauses that take the rest of the statement, and keep every row.
#[rustfmt::skip]
const IDLE_ENDINGS: &[&str] = &[
    "ADD PARTITION", "COALESCE PARTITION", "REBUILD PARTITION", "OPTIMIZE PARTITION", "ANALYZE PARTITION",
    "CHECK PARTITION",
];

/// Clauses that take the rest of the statement, each with why only the source knows the rows after it.
const OPAQUE_ENDINGS: &[(&str, &str)] = &[
    ("REPAIR PARTITION", "a partition was repaired"),
    ("DISCARD", "a tablespace was discarded"),
    ("IMPORT", "a tablespace was imported"),
];

const LOST: RowFate = RowFate::Moved { has_lost: true, has_gained: false };

impl Parser<'_, '_> {
    pub(super) fn alter_table(&mut self, ignore: bool) -> Result<Ddl> {
        let if_exists = self.eat("IF EXISTS");
        let name = self.table_name()?;
        self.skip_lock_wait()?;
        // These report a missing table in their result, and are logged all the same.
        let if_exists = if_exists || self.sees_any(&["ANALYZE", "CHECK", "OPTIMIZE", "REPAIR"]);
        let mut clauses = Box::<Clauses>::default();
        self.list(|parser| parser.alter_clause(&mut clauses))?;
        self.eat("REMOVE PARTITIONING");
        self.partitioning(&mut clauses)?;
        if ignore {
            clauses.rows = Some(RowFate::Unknown("ALTER IGNORE drops and adjusts the rows that do not fit".into()));
        }
        Ok(Ddl::AlterTable { name, if_exists, clauses })
    }

    fn alter_clause(&mut self, clauses: &mut Clauses) -> Result<()> {
        if self.partition_clause(clauses)? || self.eat_any(&["ENABLE KEYS", "DISABLE KEYS"]) || self.at_end() {
            return Ok(());
        }
        let renames_table = self.sees("RENAME") && !self.sees_any(&["RENAME COLUMN", "RENAME INDEX", "RENAME KEY"]);
        clauses.redefines |= !renames_table && !self.sees_any(&["ALGORITHM", "LOCK"]);
        if self.eat_any(IDLE_CLAUSES) {
            Ok(())
        } else if self.eat("ADD") {
            self.add_clause(clauses)
        } else if self.eat("DROP") {
            self.drop_clause(clauses)
        } else if self.sees_any(&["CHANGE", "MODIFY"]) {
            self.change_clause(clauses)
        } else if self.eat("ALTER") {
            self.edit_clause(clauses)
        } else if self.eat("RENAME") {
            self.rename_clause(clauses)
        } else if self.eat("CONVERT TO") {
            let mut charset = Charset::default();
            while self.charset_option(&mut charset)? {}
            clauses.convert = Some(charset);
            Ok(())
        } else if self.eat("ALGORITHM") {
            self.eat_symbol(b'=');
            clauses.copies = match self.setting()?.as_str() {
                "copy" => Some(true),
                "inplace" | "nocopy" | "instant" => Some(false),
                _ => None,
            };
            Ok(())
        } else if self.eat("LOCK") {
            self.eat_symbol(b'=');
            self.skip()
        } else {
            while self.table_option(clauses)? {}
            Ok(())
        }
    }

    /// Returns whether one came next.
    fn partition_clause(&mut self, clauses: &mut Clauses) -> Result<bool> {
        let partners = [
            ("EXCHANGE PARTITION", Partner::Exchanged),
            ("CONVERT PARTITION", Partner::MadeFromPartition),
            ("CONVERT TABLE", Partner::MadeIntoPartition),
        ];
        if let Some(partner) = self.choose(&partners) {
            if !matches!(partner, Partner::MadeIntoPartition) {
                self.skip_past(&["TABLE"])?;
            }
            clauses.partner = Some((partner, self.table_name()?));
            clauses.rows = Some(RowFate::Moved {
                has_lost: !matches!(partner, Partner::MadeIntoPartition),
                has_gained: !matches!(partner, Partner::MadeFromPartition),
            });
        } else if self.eat_any(&["DROP PARTITION", "TRUNCATE PARTITION"]) {
            clauses.rows = Some(LOST);
        } else if self.eat("REORGANIZE PARTITION") {
            // New ranges must cover the old ones, but new lists may leave values out, and their rows are dropped.
            while !(self.at_end() || self.sees("VALUES IN")) {
                if !self.eat_symbol(b'(') {
                    self.skip()?;
                }
            }
            clauses.rows = (!self.at_end()).then_some(LOST);
            while !self.at_end() {
                self.at += 1;
            }
        } else if let Some(reason) = self.choose(OPAQUE_ENDINGS) {
            clauses.rows = Some(RowFate::Unknown(reason.into()));
        } else if self.eat("ORDER BY") {
            self.skip_until(|parser| parser.at_end() || parser.sees("PARTITION BY"))?;
            return Ok(true);
        } else if !self.eat_any(IDLE_ENDINGS) {
            return Ok(false);
        }
        self.skip_until(Self::at_end)?;
        Ok(true)
    }

    fn add_clause(&mut self, clauses: &mut Clauses) -> Result<()> {
        if self.eat("SYSTEM VERSIONING") {
            clauses.versioning = Some(true);
            return Ok(());
        }
        if !self.eat("COLUMN") && self.constraint(clauses)? {
            return Ok(());
        }
        let existing = self.if_not_exists(Existing::Fail);
        if self.sees_symbol(b'(') {
            return self.enclosed_list(|parser| parser.table_element(clauses, existing)).map(drop);
        }
        let (spec, place) = (self.column(clauses, existing)?, self.place()?);
        clauses.columns.push(ColumnSpec { place, ..spec });
        Ok(())
    }

    fn change_clause(&mut self, clauses: &mut Clauses) -> Result<()> {
        let renames = self.sees("CHANGE");
        self.at += 1;
        self.eat("COLUMN");
        let existing = if self.eat("IF EXISTS") { Existing::Keep } else { Existing::Fail };
        let old_name = if renames { Some(self.column_name()?) } else { None };
        let spec = self.column(clauses, existing)?;
        let replaces = old_name.or_else(|| Some(spec.column.name.clone()));
        clauses.columns.push(ColumnSpec { replaces, place: self.place()?, ..spec });
        Ok(())
    }

    fn place(&mut self) -> Result<Option<ColumnPlace>> {
        if self.eat("AFTER") {
            return Ok(Some(ColumnPlace::After(self.name()?)));
        }
        Ok(self.eat("FIRST").then_some(ColumnPlace::First))
    }

    fn drop_clause(&mut self, clauses: &mut Clauses) -> Result<()> {
        if self.eat("SYSTEM VERSIONING") {
            clauses.versioning = Some(false);
        } else if self.eat_any(&["PRIMARY KEY", "CONSTRAINT PRIMARY KEY"]) {
            clauses.drops.push((Object::Index, "PRIMARY".to_owned()));
        } else if self.eat("CHECK") {
            self.name()?;
        } else {
            let object = self.choose(&[
                ("FOREIGN KEY", Object::ForeignKey),
                ("INDEX", Object::Index),
                ("KEY", Object::Index),
                ("CONSTRAINT", Object::Constraint),
                ("PERIOD FOR", Object::Period),
                ("PERIOD IF EXISTS FOR", Object::Period),
                ("COLUMN", Object::Column),
            ]);
            self.eat("IF EXISTS");
            clauses.drops.push((object.unwrap_or(Object::Column), self.column_name()?));
            self.eat_any(&["RESTRICT", "CASCADE"]);
        }
        Ok(())
    }

    fn edit_clause(&mut self, clauses: &mut Clauses) -> Result<()> {
        if self.eat_any(&["INDEX", "KEY", "CHECK", "CONSTRAINT"]) {
            return self.skip_until(|parser| parser.at_item_end() || parser.sees("PARTITION BY"));
        }
        self.eat("COLUMN");
        self.eat("IF EXISTS");
        let name = self.column_name()?;
        let edit = if self.eat("SET DEFAULT") {
            ColumnEdit::Default(self.default()?)
        } else if self.eat("DROP DEFAULT") {
            ColumnEdit::Default(DefaultSpec::Other(ColumnDefault::None))
        } else {
            self.expect("SET")?;
            ColumnEdit::Visibility(self.visibility().ok_or_else(|| self.unexpected("DEFAULT or a visibility"))?)
        };
        clauses.column_edits.push((name, edit));
        Ok(())
    }

    fn rename_clause(&mut self, clauses: &mut Clauses) -> Result<()> {
        let Some(is_column) = self.choose(&[("COLUMN", true), ("INDEX", false), ("KEY", false)]) else {
            let _link = self.eat_any(&["TO", "AS"]) || self.eat_symbol(b'=');
            clauses.rename = Some(self.table_name()?);
            return Ok(());
        };
        self.eat("IF EXISTS");
        let old = self.column_name()?;
        self.expect("TO")?;
        let new = self.column_name()?;
        if is_column {
            clauses.column_edits.push((old, ColumnEdit::Rename(new)));
        } else {
            clauses.index_renames.push((old, new));
        }
        Ok(())
    }
}
