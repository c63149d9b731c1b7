//! A schema registry that speaks Confluent's REST API. Nothing here retries: errors say whether that may help.

use std::cell::LazyCell;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use reqwest::{Certificate, Client, ClientBuilder, Identity, Method};
use schema_registry_converter::async_impl::schema_registry::{SrSettings, perform_sr_call};
use schema_registry_converter::schema_registry_common::{RawRegisteredSchema, SrCall};
use serde_json::{Value as Json, json};

use crate::avro::{Registered, SchemaId};
use crate::config::RegistryConfig;
use crate::error::{Error, Kind, Result, with_causes};
use crate::runtime::block_on_within;

const PATIENCE: Duration = Duration::from_secs(20);

/// The registry's refusal of a schema under its compatibility rule.
pub struct Incompatible;

/// A status, if there was an answer, and the reason.
type Refusal = (Option<u16>, String);

type LazyClient = LazyCell<Result<Client>, Box<dyn FnOnce() -> Result<Client>>>;

pub struct Registry {
    /// Without credentials.
    url: String,
    settings: SrSettings,
    /// For the compatibility rule, which schema_registry_converter has no calls for.
    /// Made at its first use, since that takes 100 ms.
    http: LazyClient,
    login: Option<(String, Option<String>)>,
    token: Option<String>,
}

fn unusable(error: impl std::error::Error) -> Error {
    Kind::Usage.error("the registry's settings are not usable").cause(with_causes(&error)).fix("check registry.tls")
}

fn client_builder(config: &RegistryConfig) -> Result<ClientBuilder> {
    // Calls are rare, and nothing watches an idle connection in between.
    let mut builder = Client::builder().pool_idle_timeout(Duration::from_secs(2)).timeout(PATIENCE);
    let root = |root: &openssl::x509::X509| Certificate::from_der(&root.to_der().map_err(unusable)?).map_err(unusable);
    let roots = config.tls.authorities()?.iter().map(root).collect::<Result<Vec<_>>>()?;
    if !roots.is_empty() {
        builder = builder.tls_certs_only(roots);
    }
    if let Some(archive) = config.tls.identity()? {
        builder = builder.identity(Identity::from_pkcs12_der(&archive, "").map_err(unusable)?);
    }
    Ok(builder)
}

impl Registry {
    pub fn new(config: &RegistryConfig) -> Result<Self> {
        let mut url = config.url.0.clone();
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = config.username.clone().or_else(|| Some(decoded(url.username())).filter(|user| !user.is_empty()));
        let password = config.password.as_ref().map(|secret| secret.0.clone()).or_else(|| url.password().map(decoded));
        let _always_works_for_http = (url.set_username(""), url.set_password(None));
        let url = url.as_str().trim_end_matches('/').to_owned();
        let (login, token) = (user.map(|user| (user, password)), config.token.as_ref().map(|token| token.0.clone()));
        let mut settings = SrSettings::new_builder(url.clone());
        login.as_ref().map(|(user, password)| settings.set_basic_authorization(user, password.as_deref()));
        token.as_ref().map(|token| settings.set_token_authorization(token));
        let settings = settings.set_timeout(PATIENCE).build_with(client_builder(config)?).map_err(unusable)?;
        let builder = client_builder(config)?;
        Ok(Self { url, settings, http: LazyCell::new(Box::new(|| builder.build().map_err(unusable))), login, token })
    }

    /// `None` is the status `expected`.
    fn call(&self, call: SrCall<'_>, subject: &str, expected: u16) -> Result<Option<RawRegisteredSchema>> {
        let refusal = match block_on_within(PATIENCE * 2, perform_sr_call(&self.settings, call)) {
            Some(Ok(answer)) => return Ok(Some(answer)),
            // The crate gives the status only in its message.
            Some(Err(error)) => {
                let status = error.error.split_once("with status ").and_then(|(_, rest)| rest.get(..3)?.parse().ok());
                (status, std::error::Error::source(&error).map_or_else(|| error.error.clone(), with_causes))
            }
            None => (None, "it did not answer".into()),
        };
        if refusal.0 == Some(expected) { Ok(None) } else { Err(self.explain(refusal, subject)) }
    }

    fn explain(&self, (status, mut reason): Refusal, subject: &str) -> Error {
        // Some registries quote whole schemas.
        reason.truncate(reason.floor_char_boundary(400));
        let url = &self.url;
        let error = match status {
            Some(401 | 403) => Kind::Permission
                .error(format!("the registry at {url} denies access to {subject}"))
                .fix("check registry.username and registry.password, or registry.token, and that account's rights"),
            None if reason.contains("certificate") || reason.contains("unknown ca") => Kind::Permission
                .error(format!("no trusted TLS connection to the registry at {url}"))
                .fix("check the files under registry.tls, and that the registry's certificate names its host"),
            None | Some(408 | 429 | 500..) => Kind::Registry
                .error(format!("a request to the registry at {url} failed"))
                .fix("check registry.url, and that the registry runs and can be reached"),
            Some(_) => Kind::Schema
                .error(format!("the registry at {url} refuses a request for {subject}"))
                .fix("check that registry.url is the root of a Confluent-compatible API, and that it is not read-only"),
        };
        error.cause(status.map_or_else(|| reason.clone(), |status| format!("status {status}, {reason}")))
    }

