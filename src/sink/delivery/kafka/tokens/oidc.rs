//! Tokens from an OIDC provider, by the grant of client credentials.

use std::ffi::CString;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::{AccessToken, Issuer};
use crate::base::{Error, Kind, Password, Peer, Result, Setback, Waiting, since_epoch};
use crate::sink::delivery::kafka::http;
use crate::sink::delivery::kafka::settings::Settings;

/// For a provider that does not say how long its token lasts.
const ASSUMED_LIFE: Duration = Duration::from_secs(300);
/// RFC 6749 wants the client's id and secret escaped as in a form.
const ESCAPED_IN_LOGIN: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// The OIDC endpoint at `kafka.token_url`, and the login by which it is asked for tokens.
pub(super) struct Provider {
    url: String,
    client_id: String,
    secret: Password,
    scope: Option<String>,
    extensions: Vec<CString>,
    agent: ureq::Agent,
}

impl Provider {
    pub fn new(settings: &Settings) -> Result<Self> {
        let url = settings.token_url.clone().unwrap_or_default();
        http::check_url("kafka.token_url", &url)?;
        let mut extensions = Vec::new();
        for entry in &settings.token_extensions {
            let pair =
                entry.split_once('=').and_then(|(name, value)| CString::new(name).ok().zip(CString::new(value).ok()));
            extensions.extend(<[CString; 2]>::from(pair.ok_or_else(|| {
                Error::config("an entry of kafka.token_extensions is not a name and a value")
                    .remedy("write each as \"logicalCluster=lkc-123\"")
            })?));
        }
        let (client_id, scope) = (settings.username.clone().unwrap_or_default(), settings.token_scope.clone());
        Ok(Self { url, client_id, secret: settings.rotating_password(), scope, extensions, agent: http::agent(None)? })
    }
}

impl Issuer for Provider {
    fn issue(&self) -> Result<AccessToken> {
        let (_waiting, asked_at) = (Waiting::on(Peer::Kafka, format!("a token from {}", self.url)), since_epoch());
        let away = |why: &str| Error::passing(Setback::KafkaAway, format!("{} gives no token: {why}", self.url));
        let refused = |why: &str| {
            Error::new(Kind::Sink, away(why).cause())
                .remedy("check kafka.token_url, kafka.token_scope, kafka.username and kafka.password, and that the system trusts its certificate")
        };
        let failure = |error: ureq::Error| {
            if http::is_untrusted(&error) { refused(&error.to_string()) } else { away(&error.to_string()) }
        };
        let form =
            [("grant_type", "client_credentials")].into_iter().chain(self.scope.as_deref().map(|it| ("scope", it)));
        let (secret, escaped) = (self.secret.text(), |text| utf8_percent_encode(text, ESCAPED_IN_LOGIN).to_string());
        let login = http::basic_login(&escaped(&self.client_id), &escaped(&secret));
        let mut response =
            self.agent.post(&self.url).header("Authorization", &login.0).send_form(form).map_err(failure)?;
        let answer: Value =
            serde_json::from_slice(&response.body_mut().read_to_vec().map_err(failure)?).unwrap_or_default();
        let status = response.status().as_u16();
        let Some(value) = answer["access_token"].as_str().and_then(|token| CString::new(token).ok()) else {
            let why = format!("{status} {:.100}", answer["error"].as_str().unwrap_or_default());
            let is_rotating =
                matches!(status, 400 | 401) && (self.secret.renew(&secret) || self.secret.may_be_rotating());
            return Err(if http::is_passing(status) || is_rotating { away(&why) } else { refused(&why) });
        };
        self.secret.note_login();
        let seconds = answer["expires_in"].as_u64().or_else(|| answer["expires_in"].as_str()?.parse().ok());
        let life = seconds.map_or(ASSUMED_LIFE, |seconds| Duration::from_secs(seconds.min(u32::MAX.into())));
        Ok(AccessToken { value, expires_at: asked_at + life, extensions: self.extensions.clone() })
    }
}
