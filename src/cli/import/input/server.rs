//! Debezium Server's `application.properties`.

use crate::cli::import::properties::{Properties, Values};
use crate::cli::import::settings::chosen;

/// Prefixes with those that Kafka Connect has in their place. Of two that give one name, the earlier wins.
const PREFIXES: [(&str, &str); 9] = [
    ("debezium.format.key.", "key.converter."),
    ("debezium.format.value.", "value.converter."),
    ("debezium.format.header.", "header.converter."),
    ("debezium.transforms", "transforms"),
    ("debezium.predicates", "predicates"),
    ("debezium.source.", ""),
    ("debezium.sink.kafka.producer.", "sink.producer."),
    ("debezium.sink.", "sink."),
    ("debezium.format.", "converter."),
];

/// The simple names of the converters that the formats stand for.
const FORMATS: [(&str, &str); 5] = [
    ("json", "JsonConverter"),
    ("jsonbytearray", "JsonConverter"),
    ("avro", "AvroConverter"),
    ("binary", "BinaryDataConverter"),
    ("simplestring", "StringConverter"),
];

/// Properties may refer to one another, even in a circle.
const MAX_REFERENCES: usize = 64;

pub fn is_its_file(values: &Values) -> bool {
    !values.contains_key("connector.class") && values.keys().any(|name| name.contains("debezium.source."))
}

/// Fills in references to other properties, and spells `${NAME}` and `${NAME:default}` as Connect's `${env:...}`.
fn expanded(value: &str, all: &Values, references: &mut usize) -> String {
    let mut text = String::new();
    let mut rest = value;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix(['$', '\\']) {
            text.extend([before, "${"]);
            rest = after;
            continue;
        }
        let Some((inner, after)) = after.split_once('}') else { break };
        let (name, default) = inner.split_once(':').map_or((inner, None), |(name, default)| (name, Some(default)));
        let variable = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let variable = if variable == name { variable } else { variable.to_uppercase() };
        *references += 1;
        text += before;
        text += &match (all.get(name), default) {
            (Some(other), _) if *references <= MAX_REFERENCES => expanded(other, all, references),
            // Unescaped, it can only be meant for the outbox router.
            (None, None) if name == "routedByValue" => "${routedByValue}".into(),
            (None, None) if !name.is_empty() => format!("${{env:{variable}}}"),
            (None, Some(default)) if !name.is_empty() && !default.starts_with(':') && !default.contains("${") => {
                format!("${{env:{variable}:-{default}}}")
            }
            _ => "${unknown:}".into(),
        };
        rest = after;
    }
    text + rest
}

/// A packaged server runs under Quarkus's profile `prod`.
fn under_profile(mut values: Values, properties: &mut Properties) -> Values {
    let profiled: Values = values.extract_if(.., |name, _| name.starts_with('%')).collect();
    let active = values.get("quarkus.profile").map_or("prod", |profile| profile.trim()).to_owned();
    for (name, value) in profiled {
        let Some((profiles, name)) = name[1..].split_once('.') else { continue };
        if profiles.split(',').any(|profile| profile == active) {
            values.insert(name.into(), value);
        } else if name.starts_with("debezium.") {
            properties.assume("the profile in quarkus.profile, or else `prod`; other profiles' properties are ignored");
        }
    }
    values
}

pub fn connector(values: Values) -> Properties {
    let mut properties = Properties::default();
    let all = under_profile(values, &mut properties);
    let mut values: Values = all.iter().map(|(name, value)| (name.clone(), expanded(value, &all, &mut 0))).collect();
    let formats = ["key", "value", "header"].map(|side| (side, values.remove(&format!("debezium.format.{side}"))));
    for (theirs, ours) in PREFIXES {
        for (name, value) in values.extract_if(.., |name, _| name.starts_with(theirs)) {
            let translated = name.replacen(theirs, ours, 1);
            if translated.starts_with("converter.") {
                properties.add(&format!("key.{translated}"), &name, &value);
                properties.add(&format!("value.{translated}"), &name, &value);
            } else {
                properties.add(&translated, &name, &value);
            }
        }
    }
    for (side, format) in formats {
        let class = chosen(&FORMATS, format.as_deref().unwrap_or("json").trim()).unwrap_or("another");
        let class = match properties.get(&format!("{side}.converter.apicurio.registry.url")) {
            Some(_) if class == "AvroConverter" => "io.apicurio.registry.utils.converter.AvroConverter",
            Some(_) if class == "JsonConverter" => "io.apicurio.registry.utils.converter.ExtJsonConverter",
            _ => class,
        };
        properties.add(&format!("{side}.converter"), &format!("debezium.format.{side}"), class);
    }
    if properties.take("sink.type").as_deref() != Some("kafka") {
        properties.differs("sink.type", "the sink is not Kafka, and Rowcast writes only to Kafka: consumers must move");
    }
    for name in values.keys().filter(|name| name.starts_with("debezium.")) {
        properties.note(name, "Rowcast has no equivalent of it");
    }
    properties
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expressions_become_connects() {
        let all = Values::from([("site".into(), "eu".into()), ("loop".into(), "${loop}${loop}".into())]);
        let expand = |value| expanded(value, &all, &mut 0);
        assert_eq!(expand("${site}.${HOST}:${db.port:3306}"), "eu.${env:HOST}:${env:DB_PORT:-3306}");
        assert_eq!(expand(r"$${a}\${b}$1"), "${a}${b}$1");
        assert!(expand("${loop}").starts_with("${unknown:}"));
    }
}
