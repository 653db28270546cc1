//! `FKRELAY_*` variables: `source.tls.ca_file` is `FKRELAY_SOURCE_TLS_CA_FILE`.

use std::ffi::OsString;

use config::{Map, Value};

use super::layer::{nearest, set, value_from_text};
use super::shape::Shape;
use crate::base::{Error, Result};

const PREFIX: &str = "FKRELAY_";
/// Names the config file, as `--config` does.
pub const CONFIG_VARIABLE: &str = "FKRELAY_CONFIG";

pub fn apply(
    variables: impl IntoIterator<Item = (OsString, OsString)>,
    root: &Shape,
    values: &mut Map<String, Value>,
) -> Result<()> {
    let keys = root.keys();
    let names: Vec<String> =
        keys.iter().map(|(key, _)| format!("{PREFIX}{}", key.to_uppercase().replace('.', "_"))).collect();
    for (variable, text) in variables {
        let variable = variable.to_string_lossy();
        if !variable.starts_with(PREFIX) || variable == CONFIG_VARIABLE {
            continue;
        }
        let text = text.to_str().ok_or_else(|| Error::config(format!("{variable} is not valid UTF-8")))?;
        let found = keys.iter().zip(&names).find_map(|((key, shape), name)| match (shape, after(&variable, name)?) {
            (Shape::Map(item), entry) if !entry.is_empty() => Some((key, &**item, Some(entry_name(entry)))),
            (_, "") => Some((key, *shape, None)),
            _ => None,
        });
        match found {
            // Compose files and unit files write an unset variable as an empty one.
            Some(_) if text.is_empty() => {}
            Some((key, shape, entry)) => {
                let path = Vec::from_iter(key.split('.').chain(entry.as_deref()));
                set(values, &path, value_from_text(shape, key, text, &variable)?);
            }
            None if is_service_link(&variable, text) => {}
            None => {
                let longer = names.iter().map(String::as_str).find(|name| after(name, &variable).is_some());
                let suggestion = longer.or_else(|| nearest(&variable, names.iter().map(String::as_str)));
                return Err(Error::config(format!("unknown variable {variable}"))
                    .remedy(format!("did you mean {}?", suggestion.unwrap_or_default())));
            }
        }
    }
    Ok(())
}

/// What follows the words of `name` in `variable`. Doubled underscores count as one.
fn after<'a>(variable: &'a str, name: &str) -> Option<&'a str> {
    name.split('_').try_fold(variable, |rest, word| {
        let rest = rest.strip_prefix(word)?;
        (rest.is_empty() || rest.starts_with('_')).then(|| rest.trim_start_matches('_'))
    })
}

/// A shell cannot name a variable `sasl.password`, so `SASL_PASSWORD` stands for it.
fn entry_name(written: &str) -> String {
    if written.contains(|c: char| c == '.' || c.is_lowercase()) {
        written.to_owned()
    } else {
        written.to_lowercase().replace('_', ".")
    }
}

/// Kubernetes sets these in every pod near a Service whose name begins with `fkrelay`.
fn is_service_link(variable: &str, text: &str) -> bool {
    variable.ends_with("_SERVICE_HOST")
        || variable.contains("_SERVICE_PORT")
        || (variable.contains("_PORT_") && variable.contains("_TCP"))
        || (variable.ends_with("_PORT") && text.starts_with("tcp://"))
}
