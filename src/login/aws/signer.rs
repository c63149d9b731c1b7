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
        let user = utf8_percent_encode(user, RESERVED);
        let url = format!("https://{}/?Action=connect&DBUser={user}", address.to_ascii_lowercase());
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

/// The expected values are those of botocore 1.45 and aws-msk-iam-sasl-signer-python 1.0 for this clock and key.
#[cfg(test)]
mod tests {
    use super::*;

    const HOST: &str = "shop.c9akciq32.eu-west-1.rds.amazonaws.com:3306";

    fn credentials(session_token: Option<&str>, expiry: Option<SystemTime>) -> Credentials {
        let secret = "wJalrXUtnFEMI/K7MDENG+bPxRfiCYEXAMPLEKEY";
        Credentials::new("AKIDEXAMPLE", secret, session_token.map(Into::into), expiry, "test")
    }

    fn signer(credentials: &Credentials) -> Signer<'_> {
        Signer { credentials, region: "eu-west-1", time: SystemTime::UNIX_EPOCH + Duration::from_secs(1_767_323_045) }
    }

    fn signature(url: Result<String>) -> String {
        url.unwrap().split('&').find_map(|parameter| parameter.strip_prefix("X-Amz-Signature=")).unwrap().into()
    }

    #[test]
    fn msk_tokens_are_signed_as_by_aws() {
        let signed = |token| signature(signer(&credentials(token, None)).msk_url());
        assert_eq!(signed(None), "7cc178453342e479def8e0e69cbff443ca929b5b0426af0f4b64554172c7195d");
        assert_eq!(
            signed(Some("FwoG+session/token==")),
            "351f89339ae65c8587c8f0235ceee06587771ded4c4b32bc7512d52161d32da5"
        );
    }

    #[test]
    fn rds_tokens_are_signed_as_by_aws() {
        let signed = |host: &str, user, token| signature(signer(&credentials(token, None)).rds_token(host, user));
        for host in [HOST, &HOST.replace("shop", "Shop")] {
            assert_eq!(
                signed(host, "rowcast", None),
                "f81bdaa197c946f3d72655ac6b26d9d2c0b64433fc9b7e9e4b4c65cd8e0da861"
            );
        }
        assert_eq!(
            signed(HOST, "cdc user+é@a/b&c=~%", Some("FwoG+session/token==")),
            "45f64f4e5362914883944ebf8b6a09d98cbd062ff935593a452e2c95863c44ca"
        );
    }

    #[test]
    fn a_token_ends_no_later_than_its_credentials() {
        let now = signer(&credentials(None, None)).time;
        let life = |seconds: Option<u64>| {
            let credentials = credentials(None, seconds.map(|seconds| now + Duration::from_secs(seconds)));
            signer(&credentials).expires_at().duration_since(now).unwrap().as_secs()
        };
        assert_eq!([None, Some(60), Some(3600)].map(life), [900, 60, 900]);
    }
}
