//! Tokens for logins by OAUTHBEARER, and when they are renewed.
//!
//! They are handed to each of librdkafka's clients. Its own callback would need every client to be polled.

#[cfg(feature = "msk-iam")]
mod msk_iam;
mod oidc;

use std::ffi::{CStr, CString};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::bindings::rd_kafka_oauthbearer_set_token;
use rdkafka::client::Client;
use rdkafka::types::RDKafkaRespErr;

use super::failure::Reports;
use super::settings::{SaslMechanism, Settings};
use crate::base::{Error, Kind, Result, since_epoch};

const LEAST_PAUSE: Duration = Duration::from_secs(1);

/// Where tokens come from.
trait Issuer: Send + Sync {
    /// Its wait has a time-out, and shows in the metrics.
    fn issue(&self) -> Result<AccessToken>;
}

/// A bearer token that the brokers take as a login until it expires.
pub(super) struct AccessToken {
    value: CString,
    /// When the token expires, counted from 1970.
    expires_at: Duration,
    /// The names and values, in turn, that a login sends with it.
    extensions: Vec<CString>,
}

/// The token in use, and the time from 1970 at which the next is asked for.
struct HeldToken {
    token: Arc<AccessToken>,
    renew_at: Duration,
}

/// The tokens of all of one sink's clients.
pub(super) struct Tokens {
    issuer: Box<dyn Issuer>,
    held: Mutex<Option<HeldToken>>,
}

impl Tokens {
    /// `None` for a login that takes no tokens. It connects to nothing.
    pub fn new(brokers: &str, settings: &Settings) -> Result<Option<Self>> {
        let issuer = match settings.sasl {
            Some(SaslMechanism::OauthBearer) => Box::new(oidc::Provider::new(settings)?),
            Some(SaslMechanism::MskIam) => msk_signer(brokers, settings)?,
            _ => return Ok(None),
        };
        Ok(Some(Self { issuer, held: Mutex::default() }))
    }

    /// Hands a fresh token to the `clients`, unless that is the one which they have.
    pub fn renew(&self, theirs: &mut Option<Arc<AccessToken>>, clients: &[&Client<Reports>]) -> Result<()> {
        let fresh = self.fresh()?;
        if theirs.as_ref().is_none_or(|token| !Arc::ptr_eq(token, &fresh)) {
            clients.iter().try_for_each(|client| fresh.hand_to(client))?;
            *theirs = Some(fresh);
        }
        Ok(())
    }

    /// A token with half of its life left or, while the issuer is away, one that has not expired.
    fn fresh(&self) -> Result<Arc<AccessToken>> {
        let mut held = self.held.lock();
        if let Some(held) = held.as_ref().filter(|held| since_epoch() < held.renew_at) {
            return Ok(Arc::clone(&held.token));
        }
        let token = match (self.issuer.issue(), held.as_ref()) {
            (Ok(token), _) => Arc::new(token),
            (Err(error), Some(held)) if error.setback().is_some() && !held.token.has_expired() => {
                tracing::warn!("keeping the token for Kafka until it expires: {}", error.cause());
                Arc::clone(&held.token)
            }
            (Err(error), _) => return Err(error),
        };
        let now = since_epoch();
        let pause = (token.expires_at.saturating_sub(now) / 2).max(LEAST_PAUSE);
        *held = Some(HeldToken { token: Arc::clone(&token), renew_at: (now + pause).min(token.expires_at) });
        Ok(token)
    }
}

#[cfg(feature = "msk-iam")]
fn msk_signer(brokers: &str, settings: &Settings) -> Result<Box<dyn Issuer>> {
    Ok(Box::new(msk_iam::Signer::new(brokers, settings.aws_region.as_deref())?))
}

#[cfg(not(feature = "msk-iam"))]
fn msk_signer(_: &str, _: &Settings) -> Result<Box<dyn Issuer>> {
    Err(Error::config("kafka.sasl is \"msk-iam\", and this fkrelay was built without it")
        .remedy("install it again, with --features msk-iam"))
}

impl AccessToken {
    pub fn has_expired(&self) -> bool {
        since_epoch() >= self.expires_at
    }

    /// The client uses it for each login from now on.
    pub fn hand_to(&self, client: &Client<Reports>) -> Result<()> {
        let (mut why, expiry) = ([0_u8; 256], self.expires_at.as_millis() as i64);
        let mut extensions = Vec::from_iter(self.extensions.iter().map(|text| text.as_ptr()));
        // SAFETY: the client is alive, all strings are copied, and the last byte of `why` stays zero.
        let outcome = unsafe {
            let (client, token, name) = (client.native_ptr(), self.value.as_ptr(), c"fkrelay".as_ptr());
            rd_kafka_oauthbearer_set_token(
                client,
                token,
                expiry,
                name,
                extensions.as_mut_ptr(),
                extensions.len(),
                why.as_mut_ptr().cast(),
                why.len() - 1,
            )
        };
        if outcome == RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR {
            return Ok(());
        }
        let why = CStr::from_bytes_until_nul(&why).unwrap_or_default().to_string_lossy();
        Err(Error::new(Kind::Sink, format!("the token cannot be used: {why}"))
            .remedy("check the token's issuer, and this machine's clock"))
    }
}

#[cfg(all(test, not(feature = "msk-iam")))]
mod tests {
    use super::*;

    #[test]
    fn a_build_without_msk_iam_names_the_feature() {
        let settings = Settings { sasl: Some(SaslMechanism::MskIam), ..Settings::default() };
        assert!(Tokens::new("127.0.0.1:1", &settings).err().unwrap().to_string().contains("--features msk-iam"));
    }
}
