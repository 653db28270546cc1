//! Keys that the config declares and the schema does not.

use std::path::PathBuf;

use serde::Deserialize;

use crate::sql::{Secret, TlsSettings};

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

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ParentServer {
    pub url: Secret,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    #[serde(default)]
    pub tls: TlsSettings,
}
