//! A blocking SQL connection on which every call has a deadline.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mysql_async::prelude::Queryable;
use mysql_async::{
    BinlogStream, BinlogStreamRequest, ClientIdentity, Conn, DriverError, Opts, OptsBuilder, Row, SslOpts, Value,
};

use super::refusal::{self, Attempt};
use crate::config::{Auth, SourceConfig, TlsMode};
use crate::error::{Kind, Result};
use crate::login::{Grace, aws};
use crate::runtime::{self, block_on_within};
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
    conn: Option<Conn>,
    pub config: Arc<SourceConfig>,
}

fn tls_options(config: &SourceConfig) -> Result<Option<SslOpts>> {
    let mode = config.tls_mode();
    let files = config.tls.files();
    if mode == TlsMode::Disabled {
        return Ok(None);
    }
    let roots: Vec<_> = files.authorities()?.iter().filter_map(|root| root.to_der().ok()).map(Into::into).collect();
    let options = SslOpts::default()
        .with_disable_built_in_roots(!roots.is_empty())
        .with_root_certs(roots)
        .with_danger_accept_invalid_certs(mode < TlsMode::VerifyCa)
        .with_danger_skip_domain_validation(mode < TlsMode::VerifyIdentity)
        .with_client_identity(files.identity()?.map(|archive| ClientIdentity::new(archive.into())));
    Ok(Some(options))
}

/// Options keep their TLS context, and making one reads all the system's roots, which takes 100 ms.
fn reused(options: Opts) -> Opts {
    static LAST: Mutex<Option<Opts>> = Mutex::new(None);
    let mut last = runtime::locked(&LAST);
    last.take_if(|last| *last != options);
    last.get_or_insert(options).clone()
}

fn text(value: Value) -> String {
    match value {
        Value::NULL => String::new(),
        Value::Bytes(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        other => other.as_sql(true),
    }
}

impl Connection {
    pub fn open(config: &Arc<SourceConfig>) -> Result<Self> {
        static GRACE: Grace = Grace::new(Kind::Database);
        match Self::log_in(config) {
            Ok(conn) => {
                GRACE.note_login();
                Ok(Self { conn: Some(conn), config: config.clone() })
            }
            Err(error) if config.can_login_change() && error.kind() != Kind::Setup => Err(GRACE.soften(error)),
            Err(error) => Err(error),
        }
    }

    fn log_in(config: &SourceConfig) -> Result<Conn> {
        let password = match config.auth {
            Auth::Password => config.password(),
            Auth::AwsIam => aws::rds_token(config)?,
        };
        let plain = OptsBuilder::default()
            .ip_or_hostname(config.url.host.as_str())
            .tcp_port(config.url.port)
            .user(Some(config.user()))
            .pass(Some(password))
            // RDS asks for its token in the clear, inside TLS. The configuration has made sure that that is verified.
            .enable_cleartext_plugin(config.auth == Auth::AwsIam)
            .prefer_socket(false)
            .stmt_cache_size(0)
            // A row event may exceed the server's own limit.
            .max_allowed_packet(Some(1 << 30))
            .wait_timeout(Some(86_400))
            .init(vec![SESSION, ISOLATION]);
        let secure = reused(plain.clone().ssl_opts(tls_options(config)?).into());
        let connect = async {
            match Conn::new(secure).await {
                Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer))
                    if config.tls_mode() == TlsMode::Preferred =>
                {
                    Conn::new(plain).await
                }
                outcome => outcome,
            }
        };
        refusal::settle(block_on_within(config.timeout(), connect), config, Attempt::Login)
    }

    /// Connects at its first use.
    pub fn lazy(config: &Arc<SourceConfig>) -> Self {
        Self { conn: None, config: config.clone() }
    }

    pub fn is_open(&self) -> bool {
        self.conn.is_some()
    }

    /// Runs `work`, and keeps the connection only if it can be used again.
    fn run<T>(&mut self, attempt: Attempt<'_>, work: impl FnOnce(&mut Conn) -> refusal::Answer<T>) -> Result<T> {
        let mut conn = self.take()?;
        let answer = work(&mut conn);
        if matches!(answer, Some(Ok(_) | Err(mysql_async::Error::Server(_)))) {
            self.conn = Some(conn);
        }
        refusal::settle(answer, &self.config, attempt)
    }

    fn take(&mut self) -> Result<Conn> {
        self.conn.take().map_or_else(|| Self::open(&self.config)?.take(), Ok)
    }

    /// Every value as text, and NULL as the empty string. Names go in `parameters`, never in `sql`.
    pub fn query(&mut self, sql: &str, parameters: &[&str]) -> Result<Vec<Vec<String>>> {
        let limit = self.config.timeout();
        let parameters: Vec<Value> = parameters.iter().map(|&parameter| parameter.into()).collect();
        let rows: Vec<Row> = self.run(Attempt::Query(sql), |conn| {
            block_on_within(limit, async {
                if parameters.is_empty() {
                    return conn.query(sql).await;
                }
                let statement = conn.prep(sql).await?;
                let rows = conn.exec(&statement, parameters).await?;
                conn.close(statement).await.map(|()| rows)
            })
        })?;
        Ok(rows.into_iter().map(|row| row.unwrap().into_iter().map(text).collect()).collect())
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
    pub fn scan(&mut self, table: &TableName, sql: &str, mut each: impl FnMut(Row) -> ControlFlow<()>) -> Result<bool> {
        // A read may wait behind an ALTER's lock, or sort before its first row.
        let limit = self.config.timeout() * 10;
        let is_whole = self.run(Attempt::Read(table), |conn| {
            let statement = match block_on_within(limit, conn.prep(sql))? {
                Ok(statement) => statement,
                Err(error) => return Some(Err(error)),
            };
            let read = async {
                let mut rows = tokio::time::timeout(limit, conn.exec_iter(&statement, ())).await.ok()?;
                loop {
                    let next = match &mut rows {
                        Ok(rows) => tokio::time::timeout(limit, rows.next()).await.ok()?,
                        Err(_) => return Some(rows.map(|_| false)),
                    };
                    match next.map(|row| row.map(&mut each)) {
                        Ok(Some(ControlFlow::Continue(()))) => {}
                        Ok(None) if rows.as_ref().is_ok_and(|further_results| !further_results.is_empty()) => {}
                        Ok(stopped) => return Some(Ok(stopped.is_none())),
                        Err(error) => return Some(Err(error)),
                    }
                }
            };
            match runtime::block_on(read)? {
                Ok(true) => block_on_within(limit, conn.close(statement)).map(|closed| closed.map(|()| true)),
                other => Some(other),
            }
        })?;
        if !is_whole {
            self.conn = None;
        }
        Ok(is_whole)
    }

    pub fn into_log(mut self, request: BinlogStreamRequest<'_>) -> Result<BinlogStream> {
        let answer = block_on_within(self.config.timeout(), self.take()?.get_binlog_stream(request));
        refusal::settle(answer, &self.config, Attempt::Follow)
    }
}

/// Says goodbye, since servers log and count connections that merely vanish.
impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(conn) = self.conn.take() {
            block_on_within(Duration::from_millis(200), conn.disconnect());
        }
    }
}
