//! The `source` section.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Deserializer};

use super::values::{self, optional, parsed, several};
use super::{AwsConfig, Credential, Pattern, Secret, TableFilter, TlsFiles};
use crate::binlog::GtidSet;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    #[serde(deserialize_with = "database_url")]
    pub url: DatabaseUrl,
    user: Option<Credential>,
    pub password: Option<Credential>,
    #[serde(default, deserialize_with = "values::choice")]
    pub auth: Auth,
    #[serde(default, deserialize_with = "several")]
    pub tables: Vec<Pattern>,
    #[serde(default, deserialize_with = "several")]
    pub exclude: Vec<Pattern>,
    #[serde(default, deserialize_with = "several")]
    pub databases: Vec<Pattern>,
    #[serde(default, deserialize_with = "parsed")]
    pub start: Start,
    #[serde(default, deserialize_with = "values::optional_positive")]
    pub server_id: Option<u32>,
    #[serde(default, deserialize_with = "values::optional_positive")]
    timeout_seconds: Option<u32>,
    #[serde(default, deserialize_with = "values::optional_positive")]
    table_cache_mb: Option<u32>,
    #[serde(default, deserialize_with = "values::switch")]
    pub names_from_catalog: bool,
    #[serde(default)]
    pub tls: SourceTls,
    /// Set by `Config::for_server`.
    #[serde(skip)]
    pub(super) ignores_case: bool,
    /// That of the section `aws`.
    #[serde(skip)]
    pub aws: AwsConfig,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Auth {
    #[default]
    Password,
    AwsIam,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct SourceTls {
    #[serde(deserialize_with = "some_choice")]
    mode: Option<TlsMode>,
    #[serde(deserialize_with = "optional")]
    ca_file: Option<PathBuf>,
    #[serde(deserialize_with = "optional")]
    cert_file: Option<PathBuf>,
    #[serde(deserialize_with = "optional")]
    key_file: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TlsMode {
    Disabled,
    Preferred,
    Required,
    VerifyCa,
    VerifyIdentity,
}

fn some_choice<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<TlsMode>, D::Error> {
    values::choice(deserializer).map(Some)
}

fn database_url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<DatabaseUrl, D::Error> {
    values::from_template(deserializer, |template| {
        let text = Credential::of_template(template, true)?;
        Ok(DatabaseUrl { text: text.clone(), ..text.current().parse()? })
    })
}

impl SourceTls {
    pub fn files(&self) -> TlsFiles {
        TlsFiles { ca_file: self.ca_file.clone(), cert_file: self.cert_file.clone(), key_file: self.key_file.clone() }
    }
}

impl SourceConfig {
    pub fn of_url(url: DatabaseUrl) -> Self {
        Self {
            url,
            user: None,
            password: None,
            auth: Auth::Password,
            tables: Vec::new(),
            exclude: Vec::new(),
            databases: Vec::new(),
            start: Start::Earliest,
            server_id: None,
            timeout_seconds: None,
            table_cache_mb: None,
            names_from_catalog: false,
            tls: SourceTls::default(),
            ignores_case: false,
            aws: AwsConfig::default(),
        }
    }

    pub fn user(&self) -> String {
        self.user.as_ref().map_or_else(|| self.url.current().user, Credential::current)
    }

    pub fn password(&self) -> String {
        self.password.as_ref().map_or_else(|| self.url.current().password.0, Credential::current)
    }

    /// Whether what it logs in with can be another later.
    pub fn can_login_change(&self) -> bool {
        let mut credentials = self.user.iter().chain(&self.password).chain([&self.url.text]);
        self.auth == Auth::AwsIam
            || credentials.any(Credential::can_change)
            || self.tls.files().paths().next().is_some()
    }

    /// As in the mysql client, naming a CA asks for verification unless a mode says otherwise.
    pub fn tls_mode(&self) -> TlsMode {
        match (self.tls.mode, self.auth, &self.tls.ca_file) {
            (Some(mode), ..) => mode,
            (None, Auth::AwsIam, _) => TlsMode::VerifyIdentity,
            (None, Auth::Password, Some(_)) => TlsMode::VerifyCa,
            (None, Auth::Password, None) => TlsMode::Preferred,
        }
    }

    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.unwrap_or(20).into())
    }

    pub fn table_cache_bytes(&self) -> usize {
        (self.table_cache_mb.unwrap_or(64) as usize) << 20
    }

    /// A database in the URL stands for all its tables, unless `tables` says otherwise.
    pub fn filter(&self) -> TableFilter {
        let tables =
            if self.tables.is_empty() { self.url.tables.iter().cloned().collect() } else { self.tables.clone() };
        let exclude = self.exclude.clone();
        let databases = self.databases.clone();
        TableFilter { tables, exclude, databases, ignores_case: self.ignores_case }
    }
}

#[derive(Debug, Clone)]
pub struct DatabaseUrl {
    pub host: String,
    pub port: u16,
    user: String,
    password: Secret,
    tables: Option<Pattern>,
    /// The whole of it, where it is read from a configuration.
    text: Credential,
}

impl DatabaseUrl {
    fn current(&self) -> Self {
        self.text.current().parse().unwrap_or_else(|_| self.clone())
    }
}

/// Prints only the host and port.
impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// More forgiving than a URL parser: the host follows the last `@`, so a password needs no escapes but for `%`.
impl FromStr for DatabaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal = |why: &str| format!("the database URL {why}; its form is mysql://user:password@host:3306");
        let rest = match text.trim().split_once("://") {
            Some(("mysql" | "mariadb", rest)) => rest,
            _ => return Err(refusal("does not begin with mysql://")),
        };
        let (credentials, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        if place.contains('?') {
            return Err(refusal("takes no options (TLS is set under source.tls)"));
        }
        let (address, database) = place.split_once('/').unwrap_or((place, ""));
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => (host, port.parse().map_err(|_| refusal("has no valid port"))?),
            None => (address, 3306),
        };
        if host.is_empty() {
            return Err(refusal("has no host"));
        }
        let decode = |text: &str| percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), Into::into);
        let database = decode(database.trim_end_matches('/'));
        let tables = (!database.is_empty()).then(|| format!("{database}.*").parse()).transpose()?;
        Ok(Self {
            host: host.trim_matches(['[', ']']).into(),
            port,
            user: decode(user),
            password: Secret(decode(password)),
            tables,
            text: Credential::default(),
        })
    }
}

/// A place in the log, as a user names it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Start {
    #[default]
    Snapshot,
    Earliest,
    Latest,
    After(GtidSet),
    File {
        name: String,
        offset: u64,
    },
}

impl FromStr for Start {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let file = text
            .rsplit_once(':')
            .filter(|(name, _)| name.contains('.'))
            .and_then(|(name, offset)| Some(Self::File { name: name.to_owned(), offset: offset.parse().ok()? }));
        match text.to_ascii_lowercase().as_str() {
            "snapshot" => Ok(Self::Snapshot),
            "earliest" => Ok(Self::Earliest),
            "latest" => Ok(Self::Latest),
            _ => file.or_else(|| text.parse().ok().filter(|_| !text.is_empty()).map(Self::After)).ok_or_else(|| {
                format!(
                    "`{text}` is not snapshot, earliest, latest, a GTID position, or a place like binlog.000042:1187"
                )
            }),
        }
    }
}
