//! The calls to librdkafka's producer that the rdkafka crate lacks. They take `unsafe`.
//!
//! The crate names each record's topic, which librdkafka then finds by walking a list, and its `flush` waits in steps
//! of 100 ms. Here a topic has a handle, records go over many at a time, and a flush ends with its last answer.

#![allow(unsafe_code)]

use std::ffi::{CString, c_int, c_void};
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::time::Duration;

use rdkafka::bindings::{
    RD_KAFKA_MSG_F_COPY, rd_kafka_flush, rd_kafka_last_error, rd_kafka_message_t, rd_kafka_produce_batch,
    rd_kafka_topic_destroy, rd_kafka_topic_new, rd_kafka_topic_t,
};
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::producer::{BaseProducer, Producer, PurgeConfig};
use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR as NO_ERROR;

use super::client::Listener;
use super::token_keeper::Kept;
use crate::runtime::{self, allow};

const PARTITION_BY_KEY: i32 = -1;
/// For how long the client may outlive its producer.
const REPORTS_WAIT: Duration = Duration::from_millis(100);

/// A key and a value.
pub type Pair<'a> = (Option<&'a [u8]>, Option<&'a [u8]>);

type Client = Arc<Kept<BaseProducer<Listener>>>;

pub struct TopicHandle {
    topic: NonNull<rd_kafka_topic_t>,
    /// A topic must not outlive its client.
    _client: Client,
}

// SAFETY: librdkafka's handles may be used from any thread.
unsafe impl Send for TopicHandle {}

impl Drop for TopicHandle {
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference that `open_topic` took, while the client is still alive.
        unsafe { rd_kafka_topic_destroy(self.topic.as_ptr()) }
    }
}

pub struct NativeProducer {
    client: Client,
}

impl Deref for NativeProducer {
    type Target = BaseProducer<Listener>;

    fn deref(&self) -> &Self::Target {
        &self.client
    }
}

/// Null stands for none.
fn pointer(bytes: Option<&[u8]>) -> *mut c_void {
    bytes.map_or(ptr::null_mut(), |bytes| bytes.as_ptr().cast_mut().cast())
}

impl TopicHandle {
    /// Queues records for one partition, or else each for its key's. The error is the first that was refused, and
    /// why. If the queue was full, all that follow it were refused too.
    pub fn enqueue(&self, partition: Option<i32>, records: &[Pair<'_>]) -> Result<(), (usize, Code)> {
        let message = |&(key, value): &Pair<'_>| rd_kafka_message_t {
            err: NO_ERROR,
            rkt: ptr::null_mut(),
            partition: PARTITION_BY_KEY,
            payload: pointer(value),
            len: value.map_or(0, <[u8]>::len),
            key: pointer(key),
            key_len: key.map_or(0, <[u8]>::len),
            offset: 0,
            _private: ptr::null_mut(),
        };
        let mut messages: Vec<_> = records.iter().map(message).collect();
        let count = c_int::try_from(messages.len()).map_err(|_| (0, Code::InvalidArgument))?;
        // SAFETY: the handle and its client are alive, and `count` is the array's length. Each pointer is null or has
        // its slice's length, and with this flag librdkafka only copies those bytes before it returns.
        let accepted = unsafe {
            rd_kafka_produce_batch(
                self.topic.as_ptr(),
                partition.unwrap_or(PARTITION_BY_KEY),
                RD_KAFKA_MSG_F_COPY,
                messages.as_mut_ptr(),
                count,
            )
        };
        if accepted == count {
            return Ok(());
        }
        let refused = messages.iter().enumerate().find(|(_, message)| message.err != NO_ERROR);
        Err(refused.map_or((0, Code::Unknown), |(index, message)| (index, message.err.into())))
    }
}

impl NativeProducer {
    /// A record leaves the queue once its report has been read, which a thread does from now on.
    pub fn new(client: Kept<BaseProducer<Listener>>) -> Self {
        let client = Arc::new(client);
        let polled = Arc::downgrade(&client);
        runtime::spawn("reports", move || {
            while let Some(client) = polled.upgrade() {
                client.poll(REPORTS_WAIT);
            }
        });
        Self { client }
    }

    pub fn open_topic(&self, name: &str) -> Result<TopicHandle, Code> {
        let text = CString::new(name).map_err(|_| Code::InvalidTopic)?;
        // SAFETY: the client is alive, the name is copied, and without settings the topic takes the client's.
        let handle = unsafe { rd_kafka_topic_new(self.client().native_ptr(), text.as_ptr(), ptr::null_mut()) };
        // SAFETY: it only reads a variable of this thread.
        let topic = NonNull::new(handle).ok_or_else(|| Code::from(unsafe { rd_kafka_last_error() }))?;
        Ok(TopicHandle { topic, _client: self.client.clone() })
    }

    /// Sends what lingers. Returns whether every record's report was read within `wait`.
    pub fn drain(&self, wait: Duration) -> bool {
        let millis = c_int::try_from(allow(wait).as_millis()).unwrap_or(c_int::MAX);
        // SAFETY: the client is alive.
        unsafe { rd_kafka_flush(self.client().native_ptr(), millis) == NO_ERROR }
    }
}

/// The client lives on for a moment, in which it must send nothing that would arrive after its successor's records.
impl Drop for NativeProducer {
    fn drop(&mut self) {
        self.purge(PurgeConfig::default().queue().inflight());
    }
}
