//! The schema registry, through Confluent's API.

use std::collections::HashMap;
use std::path::PathBuf;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use ureq::Agent;

use super::http;
use crate::base::{Backoff, Error, FromFiles, Kind, Password, Peer, Result, Setback, Stop, Waiting};
use crate::sql::Secret;

const MOST_IDS: usize = 20_000;

/// The config's `[kafka.registry]` table.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub url: Option<String>,
    pub username: Option<String>,
    /// `config` fills it from `password_file`.
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
}

/// A subject and a schema.
type Registration = (String, String);

/// Registers Avro schemas, and remembers their ids.
pub struct Registry {
    url: String,
    settings: Settings,
    password: Password,
    agent: FromFiles<Agent>,
    /// The ids that are known. They outlast a connection to Kafka, so that a new one needs no registry for their
    /// tables.
    ids: Mutex<HashMap<Registration, u32>>,
    /// What the registry was last away for.
    pending: Mutex<Option<Registration>>,
}

impl Registry {
    /// `None` if none is configured. It connects to nothing.
    pub fn new(settings: &Settings) -> Result<Option<Self>> {
        let Some(url) = &settings.url else { return Ok(None) };
        http::check_url("kafka.registry.url", url)?;
        if settings.username.is_some() != settings.password.is_some() {
            return Err(
                Error::config("kafka.registry.username and password go together").remedy("set both, or neither")
            );
        }
        let password = settings.password.clone().unwrap_or_default();
        let registry = Self {
            url: url.trim_end_matches('/').to_owned(),
            settings: settings.clone(),
            password: Password::new(&password.0, settings.password_file.as_deref()),
            agent: FromFiles::default(),
            ids: Mutex::default(),
            pending: Mutex::default(),
        };
        registry.agent().map(|_| Some(registry))
    }

    fn agent(&self) -> Result<Agent> {
        let file = self.settings.ca_file.as_deref();
        self.agent.get(&[file], || http::agent(file).map_err(|error| error.at("kafka.registry.ca_file")))
    }

    /// Tries once: to wait here would hold a transaction open, and with it the consumers of its topics.
    pub fn register(&self, subject: &str, schema: &str) -> Result<u32> {
        let registration = (subject.to_owned(), schema.to_owned());
        if let Some(&id) = self.ids.lock().get(&registration) {
            return Ok(id);
        }
        let _waiting = Waiting::on(Peer::Registry, format!("the id of the schema of {subject}"));
        let outcome = self.ask_for_id(subject, schema);
        *self.pending.lock() = outcome.as_ref().is_err_and(|it| it.setback().is_some()).then(|| registration.clone());
        let (id, mut ids) = (outcome?, self.ids.lock());
        if ids.len() >= MOST_IDS {
            ids.clear();
        }
        ids.insert(registration, id);
        Ok(id)
    }

    /// Waits until a registry that was away answers. If it then refuses, the next `register` says so for the table.
    pub fn await_return(&self, stop: &Stop) -> Result<()> {
        let Some((subject, schema)) = self.pending.lock().clone() else { return Ok(()) };
        let waiting = Waiting::on(Peer::Registry, format!("the schema registry at {}", self.url));
        let mut backoff = Backoff::default();
        while let Some(error) = self.register(&subject, &schema).err().filter(|error| error.setback().is_some()) {
            waiting.describe(error.cause().to_owned());
            backoff.pause(stop)?;
        }
        Ok(())
    }

