//! Tokens for Amazon MSK: requests signed with the credentials that AWS's SDK finds.

use std::ffi::CString;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use aws_config::Region;
use aws_config::default_provider::credentials::DefaultCredentialsChain;
use aws_credential_types::Credentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use aws_msk_iam_sasl_signer::generate_auth_token_from_credentials_provider;

use super::{AccessToken, Issuer};
use crate::base::{Error, Kind, Peer, Result, Setback, Waiting, since_epoch};
use crate::sink::delivery::kafka::http;

/// Issues tokens for the MSK clusters of one region.
pub(super) struct Signer {
    region: Region,
    has_found_credentials: AtomicBool,
}

impl Signer {
    pub fn new(brokers: &str, region: Option<&str>) -> Result<Self> {
        let is_plain =
            |name: &&str| !name.is_empty() && name.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        let Some(region) = region.or_else(|| region_of(brokers)).filter(is_plain) else {
            return Err(Error::config("kafka.sasl = \"msk-iam\" needs the cluster's region")
                .remedy("set kafka.aws_region to a name such as \"eu-west-1\""));
        };
        Ok(Self { region: Region::new(region.to_owned()), has_found_credentials: AtomicBool::new(false) })
    }

    async fn credentials(&self) -> Result<Credentials> {
        let search = async {
            DefaultCredentialsChain::builder().region(self.region.clone()).build().await.provide_credentials().await
        };
        let found = tokio::time::timeout(http::TIMEOUT, search).await;
        let error = match found.unwrap_or_else(|_| Err(CredentialsError::provider_timed_out(http::TIMEOUT))) {
            Ok(credentials) => {
                self.has_found_credentials.store(true, Ordering::Relaxed);
                return Ok(credentials);
            }
            Err(error) => error,
        };
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let cause = format!("AWS gives no credentials: {}", Vec::from_iter(causes.map(ToString::to_string)).join(": "));
        // The SDK cannot tell a machine without a role from one whose metadata service is away.
        let is_unconfigured =
            matches!(error, CredentialsError::CredentialsNotLoaded(_) | CredentialsError::InvalidConfiguration(_));
        Err(if is_unconfigured && !self.has_found_credentials.load(Ordering::Relaxed) {
            Error::new(Kind::Sink, cause).remedy(
                "give the machine or container a role, or set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            )
        } else {
            Error::passing(Setback::KafkaAway, cause)
        })
    }

    async fn sign(&self) -> Result<AccessToken> {
        let credentials = self.credentials().await?;
        // A signature is good for 15 minutes, but no longer than its credentials.
        let credentials_end = credentials.expiry().map(|at| at.duration_since(UNIX_EPOCH).unwrap_or_default());
        if credentials_end.is_some_and(|end| end <= since_epoch() + Duration::from_secs(1)) {
            return Err(Error::passing(Setback::KafkaAway, "AWS gives credentials that have expired"));
        }
        let unsigned =
            |why: String| Error::new(Kind::Sink, format!("signing for MSK: {why}")).remedy("check kafka.aws_region");
        let provider = SharedCredentialsProvider::new(credentials);
        let signed = generate_auth_token_from_credentials_provider(self.region.clone(), provider).await;
        let (value, milliseconds) = signed.map_err(|error| unsigned(error.to_string()))?;
        let signature_end = Duration::from_millis(milliseconds.unsigned_abs());
        Ok(AccessToken {
            value: CString::new(value).map_err(|error| unsigned(error.to_string()))?,
            expires_at: credentials_end.map_or(signature_end, |end| end.min(signature_end)),
            extensions: Vec::new(),
        })
    }
}

impl Issuer for Signer {
    fn issue(&self) -> Result<AccessToken> {
        let _waiting = Waiting::on(Peer::Kafka, "credentials from AWS");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::passing(Setback::KafkaAway, format!("asking AWS: {error}")))?;
        let token = runtime.block_on(self.sign());
        // Dropping it would wait for a name lookup that has outlasted the time-out.
        runtime.shutdown_background();
        token
    }
}

/// MSK's hosts end in `.REGION.amazonaws.com`, and in China in `.REGION.amazonaws.com.cn`.
fn region_of(brokers: &str) -> Option<&str> {
    brokers.split_once(".amazonaws.com")?.0.rsplit('.').next()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_region_is_the_configs_or_else_the_brokers() {
        let region = |brokers, region| Signer::new(brokers, region).map(|signer| signer.region.to_string()).ok();
        let provisioned = "b-1.shop.a1b2c3.c2.kafka.eu-west-1.amazonaws.com:9098,b-2.shop:9098";
        assert_eq!(region(provisioned, None).unwrap(), "eu-west-1");
        assert_eq!(region(provisioned, Some("us-east-2")).unwrap(), "us-east-2");
        assert_eq!(region("boot-a1.c3.kafka-serverless.cn-north-1.amazonaws.com.cn:9098", None).unwrap(), "cn-north-1");
        for wrong in [None, Some(""), Some("EU West"), Some("eu-west-1/")] {
            assert_eq!(region("kafka.internal:9098", wrong), None);
        }
    }
}
