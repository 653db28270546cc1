//! Tokens for logins by OAUTHBEARER, from an OIDC provider by the grant of client credentials.
//!
//! They are handed to each of librdkafka's clients. Its own callback would need every client to be polled.

use std::ffi::{CStr, CString};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rdkafka::ClientContext;
use rdkafka::bindings::rd_kafka_oauthbearer_set_token;
use rdkafka::types::RDKafkaRespErr;
use serde_json::Value;

use super::http;
use super::settings::{SaslMechanism, Settings};
use crate::clock::since_epoch;
use crate::error::{Error, Kind, Result, Setback};
use crate::sql::Secret;
use crate::waits::{Peer, Waiting};

/// For a provider that does not say how long its token lasts.
const ASSUMED_LIFE: Duration = Duration::from_secs(300);
/// RFC 6749 wants the client's id and secret escaped as in a form.
const ESCAPED_IN_LOGIN: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Its times are counted from 1970.
pub(super) struct Token {
    value: CString,
    expires_at: Duration,
    renew_at: Duration,
}

pub(super) struct Tokens {
    url: String,
    login: Secret,
    scope: Option<String>,
    agent: ureq::Agent,
    current: Mutex<Option<Arc<Token>>>,
}

impl Tokens {
    /// `None` for other logins. It connects to nothing.
    pub fn new(settings: &Settings) -> Result<Option<Self>> {
        let (Some(SaslMechanism::OauthBearer), Some(url), Some(name), Some(Secret(password))) =
            (settings.sasl, &settings.token_url, &settings.username, &settings.password)
        else {
            return Ok(None);
        };
        http::check_url("kafka.token_url", url)?;
        let escaped = |text: &str| utf8_percent_encode(text, ESCAPED_IN_LOGIN).to_string();
        let login = http::basic_login(&escaped(name), &escaped(password));
        Ok(Some(Self {
            url: url.clone(),
            login,
            scope: settings.token_scope.clone(),
            agent: http::agent(None)?,
            current: Mutex::default(),
        }))
    }

    /// A token that has at least half of its life left.
    pub fn fresh(&self) -> Result<Arc<Token>> {
        let mut current = self.current.lock();
        match current.as_ref().filter(|token| since_epoch() < token.renew_at) {
            Some(token) => Ok(Arc::clone(token)),
            None => Ok(Arc::clone(current.insert(Arc::new(self.fetch()?)))),
        }
    }

    fn fetch(&self) -> Result<Token> {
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
        Ok(Token { value, expires_at: asked_at + life, renew_at: asked_at + life / 2 })
    }
}

impl Token {
    pub fn has_expired(&self) -> bool {
        since_epoch() >= self.expires_at
    }

    /// The client uses it for each login from now on.
    pub fn hand_to<C: ClientContext>(&self, client: &rdkafka::client::Client<C>) -> Result<()> {
        let (mut why, expiry) = ([0_u8; 256], self.expires_at.as_millis() as i64);
        // SAFETY: the client is alive, both strings are copied, and the last byte of `why` stays zero.
        let outcome = unsafe {
            let (client, token, name) = (client.native_ptr(), self.value.as_ptr(), c"fkrelay".as_ptr());
            rd_kafka_oauthbearer_set_token(
                client,
                token,
                expiry,
                name,
                std::ptr::null_mut(),
                0,
                why.as_mut_ptr().cast(),
                why.len() - 1,
            )
        };
        if outcome == RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR {
            return Ok(());
        }
        let why = CStr::from_bytes_until_nul(&why).unwrap_or_default().to_string_lossy();
        Err(Error::new(Kind::Sink, format!("the token cannot be used: {why}"))
            .remedy("check kafka.token_url, and this machine's clock"))
    }
}
