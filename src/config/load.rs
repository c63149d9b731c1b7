//! From a file to a checked configuration, or to an error that names the line.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use super::{Auth, Config, JsonConfig, OutboxConfig, Placement, Sasl, TlsMode, read_text};
use crate::avro::{DELETED, TypeMode, names};
use crate::error::{Error, Kind, Result};
use crate::table::{SqlType, TableName};

const LEGAL: &str = "use only letters, digits, `.`, `_` and `-`";
const MISSING_KEY_FIX: &str =
    "add it; a configuration needs at least name, source.url, kafka.brokers and, for Avro, registry.url";
/// Of the fields, or of the headers, that are added to a record.
const MAX_ADDITIONS: usize = 100;

fn require(holds: bool, what: &str, fix: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Kind::Usage.error(what).fix(fix)) }
}

fn explain(error: &serde_saphyr::Error, path: &Path) -> Error {
    use serde_saphyr::Error::{SerdeMissingField, SerdeUnknownField};
    // The library's own rendering quotes the file, which may hold a password.
    let error = error.without_snippet();
    let line = error.location().map(|location| location.line()).filter(|&line| line > 0);
    let place = line.map_or_else(|| path.display().to_string(), |line| format!("{}, line {line}", path.display()));
    let explained = match error {
        SerdeUnknownField { field, expected, .. } => {
            let distance = |key: &&&str| strsim::damerau_levenshtein(key, &field.to_lowercase());
            let nearest = expected.iter().min_by_key(distance).filter(|key| distance(key) <= key.len().div_ceil(2));
            let guess = nearest.map(|key| format!("did you mean `{key}`? ")).unwrap_or_default();
            Kind::Usage
                .error(format!("unknown key `{field}`"))
                .fix(format!("{guess}The keys here are {}", expected.join(", ")))
        }
        SerdeMissingField { field: field @ ("token_url" | "client_id" | "client_secret"), .. } => Kind::Usage
            .error(format!("the key `{field}` is missing"))
            .fix("`oauth` needs token_url, client_id and client_secret"),
        SerdeMissingField { field, .. } => {
            Kind::Usage.error(format!("the key `{field}` is missing")).fix(MISSING_KEY_FIX)
        }
        serde_saphyr::Error::Budget { .. } => Kind::Usage
            .error("the file has more entries, nesting or aliases than any configuration needs")
            .fix("check that it is the right file; patterns can stand for long lists of names"),
        serde_saphyr::Error::NullIntoString { .. } => {
            Kind::Usage.error("a key has no value").fix("give it one, or remove the key")
        }
        other => {
            let message = other.to_string();
            let message = message.rsplit_once(" at line ").map_or(message.as_str(), |(message, _)| message);
            let fix = if message.ends_with("is not set") { "set it in the environment" } else { "correct that line" };
            Kind::Usage.error(message).fix(fix)
        }
    };
    explained.at(place)
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let mut config: Self = serde_saphyr::from_str(&read_text(path)?).map_err(|error| explain(&error, path))?;
        Arc::make_mut(&mut config.source).aws = config.aws.clone();
        config.validate().map_err(|error| error.at(path.display()))?;
        Ok(config)
    }

    fn validate(&self) -> Result<()> {
        require(
            names::is_legal_topic(&self.name) && self.name.len() <= 80,
            "`name` cannot begin a topic's name",
            &format!("{LEGAL}, at most 80"),
        )?;
        require(
            !self.source.user().is_empty(),
            "the database user is missing",
            "put it in source.url, or set source.user",
        )?;
        require(!self.kafka.brokers.is_empty(), "kafka.brokers is empty", "name at least one, as in kafka:9092")?;
        require(
            self.kafka.commit_interval().as_millis() <= 30_000,
            "kafka.commit_interval_ms would let transactions time out",
            "set it to 30000 or less",
        )?;
        for property in ["transactional.id", "group.id", "group.instance.id"] {
            require(
                !self.kafka.properties.contains_key(property),
                &format!("kafka.properties sets {property}"),
                "remove it: it follows from `name`",
            )?;
        }
        if let Some((one, other)) = self.kafka.conflicting_properties() {
            let what = format!("kafka.properties gives {one} and {other} different values");
            return Err(Kind::Usage.error(what).cause("they are two names of one setting").fix("remove one of them"));
        }
        for template in self.table_templates().chain(&self.kafka.dead_letter_topic) {
            let is_legal =
                names::is_legal_topic(&self.fill_template(template, &TableName::new("a", "b"), names::topic_part));
            require(
                is_legal,
                &format!("`{template}` gives no valid topic name"),
                &format!("{LEGAL}, and {{name}}, {{database}} and {{table}}"),
            )?;
        }
        require(
            self.kafka.dead_letter_topic.as_ref().is_none_or(|topic| !topic.replace("{name}", "").contains('{')),
            "kafka.dead_letter_topic is one topic for all tables",
            "use no placeholder but {name} in it",
        )?;
        require(
            self.kafka.topics.template.contains("{table}"),
            "kafka.topics.template would put all tables in one topic",
            "add {table} to it",
        )?;
        for pattern in self.source.tables.iter().chain(&self.source.exclude) {
            let can_match = pattern.is_regex() || pattern.text().contains(['.', '*']);
            require(
                can_match,
                &format!("the pattern `{pattern}` can match no table"),
                &format!("patterns cover database.table: write `{pattern}.*` or `*.{pattern}`"),
            )?;
        }
        for family in self.records.type_overrides.keys() {
            require(
                SqlType::is_family(family),
                &format!("records.type_overrides names the unknown type `{family}`"),
                "write types in lower case and without sizes, as in `decimal` or `bigint unsigned`",
            )?;
        }
        for rule in &self.records.columns {
            let what = |problem: &str| format!("the rule for {} {problem}", rule.pattern);
            let does_one_thing =
                rule.ways_of_hiding() == 1 || (rule.ways_of_hiding() == 0 && rule.type_override.is_some());
            require(
                does_one_thing,
                &what("must do one thing"),
                "give it one of exclude, mask, truncate and hash, or a type",
            )?;
            let has_key = self.records.hash_key.as_ref().is_some_and(|key| !key.0.is_empty());
            require(!rule.hash || has_key, &what("has no key to hash with"), "set records.hash_key")?;
        }
        self.validate_format()?;
        self.validate_routing()?;
        self.validate_logins()
    }

    fn validate_logins(&self) -> Result<()> {
        let registry = &self.registry;
        require(
            registry.token.is_none() || registry.username.is_none(),
            "the registry has both a token and a username",
            "keep one of them",
        )?;
        if let Some(oauth) = &registry.oauth {
            let has_user =
                registry.username.is_some() || registry.url.as_ref().is_some_and(|url| url.login().0.is_some());
            require(
                !has_user && registry.token.is_none(),
                "the registry has `oauth` and also a user or a token",
                "keep one of them",
            )?;
            oauth.tls.validate("registry.oauth.tls")?;
        }
        if let Some(Sasl::OAuth(oauth)) = &self.kafka.sasl {
            oauth.tls.validate("kafka.sasl.oauth.tls")?;
        }
        if self.source.auth == Auth::AwsIam {
            require(
                self.source.password().is_empty(),
                "source.auth is aws-iam, and there is a password too",
                "remove the password",
            )?;
            require(
                self.source.tls_mode() >= TlsMode::VerifyCa,
                "source.auth is aws-iam, whose token goes only to a server that has been verified",
                "remove source.tls.mode, and give RDS's certificate bundle as source.tls.ca_file",
            )?;
        }
        self.source.tls.files().validate("source.tls")?;
        self.kafka.tls.as_ref().map_or(Ok(()), |tls| tls.validate("kafka.tls"))?;
        self.registry.tls.validate("registry.tls")
    }

    fn validate_format(&self) -> Result<()> {
        require(self.is_json() || self.registry.url.is_some(), "the key `registry.url` is missing", MISSING_KEY_FIX)?;
        require(
            self.is_json() || self.json == JsonConfig::default(),
            "the `json` section has no effect on Avro",
            "set `format: json`, or remove the section",
        )?;
        require(
            !self.json.has_numeric_decimals() || self.types == TypeMode::Debezium,
            "json.decimals has an effect only under `types: debezium`",
            "remove it; `type_overrides: {decimal: decimal}` under `records` gives bare numbers",
        )?;
        let flat = &self.records.flat;
        let deleted = flat.deletes.are_rewritten().then(|| DELETED.to_owned());
        self.validate_field_names(
            "records.flat.fields",
            flat.fields().into_iter().map(|field| field.name).chain(deleted),
        )?;
        validate_header_names("records.flat.headers", flat.headers().into_iter().map(|header| header.name))
    }

    fn validate_routing(&self) -> Result<()> {
        for rename in &self.kafka.topics.rename {
            let sample = rename.rewrite.with_groups_as("a");
            require(
                names::is_legal_topic(&sample),
                &format!("kafka.topics.rename gives names like `{sample}`"),
                LEGAL,
            )?;
        }
        for rule in &self.records.tables {
            require(
                !rule.routes_twice(),
                &format!("the rule for {} has `outbox`, and also `topic`, `merge` or `envelope`", rule.pattern),
                "remove those; an outbox's topics are named by `topic` under `outbox`",
            )?;
        }
        for merge in self.merges() {
            self.validate_field_names("merge.field", [merge.field.clone()])?;
        }
        self.records.outboxes().try_for_each(|outbox| self.validate_outbox(outbox))
    }

    fn validate_outbox(&self, outbox: &OutboxConfig) -> Result<()> {
        require(
            names::is_legal_topic(&self.outbox_topic(outbox, "a")),
            &format!("`{}` gives no valid topic name for an outbox", outbox.topic),
            &format!("{LEGAL}, and {{name}} and {{value}}"),
        )?;
        require(
            !outbox.expand_json || (self.is_json() && !outbox.raw_payload),
            "an outbox's expand_json needs its payload to be written as JSON",
            "set `format: json` and remove raw_payload, or remove expand_json; raw_payload alone sends the document's own text",
        )?;
        require(
            outbox.fields.is_empty() || !outbox.raw_payload,
            "an outbox's raw_payload leaves no place for its `fields`",
            "send those columns as `headers`",
        )?;
        let names = |placements: &[Placement]| placements.iter().map(|placed| placed.name.clone()).collect::<Vec<_>>();
        self.validate_field_names("outbox.fields", names(&outbox.fields).into_iter().chain(["payload".into()]))?;
        validate_header_names("outbox.headers", names(&outbox.headers))
    }

    fn validate_field_names(&self, setting: &str, fields: impl IntoIterator<Item = String>) -> Result<()> {
        let mut seen = HashSet::new();
        for name in fields {
            require(
                if self.is_json() { !name.is_empty() } else { names::is_legal_field(&name) },
                &format!("{setting}: `{name}` cannot be the name of a field"),
                "use letters, digits and `_`, with no digit first",
            )?;
            let what = format!("{setting}: two fields are named `{name}`");
            require(seen.insert(name), &what, "give one another name, after a `:`")?;
        }
        require(seen.len() <= MAX_ADDITIONS, &format!("{setting} has over {MAX_ADDITIONS} fields"), "remove some")
    }
}

fn validate_header_names(setting: &str, headers: impl IntoIterator<Item = String>) -> Result<()> {
    for (count, name) in headers.into_iter().enumerate() {
        require(count < MAX_ADDITIONS, &format!("{setting} has over {MAX_ADDITIONS} headers"), "remove some")?;
        require(
            !name.is_empty() && !name.starts_with("rowcast.") && !name.contains(char::is_control),
            &format!("{setting}: `{}` cannot be the name of a header", name.escape_debug()),
            "use a name without control characters, and leave those that begin with `rowcast.` to the connector",
        )?;
    }
    Ok(())
}
