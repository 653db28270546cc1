//! Tells statements apart by their first words, and reads the short ones.

use super::Parser;
use crate::base::{Error, Result};
use crate::catalog::ddl::syntax::{Charset, Clauses, Ddl, Existing, Object};

/// What a statement's first words show it to do: write rows, define something, or nothing that concerns a table.
pub enum Verb {
    Harmless,
    Write,
    Define(Definition),
}

/// Which DDL statement the first words announce.
#[derive(Clone, Copy)]
pub enum Definition {
    CreateDatabase(Existing),
    CreateTable(Existing),
    CreateSequence(Existing),
    CreateIndex(Existing),
    AlterDatabase,
    AlterTable { ignore: bool },
    AlterSequence,
    DropDatabase,
    DropTable,
    DropSequence,
    DropIndex,
    Rename,
    Truncate,
    Optimize,
}

#[rustfmt::skip]
const HARMLESS_STATEMENTS: &[&str] = &[
    "GRANT", "REVOKE", "FLUSH", "REPAIR", "CHECK", "INSTALL", "UNINSTALL", "RENAME USER", "SET PASSWORD",
    "SET DEFAULT ROLE", "BEGIN", "START TRANSACTION", "COMMIT", "ROLLBACK", "SAVEPOINT", "RELEASE", "XA",
];

/// What may follow CREATE, ALTER or DROP in a statement about something other than a table.
#[rustfmt::skip]
const HARMLESS_OBJECTS: &[&str] = &[
    "TEMPORARY", "USER", "ROLE", "VIEW", "ALGORITHM", "DEFINER", "SQL SECURITY", "TRIGGER", "PROCEDURE", "FUNCTION",
    "AGGREGATE", "EVENT", "PACKAGE", "SERVER", "TABLESPACE", "UNDO", "LOGFILE", "SPATIAL REFERENCE", "RESOURCE",
    "INSTANCE", "LIBRARY", "JSON", "SYNONYM", "MASKING POLICY", "COMPRESSION_DICTIONARY",
];

impl Parser<'_, '_> {
    pub fn verb(&mut self) -> Result<Verb> {
        while self.eat("SET STATEMENT") {
            self.skip_past(&["FOR"])?;
        }
        if self.eat("ANALYZE") {
            // MariaDB's ANALYZE UPDATE runs the update.
            if self.eat("FORMAT") {
                self.skip_value()?;
            }
            return Ok(if self.sees_write() { Verb::Write } else { Verb::Harmless });
        }
        if self.at_end() || self.sees_any(HARMLESS_STATEMENTS) {
            return Ok(Verb::Harmless);
        }
        if self.sees_write() {
            return Ok(Verb::Write);
        }
        let definition = if self.eat("CREATE") {
            self.create_verb()
        } else if self.eat("ALTER") {
            self.alter_verb()
        } else if self.eat("DROP") {
            self.drop_verb()
        } else if self.eat_any(&["RENAME TABLE", "RENAME TABLES"]) {
            Some(Definition::Rename)
        } else if self.eat_any(&["TRUNCATE TABLE", "TRUNCATE"]) {
            Some(Definition::Truncate)
        } else if self.eat("OPTIMIZE") {
            Some(Definition::Optimize)
        } else {
            return Err(self.unexpected("a known statement"));
        };
        match definition {
            Some(definition) => Ok(Verb::Define(definition)),
            None if self.sees_any(HARMLESS_OBJECTS) => Ok(Verb::Harmless),
            None => Err(self.unexpected("a known kind of object")),
        }
    }

    fn create_verb(&mut self) -> Option<Definition> {
        let existing = if self.eat("OR REPLACE") { Existing::Replace } else { Existing::Fail };
        if self.sees_any(&["INDEX", "UNIQUE", "FULLTEXT", "SPATIAL INDEX", "VECTOR INDEX"]) {
            return Some(Definition::CreateIndex(existing));
        }
        self.choose(&[
            ("TABLE", Definition::CreateTable(existing)),
            ("SEQUENCE", Definition::CreateSequence(existing)),
            ("DATABASE", Definition::CreateDatabase(existing)),
            ("SCHEMA", Definition::CreateDatabase(existing)),
        ])
    }

    fn alter_verb(&mut self) -> Option<Definition> {
        let mut ignore = false;
        while self.sees_any(&["ONLINE", "IGNORE"]) {
            ignore |= self.sees("IGNORE");
            self.at += 1;
        }
        self.choose(&[
            ("TABLE", Definition::AlterTable { ignore }),
            ("SEQUENCE", Definition::AlterSequence),
            ("DATABASE", Definition::AlterDatabase),
            ("SCHEMA", Definition::AlterDatabase),
        ])
    }

    fn drop_verb(&mut self) -> Option<Definition> {
        self.choose(&[
            ("TABLE", Definition::DropTable),
            ("TABLES", Definition::DropTable),
            ("SEQUENCE", Definition::DropSequence),
            ("INDEX", Definition::DropIndex),
            ("DATABASE", Definition::DropDatabase),
            ("SCHEMA", Definition::DropDatabase),
        ])
    }

