//! OAuth 2.0's client credentials grant (RFC 6749, section 4.4).

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::utf8_percent_encode;
use reqwest::redirect::Policy;
use reqwest::{RequestBuilder, StatusCode};
use serde_json::Value as Json;

use super::http::{RESERVED, client_builder, is_distrust, without};
use super::token::Token;
use crate::config::OAuthConfig;
use crate::error::{Error, Kind, Result, with_causes};
use crate::runtime::{allow, block_on};

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// Of a token that does not say.
const ASSUMED_LIFE: Duration = Duration::from_secs(300);
const LONGEST_LIFE: Duration = Duration::from_secs(86_400);

pub struct Issuer<'a> {
    pub config: &'a OAuthConfig,
    /// Where it is configured.
    pub section: &'static str,
    /// The kind of error for an issuer that is down.
    pub outage: Kind,
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

async fn exchange(request: RequestBuilder) -> reqwest::Result<(StatusCode, Vec<u8>)> {
    let mut response = request.send().await?;
    let mut body = Vec::new();
    while body.len() <= MAX_ANSWER_BYTES
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok((response.status(), body))
}

/// The earlier of what the answer and the token itself say. Some issuers hand out a token that they have cached.
fn expiry(answer: &Json, token: &str, asked_at: SystemTime) -> SystemTime {
    let stated = &answer["expires_in"];
    let seconds = stated.as_f64().or_else(|| stated.as_str()?.parse().ok());
    let life = seconds.filter(|&seconds| seconds > 0.0).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let claims = token.split('.').nth(1).and_then(|claims| BASE64_URL_SAFE_NO_PAD.decode(claims).ok());
    let claimed = claims.and_then(|claims| serde_json::from_slice::<Json>(&claims).ok()?["exp"].as_u64());
    // One that seems to have expired only shows that the clocks differ.
    let rest = claimed
        .and_then(|end| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(end))?.duration_since(asked_at).ok());
    asked_at + life.into_iter().chain(rest).min().unwrap_or(ASSUMED_LIFE).min(LONGEST_LIFE)
}

impl Issuer<'_> {
    pub fn fetch(&self) -> Result<Token> {
        let config = self.config;
        let secret = config.client_secret.current();
        let basic = BASE64_STANDARD.encode(format!("{}:{}", encoded(&config.client_id.current()), encoded(&secret)));
        let scope = config.scope.as_ref().map(|scope| format!("&scope={}", encoded(scope))).unwrap_or_default();
        // A redirect would take the secret to a place that nobody has chosen.
        let client = client_builder(&config.tls, &format!("{}.tls", self.section))?
            .redirect(Policy::none())
            .timeout(allow(PATIENCE));
        let request = client
            .build()
            .map_err(|error| self.unreachable(with_causes(&error)))?
            .post(config.token_url.without_login())
            .header("authorization", format!("Basic {basic}"))
            .header("accept", "application/json")
            .header("content-type", "application/x-www-form-urlencoded")
            .body(format!("grant_type=client_credentials{scope}"));
        let asked_at = SystemTime::now();
        let answered = block_on(exchange(request));
        let (status, body) = answered.map_err(|error| self.unreachable(with_causes(&error.without_url())))?;
        let answer: Json = serde_json::from_slice(&body).unwrap_or_default();
        let is_usable = |token: &&str| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        match answer["access_token"].as_str().filter(is_usable).filter(|_| status.is_success()) {
            Some(token) => Ok(Token { value: token.into(), expires_at: expiry(&answer, token, asked_at) }),
            None => Err(self.refusal(status, &answer, &[encoded(&secret), secret, basic])),
        }
    }

    fn unreachable(&self, reason: String) -> Error {
        let url = &self.config.token_url;
        let section = self.section;
        let error = if is_distrust(&reason) {
            Kind::Permission
                .error(format!("no trusted TLS connection to the issuer at {url}"))
                .fix(format!("check the files under {section}.tls, and that the issuer's certificate names its host"))
        } else {
            let fix = format!("check {section}.token_url, and that the issuer runs and can be reached");
            self.outage.error(format!("the issuer at {url} gives no token")).fix(fix)
        };
        error.cause(reason)
    }

    /// Only the members that the RFC has for errors are quoted, since any other may hold a token.
    fn refusal(&self, status: StatusCode, answer: &Json, secrets: &[String]) -> Error {
        let said = ["error", "error_description"].into_iter().filter_map(|member| answer[member].as_str());
        let cause = said
            .fold(format!("status {}", status.as_u16()), |cause, text| format!("{cause}, {}", without(secrets, text)));
        let section = self.section;
        let fix = match (status.as_u16(), answer["error"].as_str()) {
            (408 | 429 | 500.., _) | (_, Some("temporarily_unavailable")) => {
                return self.unreachable(String::new()).cause(cause);
            }
            (_, Some("invalid_scope")) => format!("check {section}.scope"),
            (_, Some("unsupported_grant_type")) => "allow this client the client credentials grant".into(),
            (400 | 401 | 403, _) => format!(
                "check client_id and client_secret under {section}, and that the client may use the client credentials grant"
            ),
            _ => {
                format!("check that {section}.token_url is the issuer's token endpoint; its answer has no access_token")
            }
        };
        Kind::Permission.error(format!("the issuer at {} refuses a token", self.config.token_url)).cause(cause).fix(fix)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_token_ends_at_the_earlier_of_its_stated_ends() {
        let life = |answer: Json, exp: Option<u64>| {
            let token = exp.map_or("opaque".into(), |exp| {
                format!("a.{}.c", BASE64_URL_SAFE_NO_PAD.encode(json!({"exp": exp}).to_string()))
            });
            let asked_at = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
            expiry(&answer, &token, asked_at).duration_since(asked_at).unwrap().as_secs()
        };
        assert_eq!(
            [life(json!({"expires_in": 60}), Some(1010)), life(json!({"expires_in": "60"}), Some(2000))],
            [10, 60]
        );
        assert_eq!(
            [life(json!({"expires_in": 60}), Some(5)), life(json!({}), Some(1020)), life(json!({}), None)],
            [60, 20, 300]
        );
        assert_eq!(
            [life(json!({"expires_in": 0}), None), life(json!({"expires_in": 1e15}), Some(u64::MAX))],
            [300, 86_400]
        );
    }
}
