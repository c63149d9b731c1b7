//! A TCP connection, with or without TLS, on which every wait has an end.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use native_tls::{HandshakeError, TlsConnector, TlsStream};
use rustix::event::PollFlags;

use super::{Answer, Fault};
use crate::runtime::{Alarm, allow, await_socket};

/// TLS asks for each record's header and body apart, which would be two system calls.
const READ_AHEAD_BYTES: usize = 64 << 10;

/// How to encrypt a connection.
pub struct Tls {
    pub connector: TlsConnector,
    /// Else a server that offers no TLS is used without.
    pub is_required: bool,
}

#[derive(Debug)]
pub struct ReadAhead(BufReader<TcpStream>);

impl Read for ReadAhead {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into)
    }
}

impl Write for ReadAhead {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub enum Socket {
    Plain(TcpStream),
    Secure(TlsStream<ReadAhead>),
}

/// `None` if the call has to be repeated once the socket is ready.
fn unless_blocked(outcome: io::Result<usize>) -> Answer<Option<usize>> {
    match outcome {
        Ok(0) => Err(Fault::Broken("the server closed the connection".into())),
        Ok(size) => Ok(Some(size)),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

impl Socket {
    /// Each of the host's addresses gets its share of `patience`.
    pub fn connect(host: &str, port: u16, patience: Duration) -> Answer<Self> {
        allow(patience);
        let addresses: Vec<_> = (host, port).to_socket_addrs()?.collect();
        let mut fault = Fault::Broken("the host has no address".into());
        for address in &addresses {
            match TcpStream::connect_timeout(address, patience / addresses.len() as u32) {
                Ok(stream) => {
                    stream.set_nodelay(true)?;
                    stream.set_nonblocking(true)?;
                    return Ok(Self::Plain(stream));
                }
                Err(error) if error.kind() == ErrorKind::TimedOut => fault = Fault::Silent,
                Err(error) => fault = error.into(),
            }
        }
        Err(fault)
    }

    pub fn secured(self, connector: &TlsConnector, host: &str, patience: Duration) -> Answer<Self> {
        let Self::Plain(stream) = self else { return Ok(self) };
        // The library does not say whether it waits to read or to write, so the handshake blocks.
        stream.set_nonblocking(false)?;
        stream.set_read_timeout(Some(allow(patience)))?;
        stream.set_write_timeout(Some(patience))?;
        let began = Instant::now();
        let mut outcome = connector.connect(host, ReadAhead(BufReader::with_capacity(READ_AHEAD_BYTES, stream)));
        loop {
            match outcome {
                Ok(stream) => {
                    stream.get_ref().0.get_ref().set_nonblocking(true)?;
                    return Ok(Self::Secure(stream));
                }
                Err(HandshakeError::WouldBlock(rest)) if began.elapsed() < patience => outcome = rest.handshake(),
                Err(HandshakeError::WouldBlock(_)) => return Err(Fault::Silent),
                Err(HandshakeError::Failure(error)) => return Err(Fault::Broken(error.to_string())),
            }
        }
    }

    pub fn is_secure(&self) -> bool {
        matches!(self, Self::Secure(_))
    }

    fn tcp(&self) -> &TcpStream {
        match self {
            Self::Plain(stream) => stream,
            Self::Secure(stream) => stream.get_ref().0.get_ref(),
        }
    }

    /// Reads at least a byte. `None` if none came within `wait`, or before the alarm.
    pub fn read(&mut self, into: &mut [u8], wait: Duration, alarm: Option<&Alarm>) -> Answer<Option<usize>> {
        let mut deadline = None;
        loop {
            let outcome = match self {
                Self::Plain(stream) => stream.read(into),
                Self::Secure(stream) => stream.read(into),
            };
            if let Some(size) = unless_blocked(outcome)? {
                return Ok(Some(size));
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + wait);
            if wait.is_zero() || !await_socket(self.tcp(), PollFlags::IN, deadline, alarm)? {
                return Ok(None);
            }
        }
    }

    pub fn write_all(&mut self, mut bytes: &[u8], patience: Duration) -> Answer<()> {
        while !bytes.is_empty() {
            let outcome = match self {
                Self::Plain(stream) => stream.write(bytes),
                Self::Secure(stream) => stream.write(bytes),
            };
            match unless_blocked(outcome)? {
                Some(size) => bytes = &bytes[size..],
                None if await_socket(self.tcp(), PollFlags::OUT, Instant::now() + patience, None)? => {}
                None => return Err(Fault::Silent),
            }
        }
        Ok(())
    }
}