    fn ask_for_id(&self, subject: &str, schema: &str) -> Result<u32> {
        let body = json!({"schema": schema});
        let (mut status, mut answer) = self.call(&format!("{subject}/versions"), Some(&body))?;
        // A login that may only read can still use a schema that somebody else has registered.
        if status == 403
            && let found = self.call(subject, Some(&body))?
            && (found.0 == 200 || http::is_passing(found.0))
        {
            (status, answer) = found;
        }
        let said = answer["message"].as_str().unwrap_or_default();
        let refusal =
            |what: String| Error::new(Kind::Sink, format!("the schema registry {what}: {status} {said:.600}"));
        match (status, answer["id"].as_u64().and_then(|id| u32::try_from(id).ok())) {
            (200..300, Some(id)) => Ok(id),
            _ if http::is_passing(status) || (status == 401 && self.password.may_be_rotating()) => {
                Err(away(&self.url, &format!("{status} {said:.200}")))
            }
            (401 | 403, _) => Err(refusal(format!("denies access to the subject {subject}"))
                .remedy("check kafka.registry.username and password, and let that login write the subject")),
            (409 | 422, _) => {
                let changes = self.changes(subject, schema).map(|it| format!(", which {it}")).unwrap_or_default();
                Err(refusal(format!("refuses the new schema of the subject {subject}{changes}")).remedy(
                    "lower that subject's compatibility level, or leave the column or table out; then start fkrelay again",
                ))
            }
            _ => Err(refusal(format!("at {} gives no id for the subject {subject}", self.url))
                .remedy("check kafka.registry.url; Apicurio has Confluent's API under /apis/ccompat/")),
        }
    }

    /// How `schema` differs from the subject's latest, in columns.
    fn changes(&self, subject: &str, schema: &str) -> Option<String> {
        let (_, latest) = self.call(&format!("{subject}/versions/latest"), None).ok()?;
        let (old, new) = (columns(latest["schema"].as_str()?)?, columns(schema)?);
        let named = |fields: &[Value], field: &Value| fields.iter().find(|it| it["name"] == field["name"]).cloned();
        let dropped = old.iter().filter(|it| named(&new, it).is_none()).map(|it| format!("drops {}", it["name"]));
        let others = new.iter().filter_map(|field| match named(&old, field) {
            None if field.get("default").is_none() => Some(format!("adds {} without a default", field["name"])),
            None => Some(format!("adds {}", field["name"])),
            Some(was) => (was["type"] != field["type"]).then(|| format!("changes the type of {}", field["name"])),
        });
        Some(Vec::from_iter(others.chain(dropped)).join(" and ")).filter(|changes| !changes.is_empty())
    }

    /// A POST if there is a body. `path` needs no escapes, since a subject is named for a topic.
    fn call(&self, path: &str, body: Option<&Value>) -> Result<(u16, Value)> {
        let password = self.password.text();
        match self.call_with(&password, path, body)? {
            (401, _) if self.password.renew(&password) => self.call_with(&self.password.text(), path, body),
            answer => Ok(answer),
        }
    }

    fn call_with(&self, password: &str, path: &str, body: Option<&Value>) -> Result<(u16, Value)> {
        let mut request = ureq::http::Request::builder()
            .method(if body.is_some() { "POST" } else { "GET" })
            .uri(format!("{}/subjects/{path}", self.url))
            .header("Content-Type", "application/vnd.schemaregistry.v1+json");
        if let Some(username) = &self.settings.username {
            request = request.header("Authorization", http::basic_login(username, password).0);
        }
        let request = request.body(body.map(Value::to_string).unwrap_or_default());
        let request = request.map_err(|error| Error::config(format!("kafka.registry.url cannot be used: {error}")))?;
        let failure = |error: ureq::Error| match error.to_string() {
            cause
                if http::is_untrusted(&error)
                    && !(self.settings.ca_file.is_some() && self.password.has_logged_in()) =>
            {
                Error::new(Kind::Sink, format!("the schema registry at {} is not trusted: {cause}", self.url))
                    .remedy("check kafka.registry.ca_file, and the host name in kafka.registry.url")
            }
            cause => away(&self.url, &cause),
        };
        let mut response = self.agent()?.run(request).map_err(failure)?;
        if response.status().is_success() {
            self.password.note_login();
        }
        let answer = response.body_mut().read_to_vec().map_err(failure)?;
        Ok((response.status().as_u16(), serde_json::from_slice(&answer).unwrap_or_default()))
    }
}

fn away(url: &str, cause: &str) -> Error {
    Error::passing(Setback::RegistryAway, format!("the schema registry at {url} does not answer: {cause}"))
}

/// The fields of the row in a key's, an envelope's or a flattened record's schema.
fn columns(schema: &str) -> Option<Vec<Value>> {
    let schema: Value = serde_json::from_str(schema).ok()?;
    let row = if schema["name"] == "Envelope" { &schema["fields"][0]["type"][1] } else { &schema };
    row["fields"].as_array().cloned()
}