    fn parse(&self, id: u32, answer: &RawRegisteredSchema) -> Result<Registered> {
        let schema = serde_json::from_str(answer.schema.as_deref().unwrap_or_default()).map_err(|error| {
            let fix = "give Rowcast topics of its own, with `name` or kafka.topics.template";
            Kind::Schema.error(format!("schema {id} at {} is not Avro", self.url)).cause(error).fix(fix)
        })?;
        Ok(Registered { id: SchemaId(id), schema })
    }

    fn id_in(&self, answer: &RawRegisteredSchema, subject: &str) -> Result<SchemaId> {
        answer.id.map(SchemaId).ok_or_else(|| self.explain((Some(200), "its answer has no id".into()), subject))
    }

    pub fn latest(&self, subject: &str) -> Result<Option<Registered>> {
        let answer = self.call(SrCall::GetLatest(subject), subject, 404)?;
        answer.map(|answer| self.parse(self.id_in(&answer, subject)?.0, &answer)).transpose()
    }

    pub fn by_id(&self, SchemaId(id): SchemaId) -> Result<Registered> {
        let name = format!("schema {id}");
        let answer = self.call(SrCall::GetById(id), &name, 404)?;
        self.parse(id, &answer.ok_or_else(|| self.explain((Some(404), "it has no such schema".into()), &name))?)
    }

    pub fn look_up(&self, subject: &str, schema: &Json) -> Result<Option<SchemaId>> {
        let answer = self.call(SrCall::PostForVersion(subject, &body(schema)), subject, 404)?;
        answer.map(|answer| self.id_in(&answer, subject)).transpose()
    }

    pub fn register(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        let answer = self.call(SrCall::PostNew(subject, &body(schema)), subject, 409)?;
        answer.map_or(Ok(Err(Incompatible)), |answer| self.id_in(&answer, subject).map(Ok))
    }

    /// Lifts the subject's compatibility rule for this one schema.
    pub fn register_unchecked(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        // Apicurio takes NONE on Confluent's route to mean "as the global rule".
        let (url, field, level) = match self.url.split_once("/apis/ccompat/") {
            Some((root, _)) => {
                let rules = format!("{root}/apis/registry/v2/groups/default/artifacts/{subject}/rules");
                let rule = format!("{rules}/COMPATIBILITY");
                let level = self.request(Method::GET, &rule, None, subject)?["config"].take();
                if level.is_null() {
                    self.request(
                        Method::POST,
                        &rules,
                        Some(json!({"type": "COMPATIBILITY", "config": "NONE"})),
                        subject,
                    )?;
                }
                (rule, "config", level)
            }
            None => {
                let url = format!("{}/config/{subject}", self.url);
                let level = self.request(Method::GET, &url, None, subject)?["compatibilityLevel"].take();
                (url, "compatibility", level)
            }
        };
        let rule = level.as_str().unwrap_or("the global one");
        tracing::warn!(
            "lifting the compatibility rule of {subject} for one schema; it is {rule}, and is then put back"
        );
        self.request(Method::PUT, &url, Some(json!({field: "NONE"})), subject)?;
        let outcome = self.register(subject, schema);
        let (method, restored) =
            if level.is_null() { (Method::DELETE, None) } else { (Method::PUT, Some(json!({field: level}))) };
        self.request(method, &url, restored, subject).and(outcome)
    }

    /// The rule for subjects that have none of their own.
    pub fn compatibility(&self) -> Result<String> {
        let answer = self.request(Method::GET, &format!("{}/config", self.url), None, "its settings")?;
        let level = answer["compatibilityLevel"].as_str().or_else(|| answer["compatibility"].as_str());
        level.map(str::to_owned).ok_or_else(|| self.explain((Some(404), "it has no /config".into()), "its settings"))
    }

    /// Null for a status of 404, or an answer that is not JSON.
    fn request(&self, method: Method, url: &str, body: Option<Json>, subject: &str) -> Result<Json> {
        let mut request = self.http.as_ref().map_err(Error::clone)?.request(method, url);
        if let Some((user, password)) = &self.login {
            request = request.basic_auth(user, password.as_ref());
        }
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        if let Some(body) = body {
            request = request.header("content-type", "application/json").body(body.to_string());
        }
        let exchange = async {
            let response = request.send().await?;
            Ok::<_, reqwest::Error>((response.status().as_u16(), response.text().await?))
        };
        match block_on_within(PATIENCE * 2, exchange) {
            Some(Ok((200..300, text))) => Ok(serde_json::from_str(&text).unwrap_or_default()),
            Some(Ok((404, _))) => Ok(Json::Null),
            Some(Ok((status, text))) => Err(self.explain((Some(status), text.replace('\n', " ")), subject)),
            Some(Err(error)) => Err(self.explain((None, with_causes(&error)), subject)),
            None => Err(self.explain((None, "it did not answer".into()), subject)),
        }
    }
}

fn body(schema: &Json) -> String {
    json!({"schema": schema.to_string()}).to_string()
}
