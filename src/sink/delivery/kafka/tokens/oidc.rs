//! Tokens from an OIDC provider, by the grant of client credentials.

use std::ffi::CString;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::{Issuer, Token};
use crate::clock::since_epoch;
use crate::error::{Error, Kind, Result, Setback};
use crate::sink::delivery::kafka::http;
use crate::sink::delivery::kafka::settings::Settings;
use crate::sql::Secret;
use crate::waits::{Peer, Waiting};

/// For a provider that does not say how long its token lasts.
const ASSUMED_LIFE: Duration = Duration::from_secs(300);
/// RFC 6749 wants the client's id and secret escaped as in a form.
const ESCAPED_IN_LOGIN: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// The OIDC endpoint at `kafka.token_url`, and the login by which it is asked for tokens.
pub(super) struct Provider {
    url: String,
    login: Secret,
    scope: Option<String>,
    agent: ureq::Agent,
}

impl Provider {
    pub fn new(settings: &Settings) -> Result<Self> {
        let url = settings.token_url.clone().unwrap_or_default();
        http::check_url("kafka.token_url", &url)?;
        let escaped = |text: Option<&str>| utf8_percent_encode(text.unwrap_or_default(), ESCAPED_IN_LOGIN).to_string();
        let password = settings.password.as_ref().map(|password| password.0.as_str());
        let login = http::basic_login(&escaped(settings.username.as_deref()), &escaped(password));
        Ok(Self { url, login, scope: settings.token_scope.clone(), agent: http::agent(None)? })
    }
}

impl Issuer for Provider {
    fn issue(&self) -> Result<Token> {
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
        let mut response =
            self.agent.post(&self.url).header("Authorization", &self.login.0).send_form(form).map_err(failure)?;
        let answer: Value =
            serde_json::from_slice(&response.body_mut().read_to_vec().map_err(failure)?).unwrap_or_default();
        let status = response.status().as_u16();
        let Some(value) = answer["access_token"].as_str().and_then(|token| CString::new(token).ok()) else {
            let why = format!("{status} {:.100}", answer["error"].as_str().unwrap_or_default());
            return Err(if http::is_passing(status) { away(&why) } else { refused(&why) });
        };
        let seconds = answer["expires_in"].as_u64().or_else(|| answer["expires_in"].as_str()?.parse().ok());
        let life = seconds.map_or(ASSUMED_LIFE, |seconds| Duration::from_secs(seconds.min(u32::MAX.into())));
        Ok(Token { value, expires_at: asked_at + life })
    }
}
