//! The protocol's framing: three bytes of size and a sequence number before each frame. A packet ends with its first
//! frame that is not full.

use std::ops::Range;
use std::time::{Duration, Instant};

use mysql_common::proto::MySerialize;
use native_tls::TlsConnector;

use super::socket::Socket;
use super::{Answer, Fault};
use crate::binlog::{MAX_EVENT_SIZE, little_endian};
use crate::runtime::Alarm;

const HEADER_SIZE: usize = 4;
pub const FULL_FRAME: usize = 0xff_ffff;
const BUFFER_BYTES: usize = 128 << 10;

pub struct Packets {
    socket: Socket,
    buffer: Box<[u8]>,
    unread: Range<usize>,
    /// The packet that was read last: in `buffer`, unless it did not fit.
    current: Range<usize>,
    large: Vec<u8>,
    sequence: u8,
    /// For how long the server may be silent.
    pub patience: Duration,
    silent_since: Option<Instant>,
}

impl Packets {
    pub(super) fn new(socket: Socket, patience: Duration) -> Self {
        Self {
            socket,
            buffer: vec![0; BUFFER_BYTES].into(),
            unread: 0..0,
            current: 0..0,
            large: Vec::new(),
            sequence: 0,
            patience,
            silent_since: None,
        }
    }

    pub(super) fn secured(mut self, connector: &TlsConnector, host: &str) -> Answer<Self> {
        // Anyone could have sent what came before the handshake.
        if !self.unread.is_empty() {
            return Err(Fault::unexpected());
        }
        self.socket = self.socket.secured(connector, host, self.patience)?;
        Ok(self)
    }

    pub(super) fn is_secure(&self) -> bool {
        self.socket.is_secure()
    }

    /// Begins an exchange.
    pub(super) fn command(&mut self, packet: &[u8]) -> Answer<()> {
        self.sequence = 0;
        self.write(packet)
    }

    pub(super) fn write(&mut self, packet: &[u8]) -> Answer<()> {
        let mut frames = Vec::with_capacity(HEADER_SIZE + packet.len());
        let empty_end = packet.len().is_multiple_of(FULL_FRAME).then_some(&[][..]);
        for frame in packet.chunks(FULL_FRAME).chain(empty_end) {
            frames.extend_from_slice(&(frame.len() as u32 | u32::from(self.sequence) << 24).to_le_bytes());
            frames.extend_from_slice(frame);
            self.sequence = self.sequence.wrapping_add(1);
        }
        self.socket.write_all(&frames, self.patience)
    }

    /// Of the next frame, once its header has come.
    #[inline]
    fn frame_size(&self) -> Option<usize> {
        let header = self.buffer[self.unread.clone()].first_chunk::<HEADER_SIZE>()?;
        Some((u32::from_le_bytes(*header) & FULL_FRAME as u32) as usize)
    }

    /// Whether the next packet has come, or as much of it as the buffer holds.
    #[inline]
    fn has_packet(&self) -> bool {
        self.frame_size().is_some_and(|size| self.unread.len() >= BUFFER_BYTES.min(HEADER_SIZE + size))
    }

    /// False if nothing came within `wait`, or before the alarm.
    fn fill(&mut self, wait: Duration, alarm: Option<&Alarm>) -> Answer<bool> {
        if self.unread.start > 0 {
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            self.current = 0..0;
        }
        let size = self.socket.read(&mut self.buffer[self.unread.end..], wait, alarm)?;
        self.unread.end += size.unwrap_or(0);
        Ok(size.is_some())
    }

    fn fill_patiently(&mut self) -> Answer<()> {
        if self.fill(self.patience, None)? { Ok(()) } else { Err(Fault::Silent) }
    }

    /// Waits for the next packet without reading it. False if `wait` passed in silence, or the alarm rang.
    #[inline]
    pub fn await_next(&mut self, wait: Duration, alarm: Option<&Alarm>) -> Answer<bool> {
        while !self.has_packet() {
            let began = Instant::now();
            if !self.fill(wait, alarm)? {
                let is_lost = !wait.is_zero() && self.silent_since.get_or_insert(began).elapsed() > self.patience;
                return if is_lost { Err(Fault::Silent) } else { Ok(false) };
            }
            self.silent_since = None;
        }
        Ok(true)
    }

    /// After `await_next`: the beginning of the next packet, if that is too large for the buffer.
    #[inline]
    pub fn head_of_large(&self) -> Option<&[u8]> {
        let is_large = HEADER_SIZE + self.frame_size()? > BUFFER_BYTES;
        is_large.then(|| &self.buffer[self.unread.start + HEADER_SIZE..self.unread.end])
    }

    /// Passes a frame's header, which has come, and returns the frame's size.
    #[inline]
    fn begin_frame(&mut self) -> Answer<usize> {
        let frame = &self.buffer[self.unread.clone()];
        let is_error = frame.get(HEADER_SIZE) == Some(&0xff);
        // A server that ends a connection of its own accord numbers its last words as it likes.
        if frame[3] != self.sequence && !is_error {
            return Err(Fault::Broken("its packets are out of order".into()));
        }
        self.sequence = self.sequence.wrapping_add(1);
        self.unread.start += HEADER_SIZE;
        Ok(little_endian(&frame[..3]) as usize)
    }

