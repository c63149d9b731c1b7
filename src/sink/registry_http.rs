//! Requests to a schema registry: logging in, waiting out a rate limit, and what a refusal means.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::join_all;
use reqwest::{Client, Method, RequestBuilder};
use serde_json::Value as Json;

use crate::config::{Credential, HttpUrl, Identifier, RegistryConfig};
use crate::error::{Error, Kind, Result, with_causes};
use crate::login::oauth::Issuer;
use crate::login::{Grace, Renewed, client_builder, is_distrust, without};
use crate::runtime::{allow, block_on_within};

const PATIENCE: Duration = Duration::from_secs(20);
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

static TOKEN: Renewed = Renewed::new();
static GRACE: Grace = Grace::new(Kind::Registry);

pub struct Reply {
    pub status: u16,
    /// Null if it is not JSON.
    pub body: Json,
    /// Its beginning, since some registries quote whole schemas.
    text: String,
    retry_after: Option<Duration>,
    received_at: Instant,
}

pub struct Call {
    pub method: Method,
    pub url: String,
    pub body: Option<Json>,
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
    config: RegistryConfig,
    address: HttpUrl,
    /// Made at its first use, since that takes 100 ms, and again if the digest of its TLS files changes.
    client: RefCell<Option<(Client, Option<u64>)>>,
}

impl RegistryHttp {
    pub fn new(config: &RegistryConfig) -> Result<Self> {
        let lacking = || Kind::Usage.error("registry.url is needed to read Avro records").fix("set it");
        let address = config.url.clone().ok_or_else(lacking)?;
        let url = address.without_login().as_str().trim_end_matches('/').to_owned();
        let http = Self { url, config: config.clone(), address, client: RefCell::default() };
        // Wrong files show at the start, and not only at the first new table.
        client_builder(&config.tls, "registry.tls").map(drop).map_err(|error| http.soften(error))?;
        if let Some(oauth) = &config.oauth {
            client_builder(&oauth.tls, "registry.oauth.tls").map(drop).map_err(|error| http.soften(error))?;
        }
        Ok(http)
    }

    fn can_login_change(&self) -> bool {
        let config = &self.config;
        let is_from_a_file =
            [&config.username, &config.password, &config.token].into_iter().flatten().any(Credential::can_change);
        is_from_a_file || self.address.can_change() || config.oauth.is_some() || config.tls.digest().is_some()
    }

    fn soften(&self, error: Error) -> Error {
        if self.can_login_change() { GRACE.soften(error) } else { error }
    }

    /// A connector may not need the registry for days, and a rotation is waited out only for a login that has worked.
    pub fn try_login(&self) {
        if self.can_login_change()
            && self.request(&Method::GET, &format!("{}/config", self.url), None).is_ok_and(|reply| reply.status == 403)
        {
            GRACE.note_login();
        }
    }

    fn client(&self) -> Result<Client> {
        let digest = self.config.tls.digest();
        if let Some((client, _)) = self.client.borrow().as_ref().filter(|(_, own)| *own == digest) {
            return Ok(client.clone());
        }
        // Calls are rare, and nothing watches an idle connection in between.
        let builder = client_builder(&self.config.tls, "registry.tls")?.pool_idle_timeout(Duration::from_secs(2));
        let unusable = |error| {
            Kind::Usage
                .error("the registry's settings are not usable")
                .cause(with_causes(&error))
                .fix("check registry.tls")
        };
        let client = builder.timeout(PATIENCE).build().map_err(unusable)?;
        self.client.replace(Some((client.clone(), digest)));
        Ok(client)
    }

    /// Also returns the secrets that it has been given.
    fn logged_in(&self, method: &Method, url: &str) -> Result<(RequestBuilder, Vec<String>)> {
        let config = &self.config;
        let mut request = self.client()?.request(method.clone(), url);
        let mut secrets = Vec::new();
        let (user, password) = self.address.login();
        if let Some(user) = config.username.as_ref().map(Credential::current).or(user) {
            let password = config.password.as_ref().map(Credential::current).or(password).unwrap_or_default();
            request = request.basic_auth(&user, Some(&password));
            secrets.extend([BASE64_STANDARD.encode(format!("{user}:{password}")), password]);
        }
        let mut token = config.token.as_ref().map(Credential::current);
        if let Some(oauth) = &config.oauth {
            let issuer = Issuer { config: oauth, section: "registry.oauth", outage: Kind::Registry };
            token = Some(TOKEN.get(|| issuer.fetch())?.value);
            for (name, value) in
                [("target-sr-cluster", &oauth.logical_cluster), ("confluent-identity-pool-id", &oauth.identity_pool)]
            {
                if let Some(Identifier(value)) = value {
                    request = request.header(name, value);
                }
            }
        }
        if let Some(token) = token {
            if token.contains(char::is_control) {
                return Err(Kind::Usage
                    .error("registry.token has a line break or the like")
                    .fix("give the token alone"));
            }
            request = request.bearer_auth(&token);
            secrets.push(token);
        }
        Ok((request, secrets))
    }

    pub fn request(&self, method: &Method, url: &str, body: Option<&Json>) -> Result<Reply> {
        let send = || self.send(method, url, body);
        self.persist(send()?, send)
    }

