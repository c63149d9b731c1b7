//! A user name, password or token. One that comes from a file is read again whenever it is used.

use std::fmt;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Deserializer};

use super::values::{expand, expand_again, from_template};
use crate::runtime::locked;

/// Logs and errors cannot print it by accident.
#[derive(Clone, Default)]
pub struct Credential {
    /// Only if it names a file.
    template: Option<String>,
    is_url: bool,
    last_read: Arc<Mutex<String>>,
}

impl Credential {
    pub fn fixed(value: String) -> Self {
        Self { last_read: Arc::new(value.into()), ..Self::default() }
    }

    pub(super) fn of_template(template: &str, is_url: bool) -> Result<Self, String> {
        let first = Self::fixed(expand(template, is_url)?);
        Ok(Self { template: template.contains("${file:").then(|| template.into()), is_url, ..first })
    }

    pub fn can_change(&self) -> bool {
        self.template.is_some()
    }

    /// A file that is missing or empty is being replaced, so what it last held still stands.
    pub fn current(&self) -> String {
        let mut last_read = locked(&self.last_read);
        if let Some(value) = self.template.as_ref().and_then(|template| expand_again(template, self.is_url)) {
            *last_read = value;
        }
        last_read.clone()
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl<'de> Deserialize<'de> for Credential {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_template(deserializer, |template| Self::of_template(template, false))
    }
}

/// One that may hold a user and a password. Only those can change.
#[derive(Clone)]
pub struct HttpUrl {
    first: reqwest::Url,
    text: Credential,
}

fn parse_url(text: &str) -> Option<reqwest::Url> {
    reqwest::Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

impl HttpUrl {
    pub fn without_login(&self) -> reqwest::Url {
        let mut url = self.first.clone();
        let _always_works_for_http = (url.set_username(""), url.set_password(None));
        url
    }

    pub fn can_change(&self) -> bool {
        self.text.can_change()
    }

    /// The user and the password, where it has them.
    pub fn login(&self) -> (Option<String>, Option<String>) {
        let url = parse_url(&self.text.current()).unwrap_or_else(|| self.first.clone());
        let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        (Some(decoded(url.username())).filter(|user| !user.is_empty()), url.password().map(decoded))
    }
}

/// Prints neither its login nor its query.
impl fmt::Display for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.first.origin().ascii_serialization(), self.first.path())
    }
}

impl fmt::Debug for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<'de> Deserialize<'de> for HttpUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_template(deserializer, |template| {
            let text = Credential::of_template(template, true)?;
            let first =
                parse_url(&text.current()).ok_or("this is not a URL like http://registry:8081, with http or https")?;
            Ok(Self { first, text })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_again_unless_it_is_being_replaced() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "one\n").unwrap();
        let credential = Credential::of_template(&format!("x${{file:{}}}", file.path().display()), false).unwrap();
        let after_writing = |text| std::fs::write(&file, text).map(|()| credential.current()).unwrap();
        assert_eq!(["one", "two", ""].map(after_writing), ["xone", "xtwo", "xtwo"]);
        file.close().unwrap();
        assert_eq!(credential.current(), "xtwo");
    }
}
