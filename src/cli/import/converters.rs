//! The converters of keys and values, which decide the format.

use serde_json::Value as Json;

use super::properties::Properties;
use super::settings::{chosen, set, simple_name, switch};
use super::version::Release;
use crate::avro::names;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum WorkerConverter {
    /// Confluent's AvroConverter
    Avro,
    /// JsonConverter with schemas.enable=true, its default
    Json,
    /// JsonConverter with schemas.enable=false
    JsonWithoutSchemas,
    /// StringConverter
    String,
}

/// What the command line tells of the Connect worker.
pub struct Worker {
    pub key: Option<WorkerConverter>,
    pub value: Option<WorkerConverter>,
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Avro,
    Json { has_schemas: bool, has_numeric_decimals: bool },
}

impl Format {
    fn json(has_schemas: bool) -> Self {
        Self::Json { has_schemas, has_numeric_decimals: false }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Avro => "Avro",
            Self::Json { has_schemas: true, .. } => "JSON with schemas",
            Self::Json { has_schemas: false, .. } => "JSON without schemas",
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Converter {
    /// How it writes a struct, if Rowcast can do the same.
    format: Option<Format>,
    /// It writes text or bytes as they are, which suits an outbox.
    is_raw: bool,
    keeps_nulls: bool,
}

impl From<WorkerConverter> for Converter {
    fn from(kind: WorkerConverter) -> Self {
        let format = match kind {
            WorkerConverter::Avro => Some(Format::Avro),
            WorkerConverter::Json => Some(Format::json(true)),
            WorkerConverter::JsonWithoutSchemas => Some(Format::json(false)),
            WorkerConverter::String => None,
        };
        Self { format, is_raw: format.is_none(), keeps_nulls: false }
    }
}

impl Converter {
    /// `name` is the property that holds its class, and `options` begins the names of its options.
    fn take(properties: &mut Properties, name: &str, options: &str) -> Option<Self> {
        let class = properties.take(name)?;
        let option = |option: &str| format!("{options}.{option}");
        // Connect finds a plugin by its simple name too, with or without this ending.
        Some(match simple_name(&class).trim_end_matches("Converter") {
            "Json" => {
                let formats = [("base64", false), ("numeric", true)];
                let numeric = properties.take_as(&option("decimal.format"), |format| chosen(&formats, format));
                let schemas = properties.take_as(&option("schemas.enable"), switch);
                for unread in [option("schemas.enable"), option("decimal.format")] {
                    if properties.take(&unread).is_some() {
                        properties.differs(&unread, "the value is not one that Rowcast knows, so the default applies");
                    }
                }
                let format =
                    Format::Json { has_schemas: schemas != Some(false), has_numeric_decimals: numeric == Some(true) };
                let keeps_nulls = properties.take_as(&option("replace.null.with.default"), switch) == Some(false);
                Self { format: Some(format), is_raw: false, keeps_nulls }
            }
            "Avro" => {
                if class.contains('.') && !class.starts_with("io.confluent.") {
                    let what = "Avro is framed and registered as by Confluent's converter, not as by this one";
                    properties.differs(name, what);
                }
                let keeps_nulls = properties.take_as(&option("ignore.default.for.nullables"), switch) == Some(true);
                Self { format: Some(Format::Avro), is_raw: false, keeps_nulls }
            }
            "String" | "ByteArray" | "BinaryData" | "ByteBuffer" => {
                // Debezium's own hand all that is not bytes to a delegate.
                let delegate = option("delegate.converter.type");
                Self { is_raw: true, ..Self::take(properties, &delegate, &delegate).unwrap_or_default() }
            }
            _ => Self::default(),
        })
    }

    /// Connect ignores a connector's options for a converter whose class only the worker names.
    fn of(properties: &mut Properties, side: &str, flag: Option<WorkerConverter>) -> Option<Self> {
        let name = format!("{side}.converter");
        if let Some(own) = Self::take(properties, &name, &name) {
            return Some(own);
        }
        let stray = format!("{name}.schemas.enable");
        if properties.take(&stray).is_some() {
            properties.note(&stray, format!("Kafka Connect ignores it, since the connector does not set {name}"));
        }
        let workers = format!("worker.{name}");
        let in_file = Self::take(properties, &workers, &workers);
        flag.map(Self::from).or(in_file)
    }
}

pub struct Converters {
    key: Converter,
    value: Converter,
    /// The one in which Rowcast writes both.
    format: Format,
}

impl Converters {
    pub fn take(properties: &mut Properties, worker: &Worker) -> Self {
        let key = Converter::of(properties, "key", worker.key);
        let value = Converter::of(properties, "value", worker.value);
        let is_strimzi = properties.take("worker.is.strimzi").is_some();
        let usual = Converter::from(if is_strimzi { WorkerConverter::Json } else { WorkerConverter::Avro });
        let mut assume = |sides: &str, other: Option<Converter>, flag: &str| {
            let converter = other.filter(|other| other.format.is_some() && !other.is_raw && !is_strimzi);
            let converter = converter.unwrap_or(usual);
            let format = converter.format.map_or("", Format::name);
            properties.assume(format!(
                "{sides} are {format}, since the file names no converter for them. If the worker has another, pass \
                {flag}, or consumers get other bytes"
            ));
            converter
        };
        let (key, value) = match (key, value) {
            (Some(key), Some(value)) => (key, value),
            (None, Some(value)) => (assume("keys", Some(value), "--key-converter"), value),
            (Some(key), None) => (key, assume("values", Some(key), "--converter")),
            (None, None) => {
                let both = assume("keys and values", None, "--converter");
                (both, both)
            }
        };
        // Nothing but an outbox is raw, and that needs no registry.
        let fallback = if value.is_raw { Format::json(false) } else { Format::Avro };
        Self { key, value, format: value.format.or(key.format).unwrap_or(fallback) }
    }

    pub fn is_json(&self) -> bool {
        self.format != Format::Avro
    }

    /// Whether a record's field can be called so.
    pub fn allows_field(&self, name: &str) -> bool {
        !name.is_empty() && (self.is_json() || names::is_legal_field(name))
    }

    /// Whether the names of values' schemas reach consumers.
    pub fn shows_schemas(&self) -> bool {
        !matches!(self.format, Format::Json { has_schemas: false, .. })
    }

    pub fn has_raw_key(&self) -> bool {
        self.key.is_raw
    }

    pub fn has_raw_value(&self) -> bool {
        self.value.is_raw
    }

    pub fn has_value_delegate(&self) -> bool {
        self.value.is_raw && self.value.format.is_some()
    }

    pub fn set_format(&self, properties: &mut Properties, release: Release, config: &mut Json) {
        let schema_names = adjusts(properties, "schema.name.adjustment.mode");
        let field_names = adjusts(properties, "field.name.adjustment.mode");
        let field_names = field_names.or(properties.take_as("sanitize.field.names", switch));
        let Format::Json { has_schemas, has_numeric_decimals } = self.format else { return };
        config["format"] = "json".into();
        set(config, "json/schemas", Some(has_schemas));
        let mut shows_names = has_schemas;
        if let Some(Format::Json { has_schemas: in_keys, has_numeric_decimals: numeric_keys }) = self.key.format {
            shows_names |= in_keys;
            set(config, "json/key_schemas", (in_keys != has_schemas).then_some(in_keys));
            if numeric_keys != has_numeric_decimals {
                let what = "a DECIMAL in a key is written as in values, so rows with such a key change partition";
                properties.differs("key.converter.decimal.format", what);
            }
        }
        set(config, "json/decimals", has_numeric_decimals.then_some("number"));
        set(config, "json/avro_field_names", field_names.filter(|&is_on| is_on));
        let schema_names = schema_names.unwrap_or_else(|| shows_names && release.adjusts_schema_names(properties));
        set(config, "json/avro_schema_names", schema_names.then_some(true));
    }

    /// `has_structs` is false if outboxes are all that is published.
    pub fn tell_differences(&self, properties: &mut Properties, has_structs: bool) {
        let is_reproduced = |converter: Converter| match converter.format {
            _ if converter.is_raw && !has_structs => true,
            Some(format) => (format != Format::Avro) == self.is_json(),
            None => false,
        };
        let format = self.format.name();
        let except = |converter: Converter| if converter.is_raw { ", except an outbox's," } else { "" };
        if !is_reproduced(self.value) {
            let what = format!("values{} become {format}, unlike this converter's", except(self.value));
            properties.differs("value.converter", what);
        }
        if !is_reproduced(self.key) {
            let what = format!("keys{} become {format}, like the values, so rows change partition", except(self.key));
            properties.differs("key.converter", what);
        }
        if has_structs && self.value.format.is_some() && !self.value.keeps_nulls {
            let option = if self.is_json() { "replace.null.with.default" } else { "ignore.default.for.nullables" };
            properties.differs(&format!("value.converter.{option}"), NULL_STAYS);
        }
    }

    pub fn keeps_nulls(&self) -> bool {
        self.value.keeps_nulls
    }
}

pub const NULL_STAYS: &str = "NULL in a column with a default stays null, where Debezium wrote the default";

/// Whether names are made fit for Avro.
pub fn adjusts(properties: &mut Properties, name: &str) -> Option<bool> {
    let known = properties.take_as(name, |mode| chosen(&[("none", false), ("avro", true)], mode));
    if known.is_none() && properties.take(name).is_some() {
        properties.differs(name, "names are adjusted as under `avro`: `_` stays, and replaces what Avro forbids");
        return Some(true);
    }
    known
}
