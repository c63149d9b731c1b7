//! Requests to a schema registry: logging in, waiting out a rate limit, and what a refusal means.

use std::cell::LazyCell;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use reqwest::{Certificate, Client, ClientBuilder, Identity, Method};
use serde_json::Value as Json;

use crate::config::RegistryConfig;
use crate::error::{Error, Kind, Result, with_causes};
use crate::runtime::{allow, block_on_within};

const PATIENCE: Duration = Duration::from_secs(20);
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

type LazyClient = LazyCell<Result<Client>, Box<dyn FnOnce() -> Result<Client>>>;

pub struct Reply {
    pub status: u16,
    /// Null if it is not JSON.
    pub body: Json,
    text: String,
    retry_after: Option<Duration>,
}

impl Reply {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Whether the registry itself says that there is no such thing. A proxy's 404 says only that it found no route.
    pub fn is_absence(&self) -> bool {
        let is_apicurios = self.body["name"].as_str().is_some_and(|name| name.ends_with("NotFoundException"));
        self.status == 404 && (is_apicurios || matches!(self.body["error_code"].as_u64(), Some(40401..=40499)))
    }

    /// Proxies refuse a request beyond their limit with either status.
    fn is_throttled(&self) -> bool {
        matches!(self.status, 429 | 503)
    }
}

pub struct RegistryHttp {
    /// Without credentials.
    pub url: String,
    /// Made at its first use, since that takes 100 ms.
    client: LazyClient,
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

impl RegistryHttp {
    pub fn new(config: &RegistryConfig) -> Result<Self> {
        let lacking = || Kind::Usage.error("registry.url is needed to read Avro records").fix("set it");
        let mut url = config.url.as_ref().ok_or_else(lacking)?.0.clone();
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = config.username.clone().or_else(|| Some(decoded(url.username())).filter(|user| !user.is_empty()));
        let password = config.password.as_ref().map(|secret| secret.0.clone()).or_else(|| url.password().map(decoded));
        let _always_works_for_http = (url.set_username(""), url.set_password(None));
        let builder = client_builder(config)?;
        Ok(Self {
            url: url.as_str().trim_end_matches('/').to_owned(),
            client: LazyCell::new(Box::new(|| builder.build().map_err(unusable))),
            login: user.map(|user| (user, password)),
            token: config.token.as_ref().map(|token| token.0.clone()),
        })
    }

    /// A throttled request is sent again. Starting over would repeat the requests before it, and meet the same limit.
    pub fn request(&self, method: &Method, url: &str, body: Option<&Json>) -> Result<Reply> {
        let began = Instant::now();
        let mut backoff = FIRST_BACKOFF;
        loop {
            let reply = self.send(method, url, body)?;
            let wait = reply.retry_after.map_or(backoff, |asked| asked.clamp(backoff, PATIENCE));
            if !reply.is_throttled() || began.elapsed() > PATIENCE {
                return Ok(reply);
            }
            let seconds = wait.as_secs_f64();
            let status = reply.status;
            tracing::warn!("retrying in {seconds:.1} s: the registry at {} answers with status {status}", self.url);
            std::thread::sleep(allow(wait));
            backoff = (backoff * 2).min(LONGEST_BACKOFF);
        }
    }

    fn send(&self, method: &Method, url: &str, body: Option<&Json>) -> Result<Reply> {
        let mut request = self.client.as_ref().map_err(Error::clone)?.request(method.clone(), url);
        if let Some((user, password)) = &self.login {
            request = request.basic_auth(user, password.as_ref());
        }
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        if let Some(body) = body {
            let is_confluents_api = url.starts_with(&self.url);
            let kind = if is_confluents_api { "application/vnd.schemaregistry.v1+json" } else { "application/json" };
            request = request.header("content-type", kind).body(body.to_string());
        }
        let exchange = async {
            let response = request.send().await?;
            let seconds = response.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
            let status = response.status().as_u16();
            let text = response.text().await?;
            let body = serde_json::from_str(&text).unwrap_or_default();
            Ok::<_, reqwest::Error>(Reply { status, body, text, retry_after: seconds.map(Duration::from_secs) })
        };
        match block_on_within(PATIENCE * 2, exchange) {
            Some(Ok(reply)) => Ok(reply),
            Some(Err(error)) => Err(self.unreachable(&with_causes(&error))),
            None => Err(self.unreachable("it did not answer")),
        }
    }

    fn unreachable(&self, reason: &str) -> Error {
        let url = &self.url;
        let error = if reason.contains("certificate") || reason.contains("unknown ca") {
            Kind::Permission
                .error(format!("no trusted TLS connection to the registry at {url}"))
                .fix("check the files under registry.tls, and that the registry's certificate names its host")
        } else {
            Kind::Registry.error(format!("a request to the registry at {url} failed")).fix(
                "check that registry.url is the root of a Confluent-compatible API, and that the registry runs and \
                can be reached",
            )
        };
        error.cause(reason)
    }

    /// For a reply that the caller has no use for. `subject` is what was asked about.
    pub fn refusal(&self, reply: &Reply, subject: &str) -> Error {
        // Some registries quote whole schemas.
        let text = reply.text[..reply.text.floor_char_boundary(400)].replace('\n', " ");
        let url = &self.url;
        let cause = format!("status {}, {text}", reply.status);
        let error = match reply.status {
            401 | 403 => Kind::Permission
                .error(format!("the registry at {url} denies access to {subject}"))
                .fix("check registry.username and registry.password, or registry.token, and that account's rights"),
            404 if !reply.is_absence() => self.unreachable(""),
            408 | 429 | 500.. => self.unreachable(""),
            _ => Kind::Schema
                .error(format!("the registry at {url} refuses a request for {subject}"))
                .fix("check that registry.url is the root of a Confluent-compatible API, and that it is not read-only"),
        };
        error.cause(cause)
    }
}
