//! The foreign keys and declared relations of a server, with what deserves a warning marked.

mod analysis;
mod diagram;
mod tree;

use std::collections::BTreeMap;

use serde::{Serialize, Serializer};

use super::names::{parse_table, printable, table_label};
use super::relation::{Relation, address_of};
use super::schema::{ServerSchema, columns_of};
use crate::base::Result;
use crate::catalog::{Action, IndexKind, Table, TableName};

/// InnoDB fails a statement whose cascade would go further. The statement's own table is level 1.
pub(super) const MAX_LEVELS: usize = 15;

#[derive(Default, Serialize)]
pub struct Graph {
    /// The tables that some key involves, and no others.
    pub(super) tables: Vec<Node>,
    pub(super) keys: Vec<GraphKey>,
}

/// A table in the graph.
#[derive(Clone, Serialize)]
pub(super) struct Node {
    #[serde(flatten)]
    pub name: TableName,
    /// `host:port` of a declared parent on another server.
    pub server: Option<String>,
    /// A key names it, but it does not exist.
    pub missing: bool,
    /// Cascades change it, so a plain binlog reader misses some of its changes.
    pub unlogged_changes: bool,
    pub in_cycle: bool,
    /// The length of the longest chain of cascades that ends here, cycles aside.
    pub level: usize,
}

/// A foreign key or a declared relation in the graph.
#[derive(Clone, Serialize)]
pub(super) struct GraphKey {
    pub name: String,
    /// A place in `tables`, as is `parent`.
    pub child: usize,
    pub columns: Vec<String>,
    pub parent: usize,
    pub parent_columns: Vec<String>,
    /// `None` for a declared relation, as is `on_update`.
    #[serde(serialize_with = "in_snake_case")]
    pub on_delete: Option<Action>,
    #[serde(serialize_with = "in_snake_case")]
    pub on_update: Option<Action>,
    pub non_unique_parent: bool,
    pub in_cycle: bool,
}

/// The report spells a rule otherwise than the data directory does.
fn in_snake_case<S: Serializer>(rule: &Option<Action>, serializer: S) -> Result<S::Ok, S::Error> {
    let name = |rule| match rule {
        Action::Restrict => "restrict",
        Action::Cascade => "cascade",
        Action::SetNull => "set_null",
    };
    rule.map(name).serialize(serializer)
}

/// Gives each table its place on first mention.
struct Builder<'a> {
    schema: &'a ServerSchema,
    graph: Graph,
    places: BTreeMap<(Option<String>, TableName), usize>,
}

impl Builder<'_> {
    fn node(&mut self, server: Option<String>, name: &TableName) -> usize {
        *self.places.entry((server.clone(), name.clone())).or_insert_with(|| {
            let table = self.schema.catalog.table(name).filter(|_| server.is_none());
            self.graph.tables.push(Node {
                name: name.clone(),
                missing: table.is_none() && server.is_none() && !name.is_system(),
                unlogged_changes: table.is_some_and(|table| table.is_child()),
                server,
                in_cycle: false,
                level: 1,
            });
            self.graph.tables.len() - 1
        })
    }

    fn add_keys_of(&mut self, table: &Table) {
        for key in &table.foreign_keys {
            let is_shared = |parent: &Table| {
                columns_of(parent, &key.parent_columns).is_ok_and(|columns| !is_unique(parent, &columns))
            };
            let edge = GraphKey {
                name: key.name.clone(),
                parent: self.node(None, &key.parent),
                parent_columns: key.parent_columns.clone(),
                child: self.node(None, &table.name),
                columns: table.names_of(&key.columns),
                on_delete: Some(key.on_delete),
                on_update: Some(key.on_update),
                non_unique_parent: self.schema.catalog.table(&key.parent).is_some_and(|parent| is_shared(parent)),
                in_cycle: false,
            };
            self.graph.keys.push(edge);
        }
    }

    /// A parent on another server is taken on trust: only `orphans` connects there.
    fn add_relation(&mut self, relation: &Relation) -> Result<()> {
        let (child, _) = relation.child_in(self.schema)?;
        let server = relation.parent_endpoint()?.as_ref().map(address_of);
        let local = server.is_none().then(|| relation.parent_in(self.schema)).transpose()?;
        let edge = GraphKey {
            name: relation.name.clone(),
            parent: self.node(server, &parse_table(&relation.parent)?),
            parent_columns: relation.parent_columns.clone(),
            child: self.node(None, &child.name),
            columns: relation.columns.clone(),
            on_delete: None,
            on_update: None,
            non_unique_parent: local.is_some_and(|(parent, columns)| !is_unique(&parent, &columns)),
            in_cycle: false,
        };
        self.graph.keys.push(edge);
        Ok(())
    }
}

