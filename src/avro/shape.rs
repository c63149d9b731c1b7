//! The choices that a user has about how a column is published.

use serde::Deserialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TypeMode {
    #[default]
    Avro,
    Debezium,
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
