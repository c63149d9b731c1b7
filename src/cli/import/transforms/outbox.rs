//! The outbox EventRouter. Without it whole rows would be published, so what cannot be read of it is refused.

use std::collections::HashSet;

use serde_json::{Value as Json, json};

use super::expression::Rewrite;
use super::step::Step;
use crate::cli::import::converters::Converters;
use crate::cli::import::properties::Properties;
use crate::cli::import::settings::{chosen, has_provider, is_header_name, push, set, switch, verbatim};
use crate::error::Result;

const COLUMNS: [(&str, &str); 5] = [
    ("route.by.field", "route_by"),
    ("table.field.event.key", "key"),
    ("table.field.event.payload", "payload"),
    ("table.field.event.id", "id"),
    ("table.field.event.timestamp", "timestamp"),
];

pub struct Outbox {
    pub settings: Json,
    /// Where a row would go whose route comes out as `example`.
    pub sample_topic: String,
}

fn take<T>(
    properties: &mut Properties,
    step: &Step,
    option: &str,
    read: impl FnOnce(&str) -> Option<T>,
) -> Result<Option<T>> {
    let Some(value) = properties.take(&step.option(option)) else { return Ok(None) };
    let value = Some(value.as_str()).filter(|value| !has_provider(value)).and_then(read);
    value.map(Some).ok_or_else(|| step.refusal(option, "give it a value that Debezium documents, without a variable"))
}

/// Returns the sample topic.
fn route(properties: &mut Properties, step: &Step, outbox: &mut Json) -> Result<String> {
    let mut text = |option| take(properties, step, option, |text| Some(text.to_owned()));
    let from = text("route.topic.regex")?.unwrap_or_else(|| "(?<routedByValue>.*)".into());
    let to = text("route.topic.replacement")?.unwrap_or_else(|| "outbox.event.${routedByValue}".into());
    let rewrite = Rewrite::new(&from, &to).ok_or_else(|| {
        let advice = "write it without look-around or back-references, and name only its groups in the replacement";
        step.refusal("route.topic.regex", advice)
    })?;
    if !rewrite.gives_legal_topics() {
        return Err(step.refusal("route.topic.replacement", "make it give a name that Kafka allows"));
    }
    let topic = if rewrite.from.matches_anything() {
        rewrite.apply("{value}")
    } else {
        // The fixed parts belong in `topic`, which bounds the names that a row can choose.
        let [prefix, groups, suffix] = around_groups(&to);
        outbox["rewrite"] = json!({"from": verbatim(&from), "to": verbatim(groups)});
        let topic = format!("{prefix}{{value}}{suffix}");
        if topic != "{value}" {
            let what = format!("an event whose route does not match goes to {topic}, not to the topic that it names");
            properties.differs(&step.option("route.topic.regex"), what);
        }
        topic
    };
    if topic == "{value}" {
        properties.assume(
            "the outbox's topics exist, or the cluster has under 100. Any name fits its `topic`, so all topics count \
            against its max_topics",
        );
    }
    let sample = topic.replace("{value}", "example");
    outbox["topic"] = topic.into();
    Ok(sample)
}

/// A replacement in three parts, of which the first and last have no group and no escape.
fn around_groups(replacement: &str) -> [&str; 3] {
    let (prefix, rest) = replacement.split_at(replacement.find(['$', '\\']).unwrap_or(replacement.len()));
    let last = rest.rfind(['$', '\\']).map_or("", |start| &rest[start..]);
    let suffix = match last.split_once('}') {
        Some((_, suffix)) => suffix,
        None if last.starts_with('$') => last[1..].trim_start_matches(|c: char| c.is_ascii_digit()),
        None => "",
    };
    [prefix, &rest[..rest.len() - suffix.len()], suffix]
}