fn is_unique(table: &Table, columns: &[usize]) -> bool {
    let mut unique = table.indexes.iter().filter(|index| matches!(index.kind, IndexKind::Primary | IndexKind::Unique));
    let is_covered = |column| columns.contains(&column) || table.versioning.is_some_and(|period| period.end == column);
    unique.any(|index| index.parts.iter().all(|part| part.column.is_some_and(is_covered)))
}

impl Graph {
    /// With `around`, only that table and those above and below it, up to `depth` keys away.
    pub fn of(
        schema: &ServerSchema,
        relations: &[Relation],
        around: Option<&str>,
        depth: Option<usize>,
    ) -> Result<Self> {
        let mut builder = Builder { schema, graph: Self::default(), places: BTreeMap::new() };
        schema.catalog.tables().for_each(|table| builder.add_keys_of(table));
        relations.iter().try_for_each(|relation| builder.add_relation(relation))?;
        let centre = around.map(|table| schema.table(table)).transpose()?.map(|table| builder.node(None, &table.name));
        let mut graph = builder.graph;
        graph.mark_cycles();
        graph.mark_levels();
        Ok(match centre {
            Some(centre) => graph.around(centre, depth.unwrap_or(usize::MAX)),
            None => graph,
        })
    }

    /// For each table, the keys whose `end` it is.
    fn keys_by(&self, end: fn(&GraphKey) -> usize) -> Vec<Vec<&GraphKey>> {
        let mut lists = vec![Vec::new(); self.tables.len()];
        self.keys.iter().for_each(|key| lists[end(key)].push(key));
        lists
    }
}

impl Node {
    pub fn label(&self) -> String {
        let server = self.server.as_ref().map(|server| format!(" on {}", printable(server)));
        table_label(&self.name) + &server.unwrap_or_default()
    }

    pub fn is_too_deep(&self) -> bool {
        self.level > MAX_LEVELS
    }

    fn warnings(&self) -> Vec<String> {
        let too_deep = self.is_too_deep().then(|| format!("level {}, beyond InnoDB's {MAX_LEVELS}", self.level));
        [self.missing.then(|| "does not exist".to_owned()), too_deep].into_iter().flatten().collect()
    }
}

impl GraphKey {
    pub fn is_declared(&self) -> bool {
        self.on_delete.is_none()
    }

    pub fn cascades(&self) -> bool {
        [self.on_delete, self.on_update].into_iter().flatten().any(|rule| rule != Action::Restrict)
    }

    fn rules(&self) -> Vec<String> {
        let rule = |(event, rule): (&str, Option<Action>)| match rule? {
            Action::Restrict => None,
            Action::Cascade => Some(format!("on {event} cascade")),
            Action::SetNull => Some(format!("on {event} set null")),
        };
        match (self.is_declared(), self.cascades()) {
            (true, _) => vec!["declared".into()],
            (false, false) => vec!["restrict".into()],
            (false, true) => {
                [("delete", self.on_delete), ("update", self.on_update)].into_iter().filter_map(rule).collect()
            }
        }
    }

    fn warnings(&self) -> Vec<String> {
        let marks = [(self.in_cycle, "cycle"), (self.non_unique_parent, "non-unique parent")];
        marks.into_iter().filter(|(applies, _)| *applies).map(|(_, mark)| mark.to_owned()).collect()
    }
}
