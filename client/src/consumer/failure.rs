use std::{any::Any, fmt::Display, time::Duration};

use rowmq_api::{Span, limits};

/// How a handler failed, and so what happens to its message.
///
/// Any error converts into one, so `?` works in a handler: the group's retry policy then decides,
/// and the error's text is the reason.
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

    /// Gives the message back untouched. It is delivered again at once, at no cost in attempts.
    pub fn release() -> Self {
        Self::new("", Next::Release)
    }

    pub(super) fn of_panic(payload: &(dyn Any + Send)) -> Self {
        let owned = payload.downcast_ref::<String>().map(String::as_str);
        let text = owned.or_else(|| payload.downcast_ref::<&str>().copied());
        Self::retry(format_args!("the handler panicked: {}", text.unwrap_or("no message")))
    }

    /// Cuts the reason to what a broker takes, as a refused nack would lose the failure.
    fn new(reason: impl Display, next: Next) -> Self {
        let mut reason = format!("{reason:#}");
        reason.truncate(reason.floor_char_boundary(limits::TEXT_BYTES));
        Self { reason, next }
    }
}

/// This is why a `Failure` is not itself `Display`: it would convert in two ways.
impl<E: Display> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::retry(error)
    }
}