/// `column:placement[:alias],...` as pairs of our setting and its entry.
fn placements(list: &str, converters: &Converters) -> Option<Vec<(&'static str, String)>> {
    let settings = [("header", "headers"), ("envelope", "fields"), ("partition", "partition")];
    let mut fields = HashSet::from(["payload".to_owned()]);
    let placed = |entry: &str| {
        let parts: Vec<&str> = entry.split(':').map(str::trim).collect();
        let setting = chosen(&settings, parts.get(1)?).filter(|_| !parts.contains(&""))?;
        let name = *parts.get(2).unwrap_or(&parts[0]);
        let is_allowed = match setting {
            "fields" => converters.allows_field(name) && fields.insert(name.into()),
            _ => is_header_name(name),
        };
        match parts[..] {
            _ if !is_allowed => None,
            [column, _, alias] if setting != "partition" => Some((setting, verbatim(&format!("{column}:{alias}")))),
            [column, _] | [column, _, _] => Some((setting, verbatim(column))),
            _ => None,
        }
    };
    list.split(',').filter(|entry| !entry.trim().is_empty()).map(placed).collect()
}

fn payload(properties: &mut Properties, step: &Step, converters: &Converters, outbox: &mut Json) -> Result<()> {
    let expands = take(properties, step, "table.expand.json.payload", switch)? == Some(true);
    let behaviours = [("ignore", false), ("optional_bytes", true)];
    let keeps_nulls = take(properties, step, "table.json.payload.null.behavior", |name| chosen(&behaviours, name))?;
    let has_fields = outbox.get("fields").is_some();
    // A converter for bytes hands a struct to its delegate.
    let is_raw = converters.has_raw_value() && !has_fields && !(expands && converters.has_value_delegate());
    if converters.has_raw_value() && !converters.has_value_delegate() && (expands || has_fields) {
        let what = "a payload with fields is written in the configured format, and an expanded one as the column's \
            text, not as Java prints a struct";
        properties.differs("value.converter", what);
    }
    if expands && !is_raw && converters.is_json() {
        outbox["expand_json"] = true.into();
        set(outbox, "keep_nulls", keeps_nulls.filter(|&keeps| keeps));
    } else if expands && !is_raw {
        let what = "the payload is an Avro string, not a record: only `format: json` expands it";
        properties.differs(&step.option("table.expand.json.payload"), what);
    }
    set(outbox, "raw_key", converters.has_raw_key().then_some(true));
    set(outbox, "raw_payload", is_raw.then_some(true));
    Ok(())
}

pub fn translate(properties: &mut Properties, step: &Step, converters: &Converters) -> Result<Outbox> {
    let mut outbox = json!({});
    let sample_topic = route(properties, step, &mut outbox)?;
    for (option, setting) in COLUMNS {
        set(&mut outbox, setting, take(properties, step, option, |column| Some(verbatim(column)))?);
    }
    let placed = take(properties, step, "table.fields.additional.placement", |list| placements(list, converters))?;
    for (setting, entry) in placed.unwrap_or_default() {
        if setting == "partition" {
            outbox[setting] = entry.into();
        } else {
            push(&mut outbox, setting, entry);
        }
    }
    payload(properties, step, converters, &mut outbox)?;
    set(&mut outbox, "tombstone_on_empty", take(properties, step, "route.tombstone.on.empty.payload", switch)?);
    let behaviours = [("warn", "warn"), ("error", "warn"), ("fatal", "stop")];
    for option in ["debezium.op.invalid.behavior", "table.op.invalid.behavior"] {
        set(&mut outbox, "updates", take(properties, step, option, |name| chosen(&behaviours, name))?);
    }
    // Debezium declares this option, but reads the column only if it is placed.
    properties.take(&step.option("table.field.event.type"));
    let version = step.option("table.field.event.schema.version");
    if properties.take(&version).is_some() && outbox.get("fields").is_some() && converters.shows_schemas() {
        properties.differs(&version, "the value's schema has no version");
    }
    let old_key = step.option("table.field.event.payload.id");
    if outbox.get("key").is_none() && properties.take(&old_key).is_some_and(|column| column != "aggregateid") {
        properties.differs(&old_key, "the key is the column aggregateid, where Debezium 1 took this one; see `key`");
    }
    Ok(Outbox { settings: outbox, sample_topic })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fixed_text_is_parted_from_the_groups() {
        assert_eq!(around_groups("a.${x}.$1-b"), ["a.", "${x}.$1", "-b"]);
        assert_eq!(around_groups("${x}1"), ["", "${x}", "1"]);
        assert_eq!(around_groups(r"a\.$1\.b"), ["a", r"\.$1\.b", ""]);
        assert_eq!(around_groups("all"), ["all", "", ""]);
    }
}
