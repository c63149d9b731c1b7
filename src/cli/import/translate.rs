//! Debezium's properties to Rowcast's settings.

use serde_json::{Value as Json, json};

use super::converters::{Converters, Worker};
use super::filters::{self, expressions, pattern};
use super::properties::Properties;
use super::settings::{chosen, positive, set, switch, with_variables};
use super::version::{Release, Version};
use super::{kafka, transforms};
use crate::avro::{Op, names};
use crate::error::{Kind, Result};

const BINARY_TYPES: &[&str] = &["binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob"];

/// A property, its value that needs no setting, the SQL types that it covers, and its other values with our names.
type TypeMode = (&'static str, &'static str, &'static [&'static str], &'static [(&'static str, &'static str)]);
const TYPE_MODES: [TypeMode; 4] = [
    ("decimal.handling.mode", "precise", &["decimal"], &[("double", "double"), ("string", "string")]),
    ("bigint.unsigned.handling.mode", "long", &["bigint unsigned"], &[("precise", "decimal")]),
    ("binary.handling.mode", "bytes", BINARY_TYPES, &[("hex", "hex"), ("base64", "base64")]),
    ("time.precision.mode", "adaptive_time_microseconds", &["date", "time", "datetime"], &[("connect", "millis")]),
];

/// Values that ask for what Rowcast does anyway.
const AS_IT_IS: [(&str, &str); 13] = [
    ("tasks.max", "1"),
    ("include.query", "false"),
    ("skip.messages.without.change", "false"),
    ("enable.time.adjuster", "false"),
    ("topic.naming.strategy", "io.debezium.schema.DefaultTopicNamingStrategy"),
    ("topic.naming.strategy", "io.debezium.schema.SchemaTopicNamingStrategy"),
    ("topic.transaction", "transaction"),
    ("topic.heartbeat.prefix", "__debezium-heartbeat"),
    ("heartbeat.topics.prefix", "__debezium-heartbeat"),
    ("header.converter", "org.apache.kafka.connect.storage.SimpleHeaderConverter"),
    ("source.struct.version", "v2"),
    ("key.converter.key.subject.name.strategy", TOPIC_NAME_STRATEGY),
    ("value.converter.value.subject.name.strategy", TOPIC_NAME_STRATEGY),
];
const TOPIC_NAME_STRATEGY: &str = "io.confluent.kafka.serializers.subject.TopicNameStrategy";

pub fn translate(properties: &mut Properties, worker: &Worker, version: Option<Version>) -> Result<Json> {
    let lacking = |what: &str| {
        Kind::Usage.error(what).fix("give the whole configuration of a Debezium MySQL or MariaDB connector")
    };
    let class = properties.take("connector.class").ok_or_else(|| lacking("it has no connector.class"))?;
    if !["MySqlConnector", "MariaDbConnector"].iter().any(|name| class.ends_with(name)) {
        return Err(lacking("its connector.class is not for MySQL or MariaDB"));
    }
    let release = Release::of(properties, version);
    let mut spellings = ["topic.prefix", "database.server.name"];
    if release.is_known_before(Version(2, 0)) {
        spellings.reverse();
    }
    let name = spellings.iter().find_map(|spelling| properties.take(spelling));
    if name.as_deref().is_some_and(|name| name.contains("${")) {
        let fix = "write the name itself in its place: the topics' names and the offset depend on it";
        return Err(Kind::Usage.error("its topic.prefix holds a variable").fix(fix));
    }
    let name =
        name.filter(|name| names::is_legal_topic(name)).ok_or_else(|| lacking("it has no usable topic.prefix"))?;
    properties.take("name");
    for (property, usual) in AS_IT_IS {
        properties.take_as(property, |value| (value == usual).then_some(()));
    }
    let mut config = json!({"name": name, "types": "debezium"});
    let converters = Converters::take(properties, worker);
    converters.set_format(properties, release, &mut config);
    source(properties, &mut config)?;
    kafka::translate(properties, &mut config);
    if !converters.is_json() {
        kafka::registry(properties, &mut config);
    }
    records(properties, &mut config)?;
    let heartbeat = properties.take_as("heartbeat.interval.ms", |millis| millis.parse::<u32>().ok());
    set(&mut config, "extra_topics/transactions", properties.take_as("provide.transaction.metadata", switch));
    set(
        &mut config,
        "extra_topics/heartbeat_seconds",
        heartbeat.filter(|&millis| millis > 0).map(|millis| millis.div_ceil(1000)),
    );
    transforms::translate(properties, &converters, release, &mut config)?;
    filters::require_none_left(properties)?;
    if properties.take_as("include.schema.changes", switch) != Some(false) {
        let what = format!("the topic {name}, of schema changes, gets no more records; see extra_topics.ddl");
        properties.differs("include.schema.changes", what);
    }
    Ok(config)
}

