//! What is published of a table, worked out once for each version of it.

use std::cell::OnceCell;
use std::sync::Arc;

use super::json::{JsonBuffer, fragment};
use super::output::Destination;
use super::selection::{Selection, Treatment};
use super::settings::{Booleans, Format, Settings, checksum};
use crate::base::{Error, Result};
use crate::catalog::{ColumnType, Table, Visibility, plain_name};
use crate::log::{Cause, Log};

/// A column that is published, and whether it is in clear, hashed or masked.
#[derive(Clone)]
pub struct Field {
    pub column: usize,
    /// Its name in a schema.
    pub name: String,
    /// The column's name as it opens a JSON member: `"name":`.
    pub label: Vec<u8>,
    /// Never `Dropped`.
    pub treatment: Treatment,
    /// The length to which a hash is cut: that of the column which the rule names. A message key has all of it.
    pub hash_length: Option<u32>,
    pub is_in_key: bool,
    pub is_boolean: bool,
}

pub fn label(name: &str) -> Vec<u8> {
    fragment(|out| out.string(name).raw(":"))
}

/// A table as consumers see it.
pub struct PublishedTable {
    pub table: Arc<Table>,
    pub fields: Vec<Field>,
    /// The published columns of the primary key.
    pub primary_key: Vec<usize>,
}

impl PublishedTable {
    pub fn primary_key_names(&self) -> Vec<&str> {
        self.primary_key.iter().map(|&column| self.table.columns[column].name.as_str()).collect()
    }
}

/// How one version of a table is published: its fields, its messages' key and its topic.
pub struct OutputPlan {
    pub published: PublishedTable,
    /// The fields of the messages' key. Empty if messages have no key.
    pub key: Vec<Field>,
    pub destination: Destination,
}

/// The parts of the `cascade` field that depend only on the constraint.
pub struct CascadeTemplate {
    pub constraint: String,
    pub parent: Arc<Table>,
    /// A field for each referenced column. `None` where it is not published.
    pub key: Vec<Option<Field>>,
    /// The field's JSON up to the action's name.
    pub opening: Vec<u8>,
    /// The field's JSON from after the depth up to the key.
    pub middle: Vec<u8>,
    /// The field's entry in a Connect schema, once it is needed: without `unavailable`, and with it.
    pub schemas: [OnceCell<Vec<u8>>; 2],
}

/// Works out from the settings what is published of each table and of each cascade.
pub struct OutputPlanner<'a> {
    pub log: &'a Log,
    pub settings: &'a Settings,
    pub selection: &'a Selection,
    pub notices: Destination,
    has_keys: bool,
}

impl<'a> OutputPlanner<'a> {
    pub fn new(log: &'a Log, settings: &'a Settings, selection: &'a Selection, has_keys: bool) -> Self {
        let notices = Destination::new(settings.notice_topic(), None);
        Self { log, settings, selection, notices, has_keys }
    }

    fn treatment(&self, table: &Table, column: usize) -> Treatment {
        let column = table.columns.get(column);
        column.map_or(Treatment::Dropped, |it| {
            self.selection.treatment(&table.name, &it.name).max(Treatment::least_for(it))
        })
    }

    fn field(&self, table: &Table, column: usize, treatment: Treatment) -> Option<Field> {
        let own = table
            .columns
            .get(column)
            .filter(|it| treatment != Treatment::Dropped && it.visibility != Visibility::Hidden)?;
        let is_declared = own.is_boolean && self.settings.debezium.booleans == Booleans::Declared;
        let is_boolean = self.settings.format == Format::Debezium
            && matches!(own.kind, ColumnType::Integer { bytes: 1, .. })
            && (is_declared || self.selection.is_boolean(&table.name, &own.name));
        let yields = self.settings.is_avro() && self.yields_its_name(table, column);
        let name = if yields { format!("{}_{}", own.name, checksum(&own.name)) } else { own.name.clone() };
        let origin = (treatment == Treatment::Hashed).then(|| self.selection.protection(&table.name, &own.name).1);
        let hash_length = origin.flatten().map_or(own.kind.length(), |origin| origin.length);
        Some(Field { column, name, label: label(&own.name), treatment, hash_length, is_in_key: false, is_boolean })
    }

