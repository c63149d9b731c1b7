//! `kafka.sasl`, the `oauth` sections and `aws`.

use serde::Deserialize;

use super::credential::{Credential, HttpUrl};
use super::tls::TlsFiles;
use super::values::{choice, optional};

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "SaslKeys")]
pub enum Sasl {
    Password { mechanism: PasswordMechanism, username: Credential, password: Credential },
    OAuth(Box<OAuthConfig>),
    AwsMskIam,
}

#[derive(Debug, Clone, Copy)]
pub enum PasswordMechanism {
    Plain,
    ScramSha256,
    ScramSha512,
}

impl PasswordMechanism {
    pub fn name(self) -> &'static str {
        ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"][self as usize]
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SaslKeys {
    #[serde(deserialize_with = "choice")]
    mechanism: Mechanism,
    username: Option<Credential>,
    password: Option<Credential>,
    oauth: Option<OAuthConfig>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Mechanism {
    Plain,
    #[serde(rename = "scram-sha-256")]
    ScramSha256,
    #[serde(rename = "scram-sha-512")]
    ScramSha512,
    Oauthbearer,
    AwsMskIam,
}

impl TryFrom<SaslKeys> for Sasl {
    type Error = String;

    fn try_from(keys: SaslKeys) -> Result<Self, String> {
        let mechanism = match (keys.mechanism, &keys.username, &keys.password, keys.oauth) {
            (Mechanism::Oauthbearer, None, None, Some(oauth)) => return Ok(Self::OAuth(oauth.into())),
            (Mechanism::Oauthbearer, ..) => {
                return Err("OAUTHBEARER needs kafka.sasl.oauth, and no username or password".into());
            }
            (Mechanism::AwsMskIam, None, None, None) => return Ok(Self::AwsMskIam),
            (Mechanism::AwsMskIam, ..) => return Err("AWS_MSK_IAM takes no username, password or oauth".into()),
            (_, _, _, Some(_)) => return Err("kafka.sasl.oauth needs the mechanism OAUTHBEARER".into()),
            (Mechanism::Plain, ..) => PasswordMechanism::Plain,
            (Mechanism::ScramSha256, ..) => PasswordMechanism::ScramSha256,
            (Mechanism::ScramSha512, ..) => PasswordMechanism::ScramSha512,
        };
        let missing = |key: &str| format!("the key `{key}` is missing from kafka.sasl");
        let username = keys.username.ok_or_else(|| missing("username"))?;
        Ok(Self::Password { mechanism, username, password: keys.password.ok_or_else(|| missing("password"))? })
    }
}

impl Sasl {
    pub fn has_tokens(&self) -> bool {
        !matches!(self, Self::Password { .. })
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OAuthConfig {
    pub token_url: HttpUrl,
    pub client_id: Credential,
    pub client_secret: Credential,
    #[serde(default, deserialize_with = "optional")]
    pub scope: Option<String>,
    #[serde(default, deserialize_with = "optional")]
    pub logical_cluster: Option<Identifier>,
    #[serde(default, deserialize_with = "optional")]
    pub identity_pool: Option<Identifier>,
    /// For the issuer.
    #[serde(default)]
    pub tls: TlsFiles,
}

/// Text that can go into a header, a SASL extension or a host's name as it is.
#[derive(Debug, Clone)]
pub struct Identifier(pub String);

impl std::str::FromStr for Identifier {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if (1..=255).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.,".contains(c)) {
            return Ok(Self(text.into()));
        }
        Err("this must be 1 to 255 letters, digits, `-`, `_`, `.` and `,`".into())
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct AwsConfig {
    #[serde(deserialize_with = "optional")]
    pub region: Option<Identifier>,
}
