//! A schema registry that speaks Confluent's REST API.

use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::registry_http::{Call, RegistryHttp, Reply};
use crate::avro::{Registered, SchemaId};
use crate::config::RegistryConfig;
use crate::error::{Kind, Result};
use crate::runtime;

const LATEST: &str = "/versions/latest";

/// The registry's refusal of a schema under its compatibility rule.
pub struct Incompatible;

/// A subject's own compatibility rule. Without one, the global rule holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule(pub Option<String>);

impl Rule {
    pub fn lifted() -> Self {
        Self(Some("NONE".into()))
    }
}

pub struct Registry {
    http: RegistryHttp,
}

/// `:.staging:orders-value` is in `.staging`.
fn context_of(subject: &str) -> &str {
    let named = subject.strip_prefix(':').and_then(|rest| rest.split_once(':'));
    named.map_or("", |(context, _)| context.trim_start_matches('.'))
}

impl Registry {
    pub fn new(config: &RegistryConfig) -> Result<Self> {
        RegistryHttp::new(config).map(|http| Self { http })
    }

    /// On a thread of its own, since nothing has to wait for it. A failure shows once the registry is needed.
    pub fn try_login_aside(config: &RegistryConfig) {
        let config = config.clone();
        runtime::spawn("registry", move || RegistryHttp::new(&config).map(|http| http.try_login()));
    }

    /// `None` if the registry says that there is no such thing.
    fn ask(&self, method: Method, url: &str, body: Option<Json>, subject: &str) -> Result<Option<Reply>> {
        self.unless_absent(self.http.request(&method, url, body.as_ref())?, subject)
    }

    fn unless_absent(&self, reply: Reply, subject: &str) -> Result<Option<Reply>> {
        match reply {
            reply if reply.is_success() => Ok(Some(reply)),
            reply if reply.is_absence() => Ok(None),
            reply => Err(self.http.refusal(&reply, subject)),
        }
    }

    fn subject_url(&self, subject: &str, path: &str) -> String {
        format!("{}/subjects/{subject}{path}", self.http.url)
    }

    fn ask_subject(&self, method: Method, subject: &str, path: &str, body: Option<Json>) -> Result<Option<Reply>> {
        Ok(self.ask(method, &self.subject_url(subject, path), body, subject)?.filter(|reply| self.is_own(reply)))
    }

    /// Where its own context lacks a subject, Confluent's registry answers from another, whose ids mean nothing here.
    fn is_own(&self, reply: &Reply) -> bool {
        let own = self.http.url.rsplit_once("/contexts/").map_or("", |(_, context)| context.trim_matches([':', '.']));
        let context = context_of(reply.body["subject"].as_str().unwrap_or_default());
        context.is_empty() || context == own
    }

    fn parse(&self, id: SchemaId, reply: &Reply) -> Result<Registered> {
        let schema = serde_json::from_str(reply.body["schema"].as_str().unwrap_or_default()).map_err(|error| {
            let fix = "give Rowcast topics of its own, with `name` or kafka.topics.template";
            Kind::Schema.error(format!("schema {} at {} is not Avro", id.0, self.http.url)).cause(error).fix(fix)
        })?;
        Ok(Registered { id, schema })
    }

    fn id_in(&self, reply: &Reply, subject: &str) -> Result<SchemaId> {
        let id = reply.body["id"].as_u64().and_then(|id| id.try_into().ok());
        id.map(SchemaId).ok_or_else(|| self.http.refusal(reply, subject))
    }

    pub fn latest(&self, subject: &str) -> Result<Option<Registered>> {
        self.latest_in(self.http.request(&Method::GET, &self.subject_url(subject, LATEST), None)?, subject)
    }

    /// As `latest` for each, all at once.
    pub fn latest_of_all(&self, subjects: &[String]) -> Vec<Result<Option<Registered>>> {
        let call = |subject: &String| Call { method: Method::GET, url: self.subject_url(subject, LATEST), body: None };
        let replies = self.http.request_all(&subjects.iter().map(call).collect::<Vec<_>>());
        replies.into_iter().zip(subjects).map(|(reply, subject)| self.latest_in(reply?, subject)).collect()
    }

    fn latest_in(&self, reply: Reply, subject: &str) -> Result<Option<Registered>> {
        let reply = self.unless_absent(reply, subject)?.filter(|reply| self.is_own(reply));
        reply.map(|reply| self.parse(self.id_in(&reply, subject)?, &reply)).transpose()
    }