    /// Makes the next packet the `current` one, if all of it has come and it is wanted. Nearly every packet has.
    #[inline(always)]
    pub fn take_if(&mut self, is_wanted: impl FnOnce(&[u8]) -> bool) -> bool {
        let Some((header, rest)) = self.buffer[self.unread.clone()].split_first_chunk() else { return false };
        let [low, middle, high, sequence] = *header;
        let size = u32::from_le_bytes([low, middle, high, 0]) as usize;
        if sequence != self.sequence || !self.large.is_empty() || !rest.get(..size).is_some_and(is_wanted) {
            return false;
        }
        self.sequence = sequence.wrapping_add(1);
        let start = self.unread.start + HEADER_SIZE;
        self.current = start..start + size;
        self.unread.start = self.current.end;
        true
    }

    #[inline(always)]
    pub fn read(&mut self) -> Answer<&[u8]> {
        if !self.take_if(|_| true) {
            self.await_and_take()?;
        }
        Ok(self.current())
    }

    #[inline(never)]
    fn await_and_take(&mut self) -> Answer<()> {
        self.large = Vec::new();
        while !self.has_packet() {
            self.fill_patiently()?;
        }
        if self.head_of_large().is_some() {
            self.read_large()?;
        } else {
            let size = self.begin_frame()?;
            self.current = self.unread.start..self.unread.start + size;
            self.unread.start += size;
        }
        Ok(())
    }

    #[cold]
    fn read_large(&mut self) -> Answer<()> {
        let mut large = Vec::new();
        self.read_in_pieces(|piece| large.extend_from_slice(piece))?;
        self.large = large;
        Ok(())
    }

    #[inline(always)]
    pub fn current(&self) -> &[u8] {
        if self.large.is_empty() { &self.buffer[self.current.clone()] } else { &self.large }
    }

    /// Reads the next packet without holding it.
    pub fn read_in_pieces(&mut self, mut each: impl FnMut(&[u8])) -> Answer<()> {
        let mut total = 0;
        loop {
            while self.frame_size().is_none() {
                self.fill_patiently()?;
            }
            let size = self.begin_frame()?;
            total += size;
            if total > MAX_EVENT_SIZE + 1 {
                return Err(Fault::Broken("it sent a packet of more than 1 GiB".into()));
            }
            let mut left = size;
            while left > 0 {
                if self.unread.is_empty() {
                    self.fill_patiently()?;
                }
                let piece = &self.buffer[self.unread.start..][..left.min(self.unread.len())];
                each(piece);
                left -= piece.len();
                self.unread.start += piece.len();
            }
            if size < FULL_FRAME {
                return Ok(());
            }
        }
    }
}

pub fn serialized(packet: &impl MySerialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.serialize(&mut bytes);
    bytes
}

#[cfg(test)]
pub mod tests {
    use std::io::Write;
    use std::net::TcpListener;

    use super::*;

    pub const PATIENCE: Duration = Duration::from_secs(20);

    /// The port of a server that sends these pieces one by one, and then reads until the client hangs up.
    pub fn scripted(pieces: Vec<Vec<u8>>) -> u16 {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            stream.set_nodelay(true).unwrap();
            let _hung_up = pieces.iter().try_for_each(|piece| stream.write_all(piece));
            let _hung_up = std::io::copy(&mut stream, &mut std::io::sink());
        });
        port
    }

    pub fn frame(sequence: u8, body: &[u8]) -> Vec<u8> {
        [&(body.len() as u32).to_le_bytes()[..3], &[sequence], body].concat()
    }

    fn receiving(pieces: Vec<Vec<u8>>) -> Packets {
        Packets::new(Socket::connect("127.0.0.1", scripted(pieces), PATIENCE).unwrap(), PATIENCE)
    }

    #[test]
    fn packets_of_every_size_come_whole_however_they_are_cut() {
        let sizes = [0, 1, BUFFER_BYTES - 5, BUFFER_BYTES - 4, BUFFER_BYTES - 3, 7, FULL_FRAME, FULL_FRAME + 1, 2];
        let bodies = sizes.map(|size| (0..size).map(|at| (at % 251) as u8).collect::<Vec<_>>());
        let mut frames = Vec::new();
        for body in &bodies {
            frames.extend(body.chunks(FULL_FRAME));
            frames.extend(body.len().is_multiple_of(FULL_FRAME).then_some(&[][..]));
        }
        let sent = frames.iter().zip(0..).map(|(body, sequence)| frame(sequence, body)).collect::<Vec<_>>().concat();
        let mut packets = receiving(sent.chunks(4099).map(<[u8]>::to_vec).collect());
        for body in &bodies {
            assert!(packets.read().unwrap() == body, "the packet of {} bytes differs", body.len());
        }
    }

    #[test]
    fn a_missing_frame_is_noticed() {
        let mut packets = receiving(vec![frame(0, b"a"), frame(2, b"c")]);
        packets.read().unwrap();
        assert!(matches!(packets.read(), Err(Fault::Broken(_))));
    }

    #[test]
    fn half_a_packet_ends_a_wait_without_an_error_until_patience_runs_out() {
        let mut packets = receiving(vec![frame(0, b"whole")[..6].to_vec()]);
        let alarm = Alarm::default();
        alarm.ring();
        assert!(!packets.await_next(Duration::from_secs(3600), Some(&alarm)).unwrap());
        packets.patience = Duration::from_millis(5);
        assert!(matches!(packets.await_next(Duration::from_millis(10), Some(&alarm)), Err(Fault::Silent)));
    }
}
