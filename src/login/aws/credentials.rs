//! AWS's own chain of credential providers, over the HTTP client and the TLS that the connector has anyway.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use aws_config::Region;
use aws_config::default_provider::credentials::DefaultCredentialsChain;
use aws_config::provider_config::ProviderConfig;
use aws_config::web_identity_token::{StaticConfiguration, WebIdentityTokenCredentialsProvider};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_smithy_runtime_api::client::http::{HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_types::body::SdkBody;
use reqwest::Client;
use reqwest::redirect::Policy;

use crate::error::{Error, Kind, Result, with_causes};
use crate::login::http::without;
use crate::login::token::{Renewed, Token};
use crate::runtime::block_on_within;

const PATIENCE: Duration = Duration::from_secs(20);
/// Of keys that do not expire. A profile's may still be replaced.
const ASSUMED_LIFE: Duration = Duration::from_secs(600);
/// MSK refuses a session whose principal changes, and by default each renewal would choose another name.
const SESSION_NAME: &str = "rowcast";

/// In place of a status.
const NOT_ASKED: u16 = 0;
const NO_ANSWER: u16 = 1;

static HAS_HAD_ANY: AtomicBool = AtomicBool::new(false);
static CREDENTIALS: Renewed<Credentials> = Renewed::new();

/// `outage` is the kind of error for a provider that is down.
pub fn current(region: &str, outage: Kind) -> Result<Credentials> {
    CREDENTIALS.get(|| fetch(region, outage)).map(|token| token.value)
}

/// The chain is made anew, since it reads each file only once.
fn fetch(region: &str, outage: Kind) -> Result<Token<Credentials>> {
    let last_status = Arc::new(AtomicU16::new(NOT_ASKED));
    let statuses = last_status.clone();
    let http = http_client_fn(move |settings, _| {
        SharedHttpConnector::new(Connector {
            connect_timeout: settings.connect_timeout(),
            last_status: statuses.clone(),
        })
    });
    let region = Region::new(region.to_owned());
    let providers = ProviderConfig::without_region().with_http_client(http).with_region(Some(region.clone()));
    let provided = block_on_within(PATIENCE, async {
        match web_identity(&providers) {
            Some(provider) => provider.provide_credentials().await,
            None => {
                DefaultCredentialsChain::builder()
                    .configure(providers)
                    .region(region)
                    .build()
                    .await
                    .provide_credentials()
                    .await
            }
        }
    });
    match provided.unwrap_or_else(|| Err(CredentialsError::provider_timed_out(PATIENCE))) {
        Ok(credentials) if credentials.expiry().is_some_and(|end| end <= SystemTime::now()) => Err(Kind::Permission
            .error("the AWS credentials have expired on arrival")
            .fix("check this machine's clock, and that whatever provides them renews them")),
        Ok(credentials) => {
            HAS_HAD_ANY.store(true, Relaxed);
            let expires_at = credentials.expiry().unwrap_or_else(|| SystemTime::now() + ASSUMED_LIFE);
            Ok(Token { value: credentials, expires_at })
        }
        Err(error) => Err(explain(&error, last_status.load(Relaxed), outage)),
    }
}

/// The provider that the chain would come to, but with a constant session name. `None` if the chain is to decide.
fn web_identity(providers: &ProviderConfig) -> Option<WebIdentityTokenCredentialsProvider> {
    let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    let goes_first = ["AWS_ACCESS_KEY_ID", "AWS_PROFILE", "AWS_ROLE_SESSION_NAME"];
    let settings = StaticConfiguration {
        web_identity_token_file: variable("AWS_WEB_IDENTITY_TOKEN_FILE")?.into(),
        role_arn: variable("AWS_ROLE_ARN")?,
        session_name: SESSION_NAME.into(),
    };
    let builder = WebIdentityTokenCredentialsProvider::builder().configure(providers).static_configuration(settings);
    goes_first.into_iter().all(|name| variable(name).is_none()).then(|| builder.build())
}

fn explain(error: &CredentialsError, last_status: u16, outage: Kind) -> Error {
    let token_files = ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"];
    let tokens = token_files.into_iter().filter_map(|name| std::fs::read_to_string(std::env::var_os(name)?).ok());
    let secrets: Vec<_> =
        tokens.chain(std::env::var("AWS_CONTAINER_AUTHORIZATION_TOKEN")).map(|token| token.trim().into()).collect();
    let cause = without(&secrets, &with_causes(error).replace("the credential provider was not enabled: ", ""));
    let is_passing = ["Throttling", "IDPCommunicationError"].iter().any(|code| cause.contains(code));
    let explained = match (error, last_status) {
        // The chain takes a silent instance metadata service for one that is not there.
        (CredentialsError::CredentialsNotLoaded(_), _) if last_status != NO_ANSWER || !HAS_HAD_ANY.load(Relaxed) => Kind::Permission.error("there are no AWS credentials").fix(
            "give the pod a role, by its service account's annotation eks.amazonaws.com/role-arn or by EKS Pod Identity; \
            or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE",
        ),
        _ if is_passing || matches!(error, CredentialsError::ProviderTimedOut(_)) || matches!(last_status, NO_ANSWER | 408 | 429 | 500..) => outage
            .error("the provider of AWS credentials does not answer")
            .fix("check that STS, or the agent that serves the pod's credentials, can be reached"),
        _ => Kind::Permission
            .error("AWS credentials are refused, or their settings are wrong")
            .fix("check the AWS_* variables and the files that they name, and that the role's trust policy allows this identity"),
    };
    explained.cause(cause)
}

#[derive(Debug, Clone)]
struct Connector {
    connect_timeout: Option<Duration>,
    /// The providers' errors do not tell a refusal from an outage.
    last_status: Arc<AtomicU16>,
}

impl Connector {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, Box<dyn std::error::Error + Send + Sync>> {
        let mut builder =
            Client::builder().redirect(Policy::none()).connect_timeout(self.connect_timeout.unwrap_or(PATIENCE / 4));
        // Only the agents on this host are asked without TLS, and no proxy may see their answers.
        if request.uri().starts_with("http:") {
            builder = builder.no_proxy();
        }
        let mut outgoing = builder.build()?.request(request.method().parse()?, request.uri());
        for (name, value) in request.headers() {
            outgoing = outgoing.header(name, value);
        }
        self.last_status.store(NO_ANSWER, Relaxed);
        let answer = outgoing.body(request.body().bytes().unwrap_or_default().to_vec()).send().await?;
        let status = answer.status().as_u16();
        let headers = answer.headers().clone();
        let mut response = HttpResponse::new(status.try_into()?, SdkBody::from(answer.bytes().await?));
        for (name, value) in &headers {
            response.headers_mut().try_append(name.to_string(), value.to_str().unwrap_or_default().to_owned())?;
        }
        self.last_status.store(status, Relaxed);
        Ok(response)
    }
}

impl HttpConnector for Connector {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let connector = self.clone();
        HttpConnectorFuture::new(async move { connector.send(request).await.map_err(ConnectorError::io) })
    }
}
