//! Presigned URLs, by Signature Version 4. Signing makes no request.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SignatureLocation, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use percent_encoding::utf8_percent_encode;

use crate::error::{Error, Kind, Result};
use crate::login::http::RESERVED;

/// The most that either service accepts.
const LIFE: Duration = Duration::from_secs(900);

pub struct Signer<'a> {
    pub credentials: &'a Credentials,
    pub region: &'a str,
    pub time: SystemTime,
}

fn unsigned(error: impl std::fmt::Display) -> Error {
    Kind::Usage.error("no AWS token can be signed").cause(error).fix("check the host's name and aws.region")
}

impl Signer<'_> {
    /// A token ends with the credentials that signed it.
    pub fn expires_at(&self) -> SystemTime {
        self.credentials.expiry().into_iter().fold(self.time + LIFE, SystemTime::min)
    }

    pub fn msk_url(&self) -> Result<String> {
        self.presign(
            "kafka-cluster",
            format!("https://kafka.{}.amazonaws.com/?Action=kafka-cluster%3AConnect", self.region),
        )
    }

    /// `address` has the host and the port.
    pub fn rds_token(&self, address: &str, user: &str) -> Result<String> {
        let url = format!("https://{address}/?Action=connect&DBUser={}", utf8_percent_encode(user, RESERVED));
        Ok(self.presign("rds-db", url)?.split_off("https://".len()))
    }

    fn presign(&self, service: &str, mut url: String) -> Result<String> {
        let mut settings = SigningSettings::default();
        settings.signature_location = SignatureLocation::QueryParams;
        settings.expires_in = Some(LIFE);
        let identity = self.credentials.clone().into();
        let parameters = SigningParams::builder().identity(&identity).region(self.region).name(service).time(self.time);
        let parameters = parameters.settings(settings).build().map_err(unsigned)?.into();
        let request =
            SignableRequest::new("GET", url.clone(), std::iter::empty(), SignableBody::Bytes(&[])).map_err(unsigned)?;
        let (instructions, _) = sign(request, &parameters).map_err(unsigned)?.into_parts();
        for (name, value) in instructions.params() {
            url += &format!("&{name}={}", utf8_percent_encode(value, RESERVED));
        }
        Ok(url)
    }
}
