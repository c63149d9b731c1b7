//! What the HTTP clients share.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};
use reqwest::{Certificate, Client, ClientBuilder, Identity};

use crate::config::TlsFiles;
use crate::error::{Kind, Result, with_causes};

/// All but the characters that RFC 3986 leaves unreserved.
pub const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// `section` is where the files are named.
pub fn client_builder(tls: &TlsFiles, section: &str) -> Result<ClientBuilder> {
    let unusable = |error: &dyn std::error::Error| {
        Kind::Usage
            .error(format!("the files under {section} are not usable"))
            .cause(with_causes(error))
            .fix("give files in PEM format")
    };
    let mut builder = Client::builder();
    let mut roots = Vec::new();
    for root in tls.authorities()? {
        roots.push(
            Certificate::from_der(&root.to_der().map_err(|error| unusable(&error))?)
                .map_err(|error| unusable(&error))?,
        );
    }
    if !roots.is_empty() {
        builder = builder.tls_certs_only(roots);
    }
    if let Some(archive) = tls.identity()? {
        builder = builder.identity(Identity::from_pkcs12_der(&archive, "").map_err(|error| unusable(&error))?);
    }
    Ok(builder)
}

/// Whether a connection failed because one side does not trust the other's certificate.
pub fn is_distrust(reason: &str) -> bool {
    reason.contains("certificate") || reason.contains("unknown ca")
}

/// The beginning of a server's answer, on one line, and without the secrets that it may echo.
pub fn without(secrets: &[String], answer: &str) -> String {
    let secrets = secrets.iter().filter(|secret| !secret.is_empty());
    let text = secrets.fold(answer.to_owned(), |text, secret| text.replace(secret, "(secret)"));
    text[..text.floor_char_boundary(400)].replace(char::is_control, " ")
}
