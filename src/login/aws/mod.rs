//! IAM logins to MSK and RDS. Each token is a URL that is signed here, and that the server has AWS verify.

mod credentials;
mod region;
mod signer;

use std::time::SystemTime;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::token::Token;
use crate::config::{Config, SourceConfig};
use crate::error::{Kind, Result};
use signer::Signer;

pub fn msk_token(config: &Config) -> Result<Token> {
    let region = region::find(&config.aws, config.kafka.brokers.iter().map(String::as_str))?;
    let credentials = credentials::current(&region, Kind::Kafka)?;
    let signer = Signer { credentials: &credentials, region: &region, time: SystemTime::now() };
    let url = format!("{}&User-Agent=rowcast%2F{}", signer.msk_url()?, env!("CARGO_PKG_VERSION"));
    Ok(Token { value: BASE64_URL_SAFE_NO_PAD.encode(url), expires_at: signer.expires_at() })
}

/// The password for one login.
pub fn rds_token(source: &SourceConfig) -> Result<String> {
    let region = region::find(&source.aws, [source.url.host.as_str()].into_iter())?;
    let credentials = credentials::current(&region, Kind::Database)?;
    Signer { credentials: &credentials, region: &region, time: SystemTime::now() }
        .rds_token(&source.url.to_string(), &source.user())
}
