//! The settings of every module: from a file, then `FKRELAY_*` variables, then flags.
//!
//! Each layer is checked against the shape of [`Config`] before the `config` crate reads the values,
//! so that an error names the line, variable or flag at fault and never quotes a password.

mod file;
mod layer;
mod shape;
mod variables;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use smart_default::SmartDefault;

use self::layer::{set, value_from_text};
pub use self::shape::Shape;
pub use self::variables::CONFIG_VARIABLE;
use crate::base::{Error, Result, Size, read_password};
use crate::sql::Secret;
use crate::{backup, inspect, log, ops, serve, shadow, sink, source, sync};

const LEAST_MEMORY: Size = Size::mib(64);

#[derive(Clone, Debug, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub data_dir: Option<PathBuf>,
    /// The budget for resident memory.
    #[default(Size::mib(256))]
    pub memory: Size,
    pub source: source::Settings,
    pub shadow: shadow::Settings,
    pub(crate) snapshot: sync::SnapshotSettings,
    pub(crate) verify: sync::VerifySettings,
    pub log: log::Settings,
    pub output: sink::Settings,
    pub kafka: sink::KafkaSettings,
    pub(crate) backup: backup::Settings,
    pub serve: serve::Settings,
    pub ops: ops::Settings,
    pub relations: Vec<inspect::Relation>,
}

/// A command-line flag that stands for a key.
pub struct Flag {
    pub name: &'static str,
    pub key: &'static str,
    pub value: String,
}

impl Config {
    pub fn load(
        file: Option<&Path>,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
        flags: &[Flag],
    ) -> Result<Self> {
        let shape = Shape::of::<Self>();
        let mut values = file.map(|path| file::read(path, &shape)).transpose()?.unwrap_or_default();
        let (keys, mut from_flags) = (shape.keys(), Vec::new());
        for Flag { name, key, value } in flags {
            let unknown = || Error::internal(format!("{name} stands for `{key}`, which is not a key"));
            let (_, shape) = keys.iter().find(|(known, _)| known == key).ok_or_else(unknown)?;
            from_flags.push((Vec::from_iter(key.split('.')), value_from_text(shape, key, value, name)?));
        }
        variables::apply(variables, &shape, &mut values)?;
        from_flags.into_iter().for_each(|(path, value)| set(&mut values, &path, value));
        let values = ::config::Value::from(values);
        let mut config: Self = values.clone().try_deserialize().map_err(|error| explain(error, values))?;
        if config.memory.0 < LEAST_MEMORY.0 {
            return Err(Error::config(format!("`memory` is {} bytes, which is too little", config.memory.0))
                .remedy("give at least \"64MiB\""));
        }
        config.source.needs_all_databases = config.serve.listen.is_some();
        config.source.may_share_server_id = config.kafka.has_cursor_topic();
        config.backup.check()?;
        config.snapshot.check()?;
        config.verify.schedule()?;
        fill_password(&mut config.source.password, config.source.password_file.as_deref(), "source")?;
        fill_password(&mut config.kafka.password, config.kafka.password_file.as_deref(), "kafka")?;
        let registry = &mut config.kafka.registry;
        fill_password(&mut registry.password, registry.password_file.as_deref(), "kafka.registry")?;
        for server in config.relations.iter_mut().filter_map(|relation| relation.parent_server.as_mut()) {
            fill_password(&mut server.password, server.password_file.as_deref(), "relations.parent_server")?;
        }
        Ok(config)
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        usize::try_from(self.memory.0).unwrap_or(usize::MAX)
    }

    pub fn data_dir(&self) -> Result<&Path> {
        self.data_dir
            .as_deref()
            .filter(|path| !path.as_os_str().is_empty())
            .ok_or_else(|| Error::config("no data directory is given").remedy("pass --data-dir DIR, or set data_dir"))
    }
}

fn explain(error: ::config::ConfigError, values: ::config::Value) -> Error {
    match &error {
        // The crate leaves out the dot after an index.
        ::config::ConfigError::NotFound(key) => Error::config(format!("`{}` is missing", key.replace(']', "]."))),
        // The crate does not say whether the value is from the file, a variable or a flag.
        ::config::ConfigError::At { key: Some(key), origin: None, .. } => {
            let value = key.split('.').try_fold(values, |value, name| value.into_table().ok()?.remove(name));
            value.as_ref().and_then(|it| it.origin()).into_iter().fold(Error::config(error.to_string()), Error::at)
        }
        other => Error::config(other.to_string()),
    }
}

fn fill_password(password: &mut Option<Secret>, file: Option<&Path>, section: &str) -> Result<()> {
    let Some(file) = file else { return Ok(()) };
    if password.is_some() {
        return Err(Error::config(format!("both `{section}.password` and `{section}.password_file` are set"))
            .remedy("keep one of them"));
    }
    *password = Some(Secret(read_password(file).map_err(|error| error.at(format!("`{section}.password_file`")))?));
    Ok(())
}
