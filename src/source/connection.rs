//! A blocking SQL connection on which every call has a deadline.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use mysql_common::packets::binlog_request::BinlogRequest;
use native_tls::{Certificate, Identity, TlsConnector};

use super::refusal::{self, Attempt};
use super::wire::{Answer, Client, Fault, Login, Packets, Row, Tls};
use crate::config::{Auth, SourceConfig, TlsMode};
use crate::error::{Kind, Result};
use crate::login::{Grace, aws};
use crate::runtime::locked;
use crate::table::TableName;

/// Nothing in the server's defaults may change what a query returns, or cut off a reader under back-pressure.
const SESSION: &str = "SET NAMES utf8mb4, character_set_results = binary, time_zone = '+00:00', autocommit = 1, \
    sql_mode = 'ALLOW_INVALID_DATES', sql_select_limit = 18446744073709551615, net_write_timeout = 86400, \
    wait_timeout = 86400, max_join_size = 18446744073709551615, sql_big_selects = 1, sql_quote_show_create = 1 \
    /*!50708 , max_execution_time = 0, eq_range_index_dive_limit = 0 */ /*M!100101 , max_statement_time = 0 */ \
    /*!80030 , show_gipk_in_create_table_and_information_schema = ON */";
const ISOLATION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ";

pub struct Connection {
    /// `None` after a failure, when the protocol's state is unknown.
    client: Option<Client>,
    pub config: Arc<SourceConfig>,
}

fn new_connector(config: &SourceConfig) -> Result<TlsConnector> {
    let unusable = |error: &dyn std::error::Error| {
        Kind::Usage.error("the files under source.tls are not usable").cause(error).fix("give files in PEM format")
    };
    let mode = config.tls_mode();
    let files = config.tls.files();
    let roots = files.authorities()?;
    let mut builder = TlsConnector::builder();
    builder
        .disable_built_in_roots(!roots.is_empty())
        .danger_accept_invalid_certs(mode < TlsMode::VerifyCa)
        .danger_accept_invalid_hostnames(mode < TlsMode::VerifyIdentity);
    for root in roots {
        let root = root.to_der().map_err(|error| unusable(&error))?;
        builder.add_root_certificate(Certificate::from_der(&root).map_err(|error| unusable(&error))?);
    }
    if let Some(archive) = files.identity()? {
        builder.identity(Identity::from_pkcs12(&archive, "").map_err(|error| unusable(&error))?);
    }
    builder.build().map_err(|error| unusable(&error))
}

/// The connector is kept while its files stay the same, since making one reads all the system's roots, in 100 ms.
fn tls(config: &SourceConfig) -> Result<Option<Tls>> {
    type Settings = (TlsMode, Option<u64>);
    static LAST: Mutex<Option<(Settings, TlsConnector)>> = Mutex::new(None);
    let mode = config.tls_mode();
    if mode == TlsMode::Disabled {
        return Ok(None);
    }
    let settings = (mode, config.tls.files().digest());
    let mut last = locked(&LAST);
    let connector = match &*last {
        Some((made_with, connector)) if *made_with == settings => connector.clone(),
        _ => last.insert((settings, new_connector(config)?)).1.clone(),
    };
    Ok(Some(Tls { connector, is_required: mode != TlsMode::Preferred }))
}

impl Connection {
    pub fn open(config: &Arc<SourceConfig>) -> Result<Self> {
        static GRACE: Grace = Grace::new(Kind::Database);
        match Self::log_in(config) {
            Ok(client) => {
                GRACE.note_login();
                Ok(Self { client: Some(client), config: config.clone() })
            }
            Err(error) if config.can_login_change() && error.kind() != Kind::Setup => Err(GRACE.soften(error)),
            Err(error) => Err(error),
        }
    }

    fn log_in(config: &SourceConfig) -> Result<Client> {
        let password = match config.auth {
            Auth::Password => config.password(),
            Auth::AwsIam => aws::rds_token(config)?,
        };
        let login = Login {
            host: &config.url.host,
            port: config.url.port,
            user: &config.user(),
            password: &password,
            tls: tls(config)?,
            // RDS asks for its token in the clear, inside TLS. The configuration has made sure that that is verified.
            allows_cleartext: config.auth == Auth::AwsIam,
            patience: config.timeout(),
        };
        let opened = Client::open(&login).and_then(|mut client| {
            client.query(SESSION)?;
            client.query(ISOLATION)?;
            Ok(client)
        });
        opened.map_err(|fault| refusal::explain(&fault, config, Attempt::Login))
    }

    /// Connects at its first use.
    pub fn lazy(config: &Arc<SourceConfig>) -> Self {
        Self { client: None, config: config.clone() }
    }

    pub fn is_open(&self) -> bool {
        self.client.is_some()
    }

    /// Leaves the catalog's statements prepared, for as long as this connection lasts.
    pub fn keep_statements(&mut self) {
        if let Some(client) = &mut self.client {
            client.keep_statements();
        }
    }

    /// Runs `work`, and keeps the connection only if it can be used again.
    fn run<T>(&mut self, attempt: Attempt<'_>, work: impl FnOnce(&mut Client) -> Answer<T>) -> Result<T> {
        let mut client = self.take()?;
        client.set_patience(attempt.patience(&self.config));
        let answer = work(&mut client);
        if matches!(answer, Ok(_) | Err(Fault::Refused(_))) {
            self.client = Some(client);
        }
        answer.map_err(|fault| refusal::explain(&fault, &self.config, attempt))
    }

    fn take(&mut self) -> Result<Client> {
        self.client.take().map_or_else(|| Self::open(&self.config)?.take(), Ok)
    }

    /// Every value as text, and NULL as the empty string. Names go in `parameters`, never in `sql`.
    pub fn query(&mut self, sql: &str, parameters: &[&str]) -> Result<Vec<Vec<String>>> {
        self.run(Attempt::Query(sql), |client| {
            if parameters.is_empty() {
                return client.query(sql);
            }
            let mut rows = Vec::new();
            client.execute(sql, parameters, |row| {
                rows.push(row.map(|value| String::from_utf8_lossy(&value.text()).into_owned()).collect());
                ControlFlow::Continue(())
            })?;
            Ok(rows)
        })
    }

    pub fn query_row<const N: usize>(&mut self, sql: &str) -> Result<[String; N]> {
        let mut values = self.query(sql, &[])?.into_iter().next().unwrap_or_default();
        values.truncate(N);
        values.try_into().map_err(|_| {
            let fix = "check that source.url names a MySQL or MariaDB server whose binary log is on (log_bin)";
            Kind::Setup
                .error(format!("{} gave no answer to {sql}", self.config.url))
                .cause("the result is empty")
                .fix(fix)
        })
    }

    /// Reads a table's rows in the binary protocol, which keeps every digit of a float.
    /// Returns whether it came to their end. If not, the connection is closed, which is the only way to stop a server.
    pub fn scan(&mut self, table: &TableName, sql: &str, each: impl FnMut(Row<'_>) -> ControlFlow<()>) -> Result<bool> {
        let is_whole = self.run(Attempt::Read(table), |client| client.execute(sql, &[], each))?;
        if !is_whole {
            self.client = None;
        }
        Ok(is_whole)
    }

    pub(super) fn into_log(mut self, request: &BinlogRequest<'_>) -> Result<Packets> {
        let mut client = self.take()?;
        client.set_patience(Attempt::Follow.patience(&self.config));
        client.into_log(request).map_err(|fault| refusal::explain(&fault, &self.config, Attempt::Follow))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(client) = self.client.take() {
            client.close();
        }
    }
}
