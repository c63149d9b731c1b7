//! From a new socket to an account that is logged in.

use std::time::Duration;

use mysql_common::constants::CapabilityFlags as Flags;
use mysql_common::io::ParseBuf;
use mysql_common::packets::{AuthPlugin, AuthSwitchRequest, HandshakePacket, HandshakeResponse, SslRequest};
use openssl::rsa::{Padding, Rsa};

use super::packets::{Packets, serialized};
use super::socket::{Socket, Tls};
use super::{Answer, Fault};
use crate::runtime::catch_panic;

const WANTED: Flags = Flags::CLIENT_PROTOCOL_41
    .union(Flags::CLIENT_SECURE_CONNECTION)
    .union(Flags::CLIENT_LONG_PASSWORD)
    .union(Flags::CLIENT_TRANSACTIONS)
    .union(Flags::CLIENT_MULTI_RESULTS)
    .union(Flags::CLIENT_PS_MULTI_RESULTS)
    .union(Flags::CLIENT_DEPRECATE_EOF)
    .union(Flags::CLIENT_PLUGIN_AUTH);
const MAX_PACKET: u32 = 1 << 30;
const UTF8MB4_GENERAL_CI: u8 = 45;
const NONCE_SIZE: usize = 20;
/// A MariaDB account may have up to eight plugins, which are tried in turn.
const MAX_ROUNDS: usize = 12;

pub struct Login<'a> {
    pub host: &'a str,
    pub port: u16,
    pub user: &'a str,
    pub password: &'a str,
    pub tls: Option<Tls>,
    /// Whether a server may ask for the password itself. It is then sent only inside TLS.
    pub allows_cleartext: bool,
    pub patience: Duration,
}

struct Greeting {
    flags: Flags,
    version: (u16, u16, u16),
    challenge: Challenge,
}

struct Challenge {
    plugin: AuthPlugin<'static>,
    nonce: Vec<u8>,
}

impl Greeting {
    fn parse(packet: &[u8]) -> Option<Self> {
        let handshake: HandshakePacket<'_> = ParseBuf(packet).parse(()).ok()?;
        let mut nonce = [handshake.scramble_1_ref(), handshake.scramble_2_ref().unwrap_or_default()].concat();
        nonce.resize(NONCE_SIZE, 0);
        // If the account has another plugin, the server says so next.
        let plugin = match handshake.auth_plugin() {
            Some(AuthPlugin::CachingSha2Password) => AuthPlugin::CachingSha2Password,
            _ => AuthPlugin::MysqlNativePassword,
        };
        let version = handshake.maria_db_server_version_parsed().or_else(|| handshake.server_version_parsed());
        let flags = handshake.capabilities();
        Some(Self { flags, version: version.unwrap_or_default(), challenge: Challenge { plugin, nonce } })
    }
}

