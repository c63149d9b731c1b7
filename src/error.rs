//! The one error type, and the one place that decides what is retried and what needs a person.

use std::fmt;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The database is unreachable, restarting or silent.
    Database,
    /// Kafka is unreachable, or a transaction failed or has an unknown outcome.
    Kafka,
    /// The schema registry is unreachable or overloaded.
    Registry,
    /// Another instance took over.
    Fenced,
    /// The command line or the configuration file is wrong.
    Usage,
    /// A server is set up in a way that Rowcast cannot work with.
    Setup,
    /// A login, a certificate or a permission was refused.
    Permission,
    /// The log is corrupt, or lacks something that a correct record needs.
    Log,
    /// The server cannot continue from the checkpoint.
    Position,
    /// The stored checkpoint cannot be read.
    Checkpoint,
    Schema,
    /// One row cannot be published as configured.
    Record,
    /// A local file cannot be read or written.
    Disk,
}

impl Kind {
    /// These are retried for ever; all others stop the connector.
    pub const TRANSIENT: [Self; 4] = [Self::Database, Self::Kafka, Self::Registry, Self::Fenced];

    pub fn is_transient(self) -> bool {
        Self::TRANSIENT.contains(&self)
    }

    pub fn exit_code(self) -> u8 {
        if self == Self::Usage { 2 } else { 1 }
    }

    pub fn label(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn error(self, what: impl Into<String>) -> Error {
        Error(Box::new(Details { kind: self, what: what.into(), cause: None, fix: None }))
    }
}

/// What went wrong and where, why, and what to do about it.
#[derive(Debug, Clone)]
pub struct Error(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    kind: Kind,
    what: String,
    cause: Option<String>,
    fix: Option<String>,
}

impl Error {
    pub fn kind(&self) -> Kind {
        self.0.kind
    }

    pub fn cause(mut self, cause: impl fmt::Display) -> Self {
        self.0.cause = Some(cause.to_string());
        self
    }

    pub fn fix(mut self, fix: impl Into<String>) -> Self {
        self.0.fix = Some(fix.into());
        self
    }

    pub fn into_kind(mut self, kind: Kind) -> Self {
        self.0.kind = kind;
        self
    }

    /// Names the place, for errors raised by code that does not know it.
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        self.0.what = format!("{place}: {}", self.0.what);
        self
    }

    /// What and why, for a log line.
    pub fn summary(&self) -> String {
        match &self.0.cause {
            Some(cause) => format!("{}: {cause}", self.0.what),
            None => self.0.what.clone(),
        }
    }

    pub fn remedy(&self) -> Option<&str> {
        self.0.fix.as_deref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.what)?;
        if let Some(cause) = &self.0.cause {
            write!(f, "\n  cause: {cause}")?;
        }
        if let Some(fix) = &self.0.fix {
            write!(f, "\n  fix:   {fix}")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

/// One result of checking the set-up.
#[derive(Debug)]
pub enum Finding {
    Fine(String),
    Warning(Error),
    Failure(Error),
}

impl Finding {
    pub fn of(outcome: Result<()>, fine: impl Into<String>) -> Self {
        outcome.map_or_else(Self::Failure, |()| Self::Fine(fine.into()))
    }
}

/// A library's error with its chain of causes, which is where the useful part usually is.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