    pub(super) fn choose<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(words, _)| self.eat(words)).map(|&(_, choice)| choice)
    }

    /// Reads the rest of the statement that `verb` began.
    pub fn ddl(&mut self, definition: Definition) -> Result<Ddl> {
        let ddl = match definition {
            Definition::CreateDatabase(existing) => {
                let existing = self.if_not_exists(existing);
                Ddl::CreateDatabase { name: self.database_name()?, existing, charset: self.database_options()? }
            }
            Definition::AlterDatabase => self.alter_database()?,
            Definition::DropDatabase => {
                self.eat("IF EXISTS");
                Ddl::DropDatabase(self.database_name()?)
            }
            Definition::CreateTable(existing) => self.create_table(existing)?,
            Definition::CreateSequence(existing) => self.create_sequence(existing)?,
            Definition::CreateIndex(existing) => self.create_index(existing)?,
            Definition::AlterTable { ignore } => self.alter_table(ignore)?,
            Definition::AlterSequence => self.alter_sequence()?,
            Definition::DropIndex => self.drop_index()?,
            Definition::DropSequence => {
                self.eat("IF EXISTS");
                Ddl::DropSequences(self.list(Self::table_name)?)
            }
            Definition::DropTable => {
                self.eat("IF EXISTS");
                let names = self.list(Self::table_name)?;
                self.skip_lock_wait()?;
                self.eat_any(&["RESTRICT", "CASCADE"]);
                Ddl::Drop(names)
            }
            Definition::Rename => {
                self.eat("IF EXISTS");
                Ddl::Rename(self.list(|parser| {
                    let from = parser.table_name()?;
                    parser.skip_lock_wait()?;
                    parser.expect("TO")?;
                    Ok((from, parser.table_name()?))
                })?)
            }
            Definition::Truncate => {
                let name = self.table_name()?;
                self.skip_lock_wait()?;
                self.eat_any(&["DROP STORAGE", "REUSE STORAGE"]);
                Ddl::Truncate(name)
            }
            Definition::Optimize => {
                self.skip_past(&["TABLE", "TABLES"])?;
                let names = self.list(Self::table_name)?;
                self.skip_lock_wait()?;
                Ddl::Rebuild(names)
            }
        };
        if self.at_end() { Ok(ddl) } else { Err(self.unexpected("the end")) }
    }

    /// What remains of a statement that was logged although it failed.
    pub fn failed_ddl(&mut self, definition: Definition) -> Result<Ddl> {
        match definition {
            Definition::CreateTable(Existing::Replace) | Definition::CreateSequence(Existing::Replace) => {
                Ok(Ddl::Drop(vec![self.table_name()?]))
            }
            Definition::DropTable | Definition::DropSequence => self.ddl(definition),
            _ => Err(Error::unreadable("the statement failed part-way on the source, and what it did is not known")),
        }
    }

    pub(super) fn if_not_exists(&mut self, otherwise: Existing) -> Existing {
        if self.eat("IF NOT EXISTS") { Existing::Keep } else { otherwise }
    }

    fn database_name(&mut self) -> Result<String> {
        Ok(self.context.dialect.stored_name(&self.name()?))
    }

    fn alter_database(&mut self) -> Result<Ddl> {
        let is_unnamed = self.sees_any(&["DEFAULT", "CHARACTER", "CHAR", "COLLATE", "READ"])
            || (self.sees_any(&["CHARSET", "COMMENT", "ENCRYPTION"]) && !self.names_database_then_option());
        let name =
            if is_unnamed { self.context.dialect.stored_name(self.context.database) } else { self.database_name()? };
        Ok(Ddl::AlterDatabase { name, charset: self.database_options()? })
    }

    /// A database may be called `comment`.
    fn names_database_then_option(&self) -> bool {
        ["CHARACTER", "CHARSET", "COLLATE", "COMMENT"].iter().any(|word| self.is_word(1, word))
    }

    fn database_options(&mut self) -> Result<Charset> {
        let mut charset = Charset::default();
        while !self.at_end() {
            self.eat("DEFAULT");
            if self.eat_any(&["COMMENT", "ENCRYPTION", "READ ONLY"]) {
                self.skip_value()?;
            } else if !self.charset_option(&mut charset)? {
                return Err(self.unexpected("a database option"));
            }
        }
        Ok(charset)
    }

    fn drop_index(&mut self) -> Result<Ddl> {
        self.eat("IF EXISTS");
        let clauses = Clauses { drops: vec![(Object::Index, self.name()?)], redefines: true, ..Clauses::default() };
        self.expect("ON")?;
        let name = self.table_name()?;
        self.skip_until(Self::at_end)?;
        Ok(Ddl::AlterTable { name, if_exists: false, clauses: Box::new(clauses) })
    }

    fn alter_sequence(&mut self) -> Result<Ddl> {
        self.eat("IF EXISTS");
        let name = self.table_name()?;
        self.skip_until(|parser| parser.at_end() || parser.sees("AS"))?;
        if self.sees("AS") {
            return Err(Error::unreadable(format!("a change of the type of sequence {name} cannot be followed")));
        }
        Ok(Ddl::AlterTable { name, if_exists: true, clauses: Box::default() })
    }
}
