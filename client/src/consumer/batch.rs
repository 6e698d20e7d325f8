//! What a handler of several messages answers, and what that means for each of them.

use std::{
    collections::{HashMap, HashSet},
    fmt::Display,
};

use rowmq_api::MessageId;

use super::{
    failure::{Failure, Next},
    schedule::Started,
};

/// Which messages of a batch failed, and how.
///
/// A [`Failure`] or any error converts into one that fails them all, so `?` works in a handler.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BatchFailure(Extent);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Extent {
    All(Failure),
    Only(HashMap<MessageId, Failure>),
}

impl BatchFailure {
    /// Fails the listed messages, of which there may be none, and acknowledges the others.
    ///
    /// Where order binds them, those behind a message that will be retried come again after it.
    pub fn only(failures: impl IntoIterator<Item = (MessageId, Failure)>) -> Self {
        Self(Extent::Only(failures.into_iter().collect()))
    }

    /// An id from elsewhere is the handler's mistake, so nothing is taken for a success.
    fn checked(self, batch: &[Started]) -> Extent {
        let Extent::Only(failures) = &self.0 else { return self.0 };
        let known: HashSet<_> = batch.iter().map(|message| message.id).collect();
        match failures.keys().find(|id| !known.contains(id)) {
            Some(id) => Extent::All(Failure::retry(format_args!(
                "the handler failed message {id}, which is not in its batch"
            ))),
            None => self.0,
        }
    }
}

impl From<Failure> for BatchFailure {
    fn from(failure: Failure) -> Self {
        Self(Extent::All(failure))
    }
}

impl<E: Display> From<E> for BatchFailure {
    fn from(error: E) -> Self {
        Failure::retry(error).into()
    }
}

/// The outcome of each message. One that would overtake a retry of its key is released.
pub fn outcomes(batch: &[Started], answer: Result<(), BatchFailure>) -> Vec<Result<(), Failure>> {
    let Err(failure) = answer else { return vec![Ok(()); batch.len()] };
    let (extent, mut held_up) = (failure.checked(batch), HashSet::new());
    let outcome = |message: &'_ Started| {
        if message.key.as_ref().is_some_and(|key| held_up.contains(key)) {
            return Err(Failure::release());
        }
        let failure = match &extent {
            Extent::All(failure) => Some(failure),
            Extent::Only(failures) => failures.get(&message.id),
        };
        let Some(failure) = failure else { return Ok(()) };
        if failure.next != Next::Dead {
            held_up.extend(message.key.clone());
        }
        Err(failure.clone())
    };
    batch.iter().map(outcome).collect()
}
