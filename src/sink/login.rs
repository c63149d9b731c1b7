//! What Kafka's clients log in with, and what a refusal of that means.

use crate::config::{Config, Identifier, Sasl};
use crate::error::{Error, Kind, Result};
use crate::login::oauth::Issuer;
use crate::login::{Grace, Renewed, Token, aws};

/// One token serves all clients of the process.
static TOKEN: Renewed = Renewed::new();
static GRACE: Grace = Grace::new(Kind::Kafka);

/// `None` if the mechanism has no tokens.
pub fn token(config: &Config) -> Result<Option<Token>> {
    match &config.kafka.sasl {
        Some(Sasl::OAuth(config)) => {
            TOKEN.get(|| Issuer { config, section: "kafka.sasl.oauth", outage: Kind::Kafka }.fetch()).map(Some)
        }
        Some(Sasl::AwsMskIam) => TOKEN.get(|| aws::msk_token(config)).map(Some),
        Some(Sasl::Password { .. }) | None => Ok(None),
    }
}

/// Names and values that go with each token.
pub fn extensions(config: &Config) -> Vec<[&str; 2]> {
    let Some(Sasl::OAuth(oauth)) = &config.kafka.sasl else { return Vec::new() };
    let all = [("logicalCluster", &oauth.logical_cluster), ("identityPoolId", &oauth.identity_pool)];
    all.into_iter().filter_map(|(name, value)| value.as_ref().map(|Identifier(value)| [name, value])).collect()
}

pub fn note_login() {
    GRACE.note_login();
}

/// For a failure to log in. If a secret may be in the middle of its rotation, that is waited for.
pub fn soften(config: &Config, error: Error) -> Error {
    let can_change = config.kafka.sasl.as_ref().is_some_and(Sasl::has_tokens) || config.kafka.login_digest().is_some();
    if can_change { GRACE.soften(error) } else { error }
}

pub fn refusal(config: &Config, cause: &str) -> Error {
    let fix = match &config.kafka.sasl {
        Some(Sasl::OAuth(_)) => {
            "check that the brokers trust this issuer, and expect the token's audience and scope; on Confluent Cloud, \
            also logical_cluster and identity_pool under kafka.sasl.oauth"
        }
        Some(Sasl::AwsMskIam) => {
            "check that kafka.brokers has the cluster's IAM port (9098), that the role may kafka-cluster:Connect, and aws.region"
        }
        Some(Sasl::Password { .. }) | None => "check kafka.sasl",
    };
    let refused = Kind::Permission.error(format!("cannot log in to Kafka at {}", config.kafka.brokers.join(",")));
    // A token that could not be renewed has expired, and that is the reason to give.
    soften(config, TOKEN.failure().unwrap_or_else(|| refused.cause(cause).fix(fix)))
}
