//! The client's side of MySQL's protocol, blocking, and with every packet borrowed from one buffer.
//!
//! mysql_common lays out the login's and the commands' packets and computes the passwords' proofs, and TLS is the
//! system's. The clients that are built on these copy each row and event several times, and hold a compressed
//! transaction whole.

mod client;
mod login;
mod packets;
mod row;
mod socket;

use std::io;

pub use client::Client;
pub use login::Login;
pub use packets::Packets;
pub use row::{Row, Value};
pub use socket::Tls;

use crate::binlog::{Cursor, Malformed};

/// After any but `Refused`, the connection cannot be used.
#[derive(Debug)]
pub enum Fault {
    Refused(Refusal),
    /// Nothing came for as long as the server was given.
    Silent,
    NoTls,
    /// The name of an authentication plugin that is not supported or not allowed.
    Plugin(String),
    /// It never holds a packet's bytes, which may be a row's.
    Broken(String),
}

/// An error packet.
#[derive(Debug)]
pub struct Refusal {
    pub code: u16,
    pub message: String,
}

pub type Answer<T> = Result<T, Fault>;

impl Fault {
    pub fn unexpected() -> Self {
        Self::Broken("an unexpected packet".into())
    }

    /// What the server means by a packet that is none of those that were hoped for.
    pub fn of_packet(packet: &[u8]) -> Self {
        const STATE_SIZE: usize = 6;
        let mut cursor = Cursor::new(packet);
        let (Ok(0xff), Ok(code)) = (cursor.u8(), cursor.u16()) else { return Self::unexpected() };
        let text = cursor.rest();
        let text = if text.starts_with(b"#") { text.get(STATE_SIZE..).unwrap_or_default() } else { text };
        Self::Refused(Refusal { code, message: String::from_utf8_lossy(text).into_owned() })
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Broken(error.to_string())
    }
}

impl From<Malformed> for Fault {
    fn from(_: Malformed) -> Self {
        Self::unexpected()
    }
}