    /// The newest `most` versions, and whether those are all.
    pub fn versions(&self, subject: &str, most: usize) -> Result<(Vec<Registered>, bool)> {
        let listed = self.ask_subject(Method::GET, subject, "/versions", None)?;
        let numbers = listed.and_then(|reply| reply.body.as_array().cloned()).unwrap_or_default();
        let mut versions = Vec::new();
        for number in numbers.iter().rev().take(most).filter_map(Json::as_u64) {
            if let Some(reply) = self.ask_subject(Method::GET, subject, &format!("/versions/{number}"), None)? {
                versions.push(self.parse(self.id_in(&reply, subject)?, &reply)?);
            }
        }
        Ok((versions, numbers.len() <= most))
    }

    pub fn by_id(&self, id: SchemaId) -> Result<Registered> {
        let reply = self.http.request(&Method::GET, &format!("{}/schemas/ids/{}", self.http.url, id.0), None)?;
        if !reply.is_success() {
            return Err(self.http.refusal(&reply, &format!("schema {}", id.0)));
        }
        self.parse(id, &reply)
    }

    pub fn look_up(&self, subject: &str, schema: &Json) -> Result<Option<SchemaId>> {
        let reply = self.ask_subject(Method::POST, subject, "", Some(body(schema)))?;
        reply.map(|reply| self.id_in(&reply, subject)).transpose()
    }

    pub fn register(&self, subject: &str, schema: &Json) -> Result<Result<SchemaId, Incompatible>> {
        let url = self.subject_url(subject, "/versions");
        self.registration_in(self.http.request(&Method::POST, &url, Some(&body(schema)))?, subject)
    }

    /// As `register` for each subject and its schema, all at once. No subject may come twice.
    pub fn register_all(&self, schemas: &[(String, Json)]) -> Vec<Result<Result<SchemaId, Incompatible>>> {
        let call = |(subject, schema): &(String, Json)| Call {
            method: Method::POST,
            url: self.subject_url(subject, "/versions"),
            body: Some(body(schema)),
        };
        let replies = self.http.request_all(&schemas.iter().map(call).collect::<Vec<_>>());
        replies.into_iter().zip(schemas).map(|(reply, (subject, _))| self.registration_in(reply?, subject)).collect()
    }

    fn registration_in(&self, reply: Reply, subject: &str) -> Result<Result<SchemaId, Incompatible>> {
        match reply {
            reply if reply.status == 409 => Ok(Err(Incompatible)),
            reply if reply.is_success() => self.id_in(&reply, subject).map(Ok),
            reply => Err(self.http.refusal(&reply, subject)),
        }
    }

    /// Apicurio takes NONE on Confluent's route to mean "as the global rule", so there its own route is used.
    fn apicurio_rules(&self, subject: &str) -> Option<String> {
        let (root, _) = self.http.url.split_once("/apis/ccompat/")?;
        Some(format!("{root}/apis/registry/v2/groups/default/artifacts/{subject}/rules"))
    }

    fn rule_url(&self, subject: &str) -> String {
        match self.apicurio_rules(subject) {
            Some(rules) => format!("{rules}/COMPATIBILITY"),
            None => format!("{}/config/{subject}", self.http.url),
        }
    }

    pub fn rule(&self, subject: &str) -> Result<Rule> {
        let reply = self.ask(Method::GET, &self.rule_url(subject), None, subject)?;
        let level = |reply: Reply| {
            ["config", "compatibilityLevel"].iter().find_map(|field| reply.body[field].as_str().map(str::to_owned))
        };
        Ok(Rule(reply.and_then(level)))
    }

    pub fn replace_rule(&self, subject: &str, current: &Rule, wanted: &Rule) -> Result<()> {
        let url = self.rule_url(subject);
        let (method, url, body) = match (&wanted.0, self.apicurio_rules(subject)) {
            (None, _) => (Method::DELETE, url, None),
            (Some(level), None) => (Method::PUT, url, Some(json!({"compatibility": level}))),
            (Some(level), Some(_)) if current.0.is_some() => (Method::PUT, url, Some(json!({"config": level}))),
            (Some(level), Some(rules)) => {
                (Method::POST, rules, Some(json!({"type": "COMPATIBILITY", "config": level})))
            }
        };
        self.ask(method, &url, body, subject).map(drop)
    }

    /// The rule for subjects that have none of their own.
    pub fn compatibility(&self) -> Result<String> {
        let reply = self.http.request(&Method::GET, &format!("{}/config", self.http.url), None)?;
        let level = reply.body["compatibilityLevel"].as_str().or_else(|| reply.body["compatibility"].as_str());
        level.map(str::to_owned).ok_or_else(|| self.http.refusal(&reply, "its settings"))
    }
}

fn body(schema: &Json) -> Json {
    json!({"schema": schema.to_string()})
}
