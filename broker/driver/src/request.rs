//! A statement as it is sent to a connection, and what comes back.

use std::borrow::Cow;

use crate::{Error, Row, Value};

#[derive(Clone, Debug)]
pub struct Request {
    pub kind: Kind,
    /// Built only from this crate's templates. Everything else is in `values`.
    pub text: Cow<'static, str>,
    pub values: Vec<Value>,
}

/// How a request is sent, and what is read back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// One or more statements that have no values and are not prepared.
    Script,
    Begin,
    Commit,
    Rollback,
    /// Sets up a PostgreSQL transaction. It is not counted as a statement.
    Settings,
    /// A statement that changes rows. The reply has their number.
    Execute,
    Query,
    /// A query that runs once, or where it is not known yet whether it may be kept prepared.
    UnpreparedQuery,
    /// A query whose first column is a [guard](crate::Dialect::guard).
    Guard,
}

impl Kind {
    pub fn is_worth_preparing(self) -> bool {
        matches!(self, Self::Settings | Self::Execute | Self::Query | Self::Guard)
    }

    pub fn returns_rows(self) -> bool {
        matches!(self, Self::Query | Self::UnpreparedQuery | Self::Guard)
    }
}

impl Request {
    pub fn new(kind: Kind, text: impl Into<Cow<'static, str>>, values: Vec<Value>) -> Self {
        Self { kind, text: text.into(), values }
    }

    pub fn script(text: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Kind::Script, text, Vec::new())
    }

    pub fn unprepared(text: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Kind::UnpreparedQuery, text, Vec::new())
    }

    /// An upper estimate of the size of the values on the wire.
    pub fn value_bytes(&self) -> usize {
        self.values.iter().map(Value::wire_bytes).sum()
    }
}

#[derive(Default)]
pub struct Reply {
    pub rows: Vec<Row>,
    pub rows_affected: u64,
}

/// Why the requests of one round trip did not all succeed.
pub struct SendError {
    pub error: Error,
    /// The index of the request that the server has refused. The later requests have had no effect.
    /// `None` if the connection has failed, so that any of the requests may have run.
    pub refused: Option<usize>,
}

impl SendError {
    pub fn at(index: usize, error: Error) -> Self {
        Self { error, refused: Some(index) }
    }

    pub fn lost(error: Error) -> Self {
        Self { error, refused: None }
    }
}

impl From<SendError> for Error {
    fn from(failed: SendError) -> Self {
        failed.error
    }
}
