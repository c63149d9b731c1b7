//! Certificates and keys.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::text_file::{contents, digest, read_text};
use super::values::optional;
use crate::error::{Kind, Result};

/// PEM files.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct TlsFiles {
    #[serde(deserialize_with = "optional")]
    pub ca_file: Option<PathBuf>,
    #[serde(deserialize_with = "optional")]
    pub cert_file: Option<PathBuf>,
    #[serde(deserialize_with = "optional")]
    pub key_file: Option<PathBuf>,
}

impl TlsFiles {
    pub(super) fn validate(&self, section: &str) -> Result<()> {
        if self.cert_file.is_some() != self.key_file.is_some() {
            return Err(Kind::Usage
                .error(format!("{section} has half of a client certificate"))
                .fix("set both cert_file and key_file"));
        }
        Ok(())
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.ca_file, &self.cert_file, &self.key_file].into_iter().flatten()
    }

    /// Of what its files hold now. `None` if it names none.
    pub fn digest(&self) -> Option<u64> {
        digest(self.paths().map(|file| contents(file)))
    }

    /// The certificates of `ca_file`, or none.
    pub fn authorities(&self) -> Result<Vec<openssl::x509::X509>> {
        self.ca_file.as_deref().map_or(Ok(Vec::new()), certificates)
    }

    /// The client's certificates and key as the archive that the TLS libraries take. It has no password.
    pub fn identity(&self) -> Result<Option<Vec<u8>>> {
        let (Some(cert_file), Some(key_file)) = (&self.cert_file, &self.key_file) else { return Ok(None) };
        let mut chain = certificates(cert_file)?.into_iter();
        let key = read_text(key_file)?;
        let mut archive = || {
            let mut builder = openssl::pkcs12::Pkcs12::builder();
            builder.pkey(&*openssl::pkey::PKey::private_key_from_pem_passphrase(key.as_bytes(), b"")?);
            if let Some(certificate) = chain.next() {
                builder.cert(&certificate);
            }
            let mut intermediates = openssl::stack::Stack::new()?;
            for certificate in &mut chain {
                intermediates.push(certificate)?;
            }
            builder.ca(intermediates).build2("")?.to_der()
        };
        archive().map(Some).map_err(|error: openssl::error::ErrorStack| {
            let what = format!("{} is not the key of {}", key_file.display(), cert_file.display());
            Kind::Usage.error(what).cause(error).fix("give that certificate's key, in PEM format and not encrypted")
        })
    }
}

fn certificates(path: &Path) -> Result<Vec<openssl::x509::X509>> {
    let found = openssl::x509::X509::stack_from_pem(read_text(path)?.as_bytes()).ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| {
        Kind::Usage.error(format!("{} holds no certificate", path.display())).fix("give a file in PEM format")
    })
}