    /// Sends them at once. Those that are throttled go on one at a time, until one of them fails for good.
    pub fn request_all(&self, calls: &[Call]) -> Vec<Result<Reply>> {
        if calls.is_empty() {
            return Vec::new();
        }
        // A login may ask an issuer, which cannot be done while the requests are under way.
        let requests = calls.iter().map(|call| self.build(&call.method, &call.url, call.body.as_ref()));
        let exchanges = requests.map(|request| request.map(|request| self.exchange(request)));
        let replies = exchanges
            .collect::<Result<Vec<_>>>()
            .and_then(|exchanges| block_on_within(PATIENCE * 2, join_all(exchanges)).ok_or_else(|| self.silence()));
        let replies = match replies {
            Ok(replies) => replies,
            Err(error) => return calls.iter().map(|_| Err(error.clone())).collect(),
        };
        let mut outage = None;
        let mut outcomes = Vec::new();
        for (call, reply) in calls.iter().zip(replies) {
            let send = || self.send(&call.method, &call.url, call.body.as_ref());
            let outcome = reply.and_then(|reply| match &outage {
                Some(error) if !reply.is_success() && !reply.is_absence() => Err(Error::clone(error)),
                _ => self.persist(reply, send),
            });
            match &outcome {
                Ok(reply) if reply.is_throttled() => outage = Some(self.refusal(reply, &call.url)),
                Err(error) if error.kind().is_transient() => outage = Some(error.clone()),
                _ => {}
            }
            outcomes.push(outcome);
        }
        outcomes
    }

    /// A throttled request is sent again. Starting over would repeat the requests before it, and meet the same limit.
    fn persist(&self, mut reply: Reply, send: impl Fn() -> Result<Reply>) -> Result<Reply> {
        let began = Instant::now();
        let mut backoff = FIRST_BACKOFF;
        loop {
            // An issuer may have withdrawn a token before its end.
            if reply.status == 401 && self.config.oauth.is_some() {
                TOKEN.renew_early();
                reply = send()?;
            }
            if reply.is_success() || reply.is_absence() {
                GRACE.note_login();
            }
            let wait = reply.retry_after.map_or(backoff, |asked| asked.clamp(backoff, PATIENCE));
            if !reply.is_throttled() || began.elapsed() > PATIENCE {
                return Ok(reply);
            }
            let seconds = wait.as_secs_f64();
            let status = reply.status;
            tracing::warn!("retrying in {seconds:.1} s: the registry at {} answers with status {status}", self.url);
            std::thread::sleep(allow(wait.saturating_sub(reply.received_at.elapsed())));
            backoff = (backoff * 2).min(LONGEST_BACKOFF);
            reply = send()?;
        }
    }

    fn send(&self, method: &Method, url: &str, body: Option<&Json>) -> Result<Reply> {
        let request = self.build(method, url, body)?;
        block_on_within(PATIENCE * 2, self.exchange(request)).unwrap_or_else(|| Err(self.silence()))
    }

    /// Also returns the secrets that it has been given.
    fn build(&self, method: &Method, url: &str, body: Option<&Json>) -> Result<(RequestBuilder, Vec<String>)> {
        let (mut request, secrets) = self.logged_in(method, url).map_err(|error| self.soften(error))?;
        if let Some(body) = body {
            let is_confluents_api = url.starts_with(&self.url);
            let kind = if is_confluents_api { "application/vnd.schemaregistry.v1+json" } else { "application/json" };
            request = request.header("content-type", kind).body(body.to_string());
        }
        Ok((request, secrets))
    }

    async fn exchange(&self, (request, secrets): (RequestBuilder, Vec<String>)) -> Result<Reply> {
        let failure = |error: reqwest::Error| self.unreachable(&with_causes(&error));
        let response = request.send().await.map_err(failure)?;
        let seconds = response.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
        let status = response.status().as_u16();
        let text = response.text().await.map_err(failure)?;
        Ok(Reply {
            status,
            body: serde_json::from_str(&text).unwrap_or_default(),
            text: without(&secrets, &text),
            retry_after: seconds.map(Duration::from_secs),
            received_at: Instant::now(),
        })
    }

    fn silence(&self) -> Error {
        self.unreachable("it did not answer")
    }

    fn unreachable(&self, reason: &str) -> Error {
        let url = &self.url;
        let error = if is_distrust(reason) {
            self.soften(
                Kind::Permission
                    .error(format!("no trusted TLS connection to the registry at {url}"))
                    .fix("check the files under registry.tls, and that the registry's certificate names its host"),
            )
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
        let url = &self.url;
        let cause = format!("status {}, {}", reply.status, reply.text);
        let denial = || {
            Kind::Permission.error(format!("the registry at {url} denies access to {subject}")).fix(match self.config.oauth {
                Some(_) => "check that it trusts this issuer, the client's rights, and on Confluent Cloud logical_cluster and \
                    identity_pool under registry.oauth",
                None => "check registry.username and registry.password, or registry.token, and that account's rights",
            })
        };
        let error = match reply.status {
            401 => self.soften(denial()),
            403 => denial(),
            404 if !reply.is_absence() => self.unreachable(""),
            408 | 429 | 500.. => self.unreachable(""),
            _ => Kind::Schema
                .error(format!("the registry at {url} refuses a request for {subject}"))
                .fix("check that registry.url is the root of a Confluent-compatible API, and that it is not read-only"),
        };
        error.cause(cause)
    }
}
