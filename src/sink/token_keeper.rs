//! Gives every Kafka client its token, and the next one before that expires.
//!
//! This takes `unsafe`, because rdkafka asks for a token only while a client is polled, which an idle one is
//! not and an admin client cannot be, and it cannot send the extensions that Confluent Cloud needs. So a thread calls
//! librdkafka itself.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, Once};
use std::time::{Duration, SystemTime};

use rdkafka::bindings::{rd_kafka_oauthbearer_set_token, rd_kafka_t};
use rdkafka::client::{Client, ClientContext};
use rdkafka::types::RDKafkaRespErr;

use super::login;
use crate::config::Config;
use crate::error::{Kind, Result};
use crate::login::Token;
use crate::runtime::{self, locked};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// A client that is alive, with the end of the token that it has.
struct Listed {
    handle: NonNull<rd_kafka_t>,
    expires_at: SystemTime,
}

// SAFETY: librdkafka's handles may be used from any thread.
unsafe impl Send for Listed {}

static CLIENTS: Mutex<Vec<Listed>> = Mutex::new(Vec::new());

pub trait HasClient {
    type Context: ClientContext;

    fn inner_client(&self) -> &Client<Self::Context>;
}

/// A client that is on the list for as long as it lives. It is never moved out or lent mutably.
pub struct Kept<T: HasClient> {
    client: T,
}

impl<T: HasClient> Kept<T> {
    /// `token` is `None` for a client that logs in without.
    pub fn new(client: T, config: &Config, token: Option<Token>) -> Result<Self> {
        static START: Once = Once::new();
        let kept = Self { client };
        let (Some(token), Some(handle)) = (token, NonNull::new(kept.client.inner_client().native_ptr())) else {
            return Ok(kept);
        };
        let mut listed = Listed { handle, expires_at: SystemTime::UNIX_EPOCH };
        listed.give(config, &token)?;
        locked(&CLIENTS).push(listed);
        START.call_once(|| {
            let config = Arc::new(config.clone());
            runtime::spawn("tokens", move || keep(&config));
        });
        Ok(kept)
    }
}

impl<T: HasClient> std::ops::Deref for Kept<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.client
    }
}

impl<T: HasClient> Drop for Kept<T> {
    fn drop(&mut self) {
        let own = self.client.inner_client().native_ptr();
        locked(&CLIENTS).retain(|listed| listed.handle.as_ptr() != own);
    }
}

fn keep(config: &Config) {
    loop {
        std::thread::sleep(LOOK_INTERVAL);
        if locked(&CLIENTS).is_empty() {
            continue;
        }
        // A failure is told once a broker has refused the last token.
        let Ok(Some(token)) = login::token(config) else { continue };
        for listed in locked(&CLIENTS).iter_mut().filter(|listed| listed.expires_at != token.expires_at) {
            if let Err(error) = listed.give(config, &token) {
                tracing::warn!("{}", error.summary());
            }
        }
    }
}

impl Listed {
    fn give(&mut self, config: &Config, token: &Token) -> Result<()> {
        let unusable = |why: &str| Kind::Kafka.error("the Kafka client cannot use its token").cause(why);
        let text = |text: &str| CString::new(text).map_err(|_| unusable("it holds a zero byte"));
        self.expires_at = token.expires_at;
        let value = text(&token.value)?;
        let extensions = login::extensions(config).into_iter().flatten().map(text).collect::<Result<Vec<_>>>()?;
        let mut pointers: Vec<*const c_char> = extensions.iter().map(|extension| extension.as_ptr()).collect();
        let end = token.expires_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
        let mut reason = [0_u8; 512];
        // SAFETY: the handle is alive, since a `Kept` either is being made with it or leaves the list, under the lock
        // that the caller holds, before it lets go of its client. The strings outlive the call, which copies them, and
        // both sizes are those of their arrays.
        let code = unsafe {
            rd_kafka_oauthbearer_set_token(
                self.handle.as_ptr(),
                value.as_ptr(),
                end,
                c"rowcast".as_ptr(),
                pointers.as_mut_ptr(),
                pointers.len(),
                reason.as_mut_ptr().cast(),
                reason.len(),
            )
        };
        if code == RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR {
            return Ok(());
        }
        Err(unusable(&CStr::from_bytes_until_nul(&reason).unwrap_or_default().to_string_lossy()))
    }
}
