//! Keys that the config declares and the schema does not.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;

use super::names::label;
use super::schema::{ServerSchema, columns_of};
use crate::base::{Error, Result};
use crate::catalog::Table;
use crate::source;
use crate::sql::{Endpoint, Secret, TlsSettings};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Relation {
    pub name: String,
    /// `db.table`, on the source.
    pub child: String,
    pub columns: Vec<String>,
    pub parent: String,
    pub parent_columns: Vec<String>,
    /// Where the parent is, if not on the source.
    pub parent_server: Option<ParentServer>,
}

/// How to reach a relation's parent table when it is not on the source.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ParentServer {
    pub url: Secret,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    #[serde(default)]
    pub tls: TlsSettings,
}

impl Relation {
    /// The child table and the places of the relation's columns in it.
    pub(super) fn child_in(&self, source: &ServerSchema) -> Result<(Arc<Table>, Vec<usize>)> {
        if self.columns.is_empty() || self.columns.len() != self.parent_columns.len() {
            return Err(Error::config("`columns` and `parent_columns` must name as many columns, and at least one")
                .at(self.place()));
        }
        self.find(source, &self.child, &self.columns)
    }

    pub(super) fn parent_in(&self, server: &ServerSchema) -> Result<(Arc<Table>, Vec<usize>)> {
        self.find(server, &self.parent, &self.parent_columns)
    }

    fn find(&self, schema: &ServerSchema, table: &str, columns: &[String]) -> Result<(Arc<Table>, Vec<usize>)> {
        let found = schema.table(table).and_then(|table| Ok((columns_of(&table, columns)?, table)));
        found.map(|(columns, table)| (table, columns)).map_err(|error| error.at(self.place()))
    }

    /// `None` if the parent is on the source.
    pub(super) fn parent_endpoint(&self) -> Result<Option<Endpoint>> {
        let Some(ParentServer { url, password, tls, .. }) = self.parent_server.clone() else { return Ok(None) };
        let settings = source::Settings { url: Some(url), password, tls, ..Default::default() };
        settings.endpoint().map(Some).map_err(|error| error.at(self.place()))
    }

    pub(super) fn place(&self) -> String {
        format!("relation {}", label(&self.name))
    }
}

pub(super) fn address_of(endpoint: &Endpoint) -> String {
    format!("{}:{}", endpoint.host, endpoint.port)
}
