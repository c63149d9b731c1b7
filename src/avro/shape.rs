//! The choices that a user has about how a column is published.

use serde::Deserialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TypeMode {
    #[default]
    Avro,
    Debezium,
    /// What stands for `Avro` in JSON: values as `tail` prints them.
    #[serde(skip)]
    Plain,
}

/// What holds for all records of a connector.
#[derive(Debug, Clone, Copy)]
pub struct Conventions {
    pub mode: TypeMode,
    /// Whether fields get names that Avro allows, rather than their columns' own.
    pub has_avro_names: bool,
    /// The least precision of a DECIMAL in a key.
    pub key_precision: u8,
}

impl From<TypeMode> for Conventions {
    fn from(mode: TypeMode) -> Self {
        Self { mode, has_avro_names: mode != TypeMode::Plain, key_precision: 65 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TypeOverride {
    Boolean,
    Long,
    Decimal,
    Double,
    String,
    Bytes,
    Hex,
    Base64,
    Millis,
}

#[derive(Clone)]
pub enum Redaction {
    Mask(String),
    /// To this many characters, or bytes of a binary value.
    Truncate(usize),
    /// HMAC-SHA-256 under this key.
    Hash(openssl::pkey::PKey<openssl::pkey::Private>),
}

#[derive(Clone, Default)]
pub struct ColumnShape {
    pub excluded: bool,
    pub redaction: Option<Redaction>,
    pub type_override: Option<TypeOverride>,
}
