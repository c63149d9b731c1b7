//! Commands, and their results.

use std::ops::ControlFlow;
use std::time::Duration;

use mysql_common::constants::{CapabilityFlags, Command, StatusFlags};
use mysql_common::packets::binlog_request::BinlogRequest;
use mysql_common::packets::{ComRegisterSlave, ComStmtClose, ComStmtExecuteRequestBuilder};

use super::packets::{FULL_FRAME, Packets, serialized};
use super::row::{Encoding, Row};
use super::{Answer, Fault, Login};
use crate::binlog::Cursor;

const NULL_TEXT: u8 = 0xfb;
const MAX_KEPT_STATEMENTS: usize = 4;

pub struct Client {
    packets: Packets,
    /// Older servers and some proxies end each list with an EOF packet.
    has_eof_packets: bool,
    /// Statements with parameters, and their ids. They ask the catalog, where preparing is half of the work.
    kept: Vec<(String, u32)>,
    most_kept: usize,
}

/// Whether an OK packet says that another result follows.
fn has_more_results(packet: &[u8]) -> Answer<bool> {
    let mut cursor = Cursor::new(packet);
    let _header = cursor.u8()?;
    let _affected_rows = cursor.packed()?;
    let _last_id = cursor.packed()?;
    Ok(cursor.u16()? & StatusFlags::SERVER_MORE_RESULTS_EXISTS.bits() != 0)
}

fn text_row(packet: &[u8]) -> Answer<Vec<String>> {
    let texts = Cursor::new(packet).repeat(|cursor| match cursor.rest() {
        [NULL_TEXT, ..] => cursor.u8().map(|_| String::new()),
        _ => cursor.packed_bytes().map(|bytes| String::from_utf8_lossy(bytes).into_owned()),
    });
    Ok(texts?)
}

impl Client {
    pub fn open(login: &Login<'_>) -> Answer<Self> {
        let (packets, flags) = login.perform()?;
        Ok(Self {
            packets,
            has_eof_packets: !flags.contains(CapabilityFlags::CLIENT_DEPRECATE_EOF),
            kept: Vec::new(),
            most_kept: 0,
        })
    }

    pub fn set_patience(&mut self, patience: Duration) {
        self.packets.patience = patience;
    }

    pub fn keep_statements(&mut self) {
        self.most_kept = MAX_KEPT_STATEMENTS;
    }

    fn send(&mut self, command: Command, text: &str) -> Answer<()> {
        self.packets.command(&[&[command as u8], text.as_bytes()].concat())
    }

    /// Every value as text, and NULL as the empty string.
    pub fn query(&mut self, sql: &str) -> Answer<Vec<Vec<String>>> {
        self.send(Command::COM_QUERY, sql)?;
        let mut rows = Vec::new();
        self.read_results(|packet, encodings| {
            let row = Some(text_row(packet)?).filter(|row| row.len() == encodings.len());
            rows.push(row.ok_or_else(Fault::unexpected)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(rows)
    }

    /// Runs a prepared statement. Returns whether it came to the end of the rows; if not, the client must be dropped.
    pub fn execute(
        &mut self,
        sql: &str,
        parameters: &[&str],
        mut each: impl FnMut(Row<'_>) -> ControlFlow<()>,
    ) -> Answer<bool> {
        let statement = match self.kept.iter().position(|(kept, _)| kept == sql) {
            Some(index) => self.kept.swap_remove(index).1,
            None => self.prepare(sql)?,
        };
        let parameters: Vec<mysql_common::Value> = parameters.iter().map(|&parameter| parameter.into()).collect();
        let (request, is_too_long) = ComStmtExecuteRequestBuilder::new(statement).build(&parameters);
        if is_too_long {
            return Err(Fault::Broken("a statement's parameters have more than 16 MiB".into()));
        }
        self.packets.command(&serialized(&request))?;
        let outcome = self.read_results(|packet, encodings| Ok(each(Row::parse(packet, encodings)?)));
        if matches!(outcome, Ok(true)) && !parameters.is_empty() && self.kept.len() < self.most_kept {
            self.kept.push((sql.to_owned(), statement));
        } else if matches!(outcome, Ok(true) | Err(Fault::Refused(_))) {
            let closed = self.packets.command(&serialized(&ComStmtClose::new(statement)));
            return outcome.and_then(|is_whole| closed.map(|()| is_whole));
        }
        outcome
    }

    /// Returns the statement's id.
    fn prepare(&mut self, sql: &str) -> Answer<u32> {
        self.send(Command::COM_STMT_PREPARE, sql)?;
        let mut cursor = match self.packets.read()? {
            [0x00, rest @ ..] => Cursor::new(rest),
            packet => return Err(Fault::of_packet(packet)),
        };
        let statement = cursor.u32()?;
        let columns = cursor.u16()?;
        let parameters = cursor.u16()?;
        self.read_definitions(parameters.into())?;
        self.read_definitions(columns.into())?;
        Ok(statement)
    }

    fn read_definitions(&mut self, count: u64) -> Answer<Vec<Encoding>> {
        let mut encodings = Vec::new();
        for _ in 0..count {
            match self.packets.read()? {
                packet @ [0xff, ..] => return Err(Fault::of_packet(packet)),
                packet => encodings.push(Encoding::of_definition(packet)?),
            }
        }
        if count > 0 && self.has_eof_packets {
            self.packets.read()?;
        }
        Ok(encodings)
    }

    /// The rows of all the results of one command. False if `each` stopped them.
    fn read_results(&mut self, mut each: impl FnMut(&[u8], &[Encoding]) -> Answer<ControlFlow<()>>) -> Answer<bool> {
        let mut has_more = true;
        while has_more {
            let columns = match self.packets.read()? {
                packet @ [0xff, ..] => return Err(Fault::of_packet(packet)),
                packet @ [0x00, ..] => {
                    has_more = has_more_results(packet)?;
                    continue;
                }
                packet => Cursor::new(packet).packed()?,
            };
            let encodings = self.read_definitions(columns)?;
            has_more = loop {
                match self.packets.read()? {
                    packet @ [0xff, ..] => return Err(Fault::of_packet(packet)),
                    // It has a count of warnings where an OK packet has its two numbers.
                    [0xfe, _, _, low, high] if self.has_eof_packets => {
                        break has_more_results(&[0, 0, 0, *low, *high])?;
                    }
                    // A row begins so only with a value that fills a frame.
                    packet @ [0xfe, ..] if packet.len() < FULL_FRAME => break has_more_results(packet)?,
                    packet if each(packet, &encodings)?.is_break() => return Ok(false),
                    _ => {}
                }
            };
        }
        Ok(true)
    }

    /// From now on, each packet is an event of the log or an error.
    pub fn into_log(mut self, request: &BinlogRequest<'_>) -> Answer<Packets> {
        self.packets.command(&serialized(&ComRegisterSlave::new(request.server_id())))?;
        match self.packets.read()? {
            [0x00, ..] => {}
            packet => return Err(Fault::of_packet(packet)),
        }
        self.packets.command(&serialized(&request.as_cmd()))?;
        Ok(self.packets)
    }

    /// Says goodbye, since servers log and count connections that merely vanish.
    pub fn close(mut self) {
        self.set_patience(Duration::from_millis(200));
        let _already_gone = self.send(Command::COM_QUIT, "");
    }
}
