//! An application that migrates its schema while it is in use.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::schema::{Column, Place, Schema, Table};
use super::script::Script;
use super::tools::Tool;
use crate::harness::Brand;
use crate::values::draw::pick;

/// Why a seed's migrations end early.
pub enum Halt {
    /// The server refused a statement that the rest of its migration needs.
    Refused(String),
    /// fkrelay stopped.
    Failed(String),
}

pub type Step<T = ()> = Result<T, Halt>;
/// Returns false if no table suits it, or if the server refused it before it changed anything.
type Migration = fn(&mut App) -> Step<bool>;

/// Each with its weight.
const MIGRATIONS: &[(&str, usize, Migration)] = &[
    ("add_column", 6, App::add_column),
    ("require_column", 2, App::require_column),
    ("drop_column", 2, App::drop_column),
    ("rename_column", 2, App::rename_column),
    ("move_column", 1, App::move_column),
    ("retype_column", 5, App::retype_column),
    ("add_generated_column", 2, App::add_generated_column),
    ("add_reference", 4, App::add_reference),
    ("remove_reference", 2, App::remove_reference),
    ("change_rule", 2, App::change_rule),
    ("widen_key", 2, App::widen_key),
    ("convert_character_set", 1, App::convert_character_set),
    ("change_primary_key", 2, App::change_primary_key),
    ("toggle_auto_increment", 1, App::toggle_auto_increment),
    ("change_index", 1, App::change_index),
    ("create_table", 2, App::create_table),
    ("rename_table", 2, App::rename_table),
    ("drop_table", 1, App::drop_table),
    ("truncate", 1, App::truncate),
    ("copy_and_swap", 2, App::copy_and_swap),
    // Only these two add a column that may be unavailable.
    ("add_serial_number", 2, App::add_serial_number),
    ("add_uuid", 1, App::add_uuid),
];

pub struct App {
    pub rng: Rng,
    pub brand: Brand,
    pub tool: Tool,
    pub schema: Schema,
    pub script: Script,
    /// Writes come between the statements of the migration in hand.
    pub is_busy: bool,
}

impl App {
    pub fn new(mut rng: Rng, brand: Brand, script: Script) -> Self {
        let tool = pick(&mut rng, &Tool::ALL);
        Self { rng, brand, tool, schema: Schema::default(), script, is_busy: false }
    }

    /// Makes and fills the tables that fkrelay's snapshot finds.
    pub fn create(&mut self) -> Step {
        let zone = pick(&mut self.rng, &["+00:00", "+00:00", "+05:30"]);
        self.run(&format!("SET time_zone = '{zone}'"))?;
        for _ in 0..self.rng.u8(3..=4) {
            self.create_table()?;
        }
        self.schema.is_lean = self.rng.u8(..5) == 0;
        for table in &mut self.schema.tables {
            table.is_whole = table.has_cascading_key();
            self.schema.listed.extend((self.schema.is_lean && self.rng.u8(..3) == 0).then(|| table.name.clone()));
        }
        Ok(())
    }

    /// Runs a few migrations, and counts them in `kinds`.
    pub fn migrate(&mut self, kinds: &mut BTreeMap<&'static str, usize>) -> Step {
        let weighted: Vec<_> = MIGRATIONS.iter().flat_map(|it| std::iter::repeat_n(it, it.1)).collect();
        let wanted = self.rng.usize(4..=8);
        while kinds.values().sum::<usize>() < wanted {
            let (kind, _, migration) = pick(&mut self.rng, &weighted);
            self.is_busy = self.rng.bool();
            if migration(self)? {
                *kinds.entry(kind).or_default() += 1;
                // Otherwise the next migration follows at once.
                if self.rng.u8(..4) > 0 {
                    self.write(8)?;
                }
            }
        }
        self.write(8)
    }

    pub fn write(&mut self, transactions: usize) -> Step {
        for _ in 0..transactions {
            for statement in self.schema.transaction(&mut self.rng) {
                // Many break a constraint.
                let _ = self.script.run(&statement);
            }
        }
        self.script.disturb().map_err(Halt::Failed)
    }

    /// The time between two statements of a migration, when `schema` is true to the server.
    pub fn pause(&mut self) -> Step {
        self.write(if self.is_busy { 3 } else { 0 })
    }

    /// A statement that changes no rows, or logs those that it does.
    pub fn run(&mut self, statement: &str) -> Step {
        self.script.run(&self.tool.spell(statement)).map_err(Halt::Refused)
    }

    /// DDL that changes columns or tables, or empties one.
    pub fn reshape(&mut self, statement: &str) -> Step {
        self.script.reshape(&self.tool.spell(statement), &[]).map_err(Halt::Refused)
    }

    pub fn alter(&mut self, table: usize, clauses: &str) -> Step {
        self.reshape(&format!("ALTER TABLE `{}` {clauses}", self.schema.tables[table].name))
    }

    /// DDL that leaves the rows alone. If the application is busy, rows of the table `id` are deleted meanwhile.
    pub fn race(&mut self, statement: &str, id: usize) -> Step {
        if !self.is_busy {
            return self.run(statement);
        }
        let table = self.schema.tables.iter().find(|table| table.id == id).unwrap();
        let writes = self.schema.churn(&mut self.rng, table);
        self.script.race(&self.tool.spell(statement), &writes).map_err(Halt::Refused)
    }

    pub fn unchecked(&mut self, step: impl FnOnce(&mut Self) -> Step) -> Step {
        self.run("SET FOREIGN_KEY_CHECKS = 0")?;
        let outcome = step(self);
        self.run("SET FOREIGN_KEY_CHECKS = 1").and(outcome)
    }

    pub fn choose_column(&mut self, is_wanted: impl Fn(&Table, &Column) -> bool) -> Option<Place> {
        self.rng.choice(self.schema.places(is_wanted))
    }

    pub fn choose_table(&mut self, is_wanted: impl Fn(&Schema, &Table) -> bool) -> Option<usize> {
        let tables = &self.schema.tables;
        self.rng.choice((0..tables.len()).filter(|&at| is_wanted(&self.schema, &tables[at])).collect::<Vec<_>>())
    }

    pub fn any_table(&mut self) -> usize {
        self.rng.usize(..self.schema.tables.len())
    }
}
