//! A record as the producer takes it.

use std::sync::Arc;

#[derive(Debug, Clone)]
pub struct Header {
    pub name: Arc<str>,
    pub value: Option<Vec<u8>>,
}

impl Header {
    pub fn new(name: &str, value: impl Into<Vec<u8>>) -> Self {
        Self { name: name.into(), value: Some(value.into()) }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub topic: &'a str,
    /// `None` leaves it to the key.
    pub partition: Option<i32>,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: &'a [Header],
    /// `None` is the time of sending.
    pub timestamp_millis: Option<i64>,
}

impl Message<'_> {
    /// Whether it is no more than a key and a value.
    pub(super) fn is_pair(&self) -> bool {
        self.partition.is_none() && self.headers.is_empty() && self.timestamp_millis.is_none()
    }
}