    /// Whether another column has, or has had, this one's name in Avro. Definitions up to format 4 have no marks.
    fn yields_its_name(&self, table: &Table, column: usize) -> bool {
        let (columns, plain) = (&table.columns, plain_name(&table.columns[column].name));
        if columns[column].name == plain && !columns[column].has_namesake {
            return false;
        }
        let alike = Vec::from_iter((0..columns.len()).filter(|&at| plain_name(&columns[at].name) == plain));
        let published = alike.iter().filter(|&&at| at == column || self.treatment(table, at) != Treatment::Dropped);
        let first = published.min_by_key(|&&at| (columns[at].has_namesake, columns[at].name != plain));
        first != Some(&column) || alike.iter().all(|&at| columns[at].has_namesake)
    }

    /// Debezium takes a unique key for want of a primary one, and Maxwell does not.
    fn primary_key(&self, table: &Table) -> Vec<usize> {
        let mut columns = match self.settings.format {
            Format::Debezium => table.clustered_columns(),
            Format::Maxwell => table.primary_key().unwrap_or_default(),
        };
        columns.retain(|&column| table.columns.get(column).is_some_and(|it| it.visibility != Visibility::Hidden));
        columns
    }

    pub fn published(&self, table: &Arc<Table>) -> PublishedTable {
        let field = |column| self.field(table, column, self.treatment(table, column));
        let fields: Vec<_> = (0..table.columns.len()).filter_map(field).collect();
        let mut primary_key = self.primary_key(table);
        primary_key.retain(|&column| fields.iter().any(|field| field.column == column));
        PublishedTable { table: table.clone(), fields, primary_key }
    }

    pub fn plan(&self, table: &Arc<Table>) -> Result<OutputPlan> {
        Ok(self.plan_with(table, self.key(table)?))
    }

    /// The plan with `columns` as the key, for rows that lack a column of the table's own.
    pub fn plan_keyed_by(&self, table: &Arc<Table>, columns: &[usize]) -> OutputPlan {
        self.plan_with(table, self.key_fields(table, columns).unwrap_or_default())
    }

    fn plan_with(&self, table: &Arc<Table>, key: Vec<Field>) -> OutputPlan {
        let topic = self.settings.topic_of(&table.name, table.namesake.as_ref());
        OutputPlan { published: self.published(table), key, destination: Destination::new(topic, Some(&table.name)) }
    }

    fn key_fields(&self, table: &Table, columns: &[usize]) -> Option<Vec<Field>> {
        let field = |&column: &usize| {
            let unfiltered = table.columns.get(column).filter(|_| self.settings.unfiltered_keys);
            let treatment = unfiltered.map_or_else(|| self.treatment(table, column), Treatment::least_for);
            let field = self.field(table, column, treatment).filter(|_| treatment != Treatment::Masked)?;
            Some(Field { hash_length: None, is_in_key: true, ..field })
        };
        columns.iter().map(field).collect()
    }

    /// What is left of a key without one of its columns would merge rows in a compacted topic.
    fn key(&self, table: &Table) -> Result<Vec<Field>> {
        let columns = self.selection.chosen_key(table)?.unwrap_or_else(|| self.primary_key(table));
        let key = self.key_fields(table, &columns);
        if key.is_none() && self.has_keys {
            tracing::warn!(
                "messages of {} have no key, as a column of it is masked or excluded; \
                 to keep one, use output.hash_columns or output.key_columns",
                table.name
            );
        }
        Ok(key.unwrap_or_default())
    }

    pub fn cascade_template(&self, child: &Table, cause: &Cause) -> Result<CascadeTemplate> {
        let parent = self.log.table(cause.parent_version)?;
        let mismatch = || Error::internal(format!("added rows of {} name a constraint that it lacks", child.name));
        let constraint = child.foreign_keys.get(cause.key_index).ok_or_else(mismatch)?;
        let mut key = Vec::new();
        for (name, &own) in constraint.parent_columns.iter().zip(&constraint.columns) {
            let column = parent.column_index(name).ok_or_else(mismatch)?;
            // The parent's key is also the value of the child's column, so the stricter rule holds.
            key.push(self.field(&parent, column, self.treatment(&parent, column).max(self.treatment(child, own))));
        }
        let opening =
            fragment(|out| out.raw(r#","cascade":{"constraint":"#).string(&constraint.name).raw(r#","action":""#));
        let middle = fragment(|out| {
            out.raw(r#","parent":{"db":"#).string(&parent.name.database);
            out.raw(r#","table":"#).string(&parent.name.table).raw(r#","key":"#)
        });
        Ok(CascadeTemplate {
            constraint: constraint.name.clone(),
            parent,
            key,
            opening,
            middle,
            schemas: Default::default(),
        })
    }
}
