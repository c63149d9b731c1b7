//! How to reach Kafka and the registry. No secret gets into these types, so no definition can print one.

use crate::config::{HttpUrl, KafkaConfig, RegistryConfig, Sasl};

pub const USERNAME: &str = "<username>";
pub const PASSWORD: &str = "<password>";
pub const TOKEN: &str = "<token>";

#[derive(Default)]
pub struct Brokers {
    /// Between commas.
    pub addresses: String,
    pub has_tls: bool,
    pub has_own_authority: bool,
    pub has_client_certificate: bool,
    /// Only one with a password.
    pub mechanism: Option<&'static str>,
    pub has_tokens: bool,
    /// `kafka.properties` has settings for the login, whose values are all taken for secrets.
    pub has_other_login: bool,
}

pub struct Registry {
    pub url: String,
    pub login: Option<Login>,
    pub has_tls_files: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Login {
    Basic,
    Bearer,
}

impl Brokers {
    pub fn new(kafka: &KafkaConfig) -> Self {
        let is_for_login = |name: &String| ["security.", "sasl.", "ssl."].iter().any(|start| name.starts_with(start));
        Self {
            addresses: kafka.brokers.join(","),
            has_tls: kafka.tls.is_some(),
            has_own_authority: kafka.tls.as_ref().is_some_and(|tls| tls.ca_file.is_some()),
            has_client_certificate: kafka.tls.as_ref().is_some_and(|tls| tls.cert_file.is_some()),
            mechanism: if let Some(Sasl::Password { mechanism, .. }) = kafka.sasl {
                Some(mechanism.name())
            } else {
                None
            },
            has_tokens: kafka.sasl.as_ref().is_some_and(Sasl::has_tokens),
            has_other_login: kafka.properties.keys().any(is_for_login),
        }
    }

    /// `None` for plain text.
    pub fn protocol(&self) -> Option<&'static str> {
        match (self.mechanism.is_some() || self.has_tokens, self.has_tls) {
            (true, true) => Some("SASL_SSL"),
            (true, false) => Some("SASL_PLAINTEXT"),
            (false, true) => Some("SSL"),
            (false, false) => None,
        }
    }

    /// For Kafka's Java consumer, whose classes are in `package`.
    pub fn java_properties(&self, package: &str) -> Vec<(&'static str, String)> {
        let mut properties = vec![("isolation.level", "read_committed".to_owned())];
        properties.extend(self.protocol().map(|protocol| ("security.protocol", protocol.into())));
        if let Some(mechanism) = self.mechanism {
            let module = if mechanism == "PLAIN" { "plain.PlainLoginModule" } else { "scram.ScramLoginModule" };
            let login =
                format!(r#"{package}.common.security.{module} required username="{USERNAME}" password="{PASSWORD}";"#);
            properties.extend([("sasl.mechanism", mechanism.into()), ("sasl.jaas.config", login)]);
        }
        if self.has_own_authority {
            properties.extend([("ssl.truststore.type", "PEM".into()), ("ssl.truststore.location", "<ca.pem>".into())]);
        }
        if self.has_client_certificate {
            properties.push(("ssl.keystore.type", "PEM".into()));
            properties.push(("ssl.keystore.location", "<key-and-certificate.pem>".into()));
        }
        properties
    }
}

impl Registry {
    pub fn new(registry: &RegistryConfig, url: &HttpUrl) -> Self {
        let has_password = registry.username.is_some() || url.login() != (None, None);
        let has_token = registry.token.is_some() || registry.oauth.is_some();
        Self {
            url: url.to_string().trim_end_matches('/').into(),
            login: if has_token { Some(Login::Bearer) } else { has_password.then_some(Login::Basic) },
            has_tls_files: registry.tls.ca_file.is_some() || registry.tls.cert_file.is_some(),
        }
    }

    /// For Confluent's Java client.
    pub fn java_properties(&self) -> Vec<(&'static str, String)> {
        match self.login {
            None => Vec::new(),
            Some(Login::Basic) => vec![
                ("basic.auth.credentials.source", "USER_INFO".into()),
                ("basic.auth.user.info", format!("{USERNAME}:{PASSWORD}")),
            ],
            Some(Login::Bearer) => {
                vec![("bearer.auth.credentials.source", "STATIC_TOKEN".into()), ("bearer.auth.token", TOKEN.into())]
            }
        }
    }
}