fn source(properties: &mut Properties, config: &mut Json) -> Result<()> {
    let mut text = |name: &str, fallback: &str| {
        let value = properties.take_as(name, with_variables).filter(|value| !value.is_empty());
        if value.is_none() && properties.take(name).is_some() {
            properties.note(name, format!("a config provider holds it, so {fallback} stands in its place"));
        }
        value.unwrap_or_else(|| fallback.into())
    };
    let host = text("database.hostname", "${DB_HOST}");
    let port = text("database.port", "3306");
    let user = text("database.user", "${DB_USER}");
    config["source"] = json!({"url": format!("mysql://{host}:{port}"), "user": user, "password": "${DB_PASSWORD}"});
    properties.take("database.password");
    set(config, "source/server_id", properties.take_as("database.server.id", positive));
    set(config, "source/databases", Some(filters::included(properties, "database")?));
    set(config, "source/tables", Some(filters::included(properties, "table")?));
    set(config, "source/exclude", Some(filters::excluded_tables(properties)?));
    let starts = [
        ("initial", "snapshot"),
        ("when_needed", "snapshot"),
        ("no_data", "latest"),
        ("schema_only", "latest"),
        ("never", "earliest"),
    ];
    set(config, "source/start", properties.take_as("snapshot.mode", |mode| chosen(&starts, mode)));
    let modes = [
        ("disabled", "disabled"),
        ("disable", "disabled"),
        ("preferred", "preferred"),
        ("required", "required"),
        ("trust", "required"),
        ("verify-ca", "verify-ca"),
        ("verify-identity", "verify-identity"),
        ("verify-full", "verify-identity"),
    ];
    set(
        config,
        "source/tls/mode",
        properties.take_as("database.ssl.mode", |mode| chosen(&modes, &mode.replace('_', "-"))),
    );
    Ok(())
}

fn records(properties: &mut Properties, config: &mut Json) -> Result<()> {
    let operations = |list: &str| {
        let codes: Vec<String> = expressions(list).filter(|&code| code != "none").map(str::to_owned).collect();
        codes.iter().all(|code| code.parse::<Op>().is_ok()).then_some(codes)
    };
    set(
        config,
        "records/skip_operations",
        properties.take_as("skipped.operations", operations).or(Some(vec!["t".into()])),
    );
    set(config, "records/tombstones", properties.take_as("tombstones.on.delete", switch));
    for (property, usual, types, choices) in TYPE_MODES {
        let choice = |mode: &str| chosen(&[(usual, None)], mode).or_else(|| chosen(choices, mode).map(Some));
        let choice = properties.take_as(property, choice).flatten();
        for sql in types {
            set(config, &format!("records/type_overrides/{sql}"), choice);
        }
    }
    set(config, "records/tables", properties.take_as("message.key.columns", key_rules));
    set(config, "records/columns", Some(filters::column_rules(properties)?));
    set(config, "records/only_columns", Some(filters::included(properties, "column")?));
    Ok(())
}

/// `table:a,b;other:c`. `None` if a column is itself an expression.
fn key_rules(list: &str) -> Option<Vec<Json>> {
    let rule = |entry: &str| {
        let (table, columns) = entry.rsplit_once(':')?;
        let columns: Vec<&str> = columns.split(',').map(str::trim).collect();
        let is_plain = columns.iter().all(|column| column.chars().all(|c| c.is_alphanumeric() || c == '_'));
        is_plain.then_some(json!({"match": pattern("", table.trim()).ok()?, "key": columns}))
    };
    list.split(';').filter(|entry| !entry.trim().is_empty()).map(rule).collect()
}