impl Login<'_> {
    /// Also returns what both sides can do.
    pub(super) fn perform(&self) -> Answer<(Packets, Flags)> {
        let mut packets = Packets::new(Socket::connect(self.host, self.port, self.patience)?, self.patience);
        let packet = packets.read()?;
        if packet.first() == Some(&0xff) {
            return Err(Fault::of_packet(packet));
        }
        // The crate's arithmetic overflows on some greetings that no server sends.
        let greeting = catch_panic(|| Greeting::parse(packet)).flatten().ok_or_else(Fault::unexpected)?;
        let mut flags = greeting.flags & WANTED;
        match &self.tls {
            Some(tls) if greeting.flags.contains(Flags::CLIENT_SSL) => {
                flags |= Flags::CLIENT_SSL;
                packets.write(&serialized(&SslRequest::new(flags, MAX_PACKET, UTF8MB4_GENERAL_CI)))?;
                packets = packets.secured(&tls.connector, self.host)?;
            }
            Some(tls) if tls.is_required => return Err(Fault::NoTls),
            _ => {}
        }
        let Challenge { plugin, nonce } = &greeting.challenge;
        let proof = plugin.gen_data(Some(self.password), nonce);
        let response = HandshakeResponse::new(
            proof.as_deref(),
            greeting.version,
            Some(self.user.as_bytes()),
            None::<&[u8]>,
            Some(plugin.borrow()),
            flags,
            None,
            MAX_PACKET,
        );
        packets.write(&serialized(&response))?;
        self.convince(&mut packets, greeting.challenge)?;
        Ok((packets, flags))
    }

    fn convince(&self, packets: &mut Packets, mut challenge: Challenge) -> Answer<()> {
        for _ in 0..MAX_ROUNDS {
            let is_sha2 = challenge.plugin == AuthPlugin::CachingSha2Password;
            match packets.read()? {
                [0x00, ..] => return Ok(()),
                [0xfe] => return Err(Fault::Plugin("mysql_old_password".into())),
                packet @ [0xfe, ..] => {
                    let request: AuthSwitchRequest<'_> = ParseBuf(packet).parse(())?;
                    challenge =
                        Challenge { plugin: request.auth_plugin().into_owned(), nonce: request.plugin_data().to_vec() };
                    self.answer(packets, &challenge)?;
                }
                // The server knew the password, and its verdict follows.
                [0x01, 0x03] if is_sha2 => {}
                [0x01, 0x04] if is_sha2 => self.send_password(packets, &challenge.nonce)?,
                packet => return Err(Fault::of_packet(packet)),
            }
        }
        Err(Fault::unexpected())
    }

    fn answer(&self, packets: &mut Packets, Challenge { plugin, nonce }: &Challenge) -> Answer<()> {
        match plugin {
            AuthPlugin::CachingSha2Password | AuthPlugin::MysqlNativePassword | AuthPlugin::Ed25519 => {}
            AuthPlugin::MysqlClearPassword if self.allows_cleartext && packets.is_secure() => {}
            other => return Err(Fault::Plugin(String::from_utf8_lossy(other.as_bytes()).into_owned())),
        }
        packets.write(&plugin.gen_data(Some(self.password), nonce).as_ref().map(serialized).unwrap_or_default())
    }

    /// Inside TLS, or else under the server's public key.
    fn send_password(&self, packets: &mut Packets, nonce: &[u8]) -> Answer<()> {
        const ASK_FOR_KEY: u8 = 0x02;
        let password = [self.password.as_bytes(), &[0]].concat();
        if packets.is_secure() {
            return packets.write(&password);
        }
        packets.write(&[ASK_FOR_KEY])?;
        let key = match packets.read()? {
            [0x01, pem @ ..] => Rsa::public_key_from_pem(pem).or_else(|_| Rsa::public_key_from_pem_pkcs1(pem)),
            packet => return Err(Fault::of_packet(packet)),
        };
        let masked: Vec<u8> = password.iter().zip(nonce.iter().cycle()).map(|(byte, mask)| byte ^ mask).collect();
        let encrypted = key.and_then(|key| {
            let mut encrypted = vec![0; key.size() as usize];
            key.public_encrypt(&masked, &mut encrypted, Padding::PKCS1_OAEP).map(|_| encrypted)
        });
        packets.write(&encrypted.map_err(|error| {
            Fault::Broken(format!("without TLS the password must fit under its public key, and that failed: {error}"))
        })?)
    }
}

#[cfg(test)]
mod tests {
    use super::super::packets::tests::{PATIENCE, frame, scripted};
    use super::*;

    /// Protocol 10, with every capability but TLS.
    fn greeting() -> Vec<u8> {
        let flags = (!Flags::CLIENT_SSL.bits()).to_le_bytes();
        let head = b"\x0a8.4.0\0\x01\0\0\0abcdefgh\0";
        [head, &flags[..2], b"\xff\x02\0", &flags[2..], &[21], &[0; 10], b"ijklmnopqrst\0caching_sha2_password\0"]
            .concat()
    }

    fn log_in(frames: Vec<Vec<u8>>) -> Answer<()> {
        let port = scripted(frames);
        let patience = PATIENCE;
        let login =
            Login { host: "127.0.0.1", port, user: "u", password: "p", tls: None, allows_cleartext: true, patience };
        login.perform().map(drop)
    }

    #[test]
    fn the_password_itself_is_never_sent_without_tls() {
        let outcome = log_in(vec![frame(0, &greeting()), frame(2, b"\xfemysql_clear_password\0")]);
        assert!(matches!(outcome, Err(Fault::Plugin(name)) if name == "mysql_clear_password"));
    }

    #[test]
    fn a_refusal_may_come_in_place_of_the_greeting_or_the_verdict() {
        let early = log_in(vec![frame(0, b"\xff\x10\x04Too many connections")]);
        assert!(matches!(early, Err(Fault::Refused(why)) if why.code == 1040 && why.message == "Too many connections"));
        let late = log_in(vec![frame(0, &greeting()), frame(2, b"\xff\x15\x04#28000Access denied")]);
        assert!(matches!(late, Err(Fault::Refused(why)) if why.code == 1045 && why.message == "Access denied"));
    }

    #[test]
    fn a_damaged_greeting_or_key_is_an_error() {
        let whole = greeting();
        for size in 0..38 {
            assert!(matches!(log_in(vec![frame(0, &whole[..size])]), Err(Fault::Broken(_))), "{size} bytes");
        }
        let with_key = vec![frame(0, &whole), frame(2, &[1, 4]), frame(4, b"\x01-----BEGIN PUBLIC KEY-----")];
        assert!(matches!(log_in(with_key), Err(Fault::Broken(_))));
    }
}
