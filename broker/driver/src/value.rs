//! The values that statements bind and rows return, and the Rust types that convert to them.

use bytes::Bytes;
use rowmq_api::{MessageId, Name, Span, TransactionId};
use rowmq_engine::{LaneId, Millis, Offset};

/// The only two column types, which behave alike on all databases.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Int(i64),
    Bytes(Bytes),
}

impl Value {
    /// An upper estimate of the value's size on the wire.
    pub fn wire_bytes(&self) -> usize {
        match self {
            Self::Int(_) => 16,
            Self::Bytes(bytes) => 16 + bytes.len(),
        }
    }
}

/// A type that can be read from an integer column.
pub trait FromInt {
    fn from_int(number: i64) -> Self;
}

impl FromInt for i64 {
    fn from_int(number: i64) -> Self {
        number
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

/// A length of time is stored in milliseconds.
impl FromInt for Span {
    fn from_int(millis: i64) -> Self {
        Self::from_millis(millis)
    }
}

impl From<Span> for Value {
    fn from(span: Span) -> Self {
        Self::Int(span.millis())
    }
}

/// Lets statements bind, and rows return, types that wrap an `i64`.
#[macro_export]
macro_rules! int_columns {
    ($($name:ident),* $(,)?) => {$(
        impl $crate::FromInt for $name {
            fn from_int(number: i64) -> Self {
                Self(number)
            }
        }

        impl From<$name> for $crate::Value {
            fn from(value: $name) -> Self {
                Self::Int(value.0)
            }
        }
    )*};
}

int_columns!(MessageId, TransactionId, LaneId, Offset, Millis);

/// A column that may have no id holds 0 for none.
impl<T: FromInt> FromInt for Option<T> {
    fn from_int(number: i64) -> Self {
        (number != 0).then(|| T::from_int(number))
    }
}

impl<T: FromInt + Into<Value>> From<Option<T>> for Value {
    fn from(id: Option<T>) -> Self {
        id.map_or(Self::Int(0), Into::into)
    }
}

impl From<Bytes> for Value {
    fn from(bytes: Bytes) -> Self {
        Self::Bytes(bytes)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Bytes(Bytes::copy_from_slice(text.as_bytes()))
    }
}

impl From<&Name> for Value {
    fn from(name: &Name) -> Self {
        name.as_str().into()
    }
}

/// Makes a `Vec<Value>` of values of different types.
#[macro_export]
macro_rules! values {
    ($($value:expr),* $(,)?) => { vec![$($crate::Value::from($value)),*] };
}
