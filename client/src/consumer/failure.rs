use std::{any::Any, fmt::Display, time::Duration};

use rowmq_api::{Span, limits};

/// How a handler failed, and so what happens to its message.
///
/// Any error converts into a `Failure`, so `?` works in a handler. The group's retry policy then
/// applies, and the error's text is the reason.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Failure {
    pub(super) reason: String,
    pub(super) next: Next,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Next {
    Retry(Option<Span>),
    Dead,
    Release,
}

impl Failure {
    /// Tries again as the group's retry policy says.
    pub fn retry(reason: impl Display) -> Self {
        Self::new(reason, Next::Retry(None))
    }

    /// Tries again after `delay`, if the message has attempts left.
    pub fn retry_after(delay: Duration, reason: impl Display) -> Self {
        Self::new(reason, Next::Retry(Some(Span::from(delay).min(limits::LONGEST))))
    }

    /// Dead-letters the message now, whatever attempts it has left.
    pub fn dead(reason: impl Display) -> Self {
        Self::new(reason, Next::Dead)
    }

    /// Gives the message back. It is delivered again at once, and no attempt is counted.
    pub fn release() -> Self {
        Self::new("", Next::Release)
    }

    pub(super) fn of_panic(payload: &(dyn Any + Send)) -> Self {
        let owned = payload.downcast_ref::<String>().map(String::as_str);
        let text = owned.or_else(|| payload.downcast_ref::<&str>().copied());
        Self::retry(format_args!("the handler panicked: {}", text.unwrap_or("no message")))
    }

    /// Truncates the reason to the length that a broker accepts, because a refused nack would lose
    /// the failure.
    fn new(reason: impl Display, next: Next) -> Self {
        let mut reason = format!("{reason:#}");
        reason.truncate(reason.floor_char_boundary(limits::TEXT_BYTES));
        Self { reason, next }
    }
}

/// `Failure` must not implement `Display`, or this impl would overlap with `From<Failure> for
/// Failure`.
impl<E: Display> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::retry(error)
    }
}
