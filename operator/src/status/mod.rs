//! The status of a resource, in the conventions of kstatus.
//!
//! `Ready` is always present. While it is false, either `Reconciling` or `Stalled` is true.

mod reasons;

use std::fmt::Debug;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const READY: &str = "Ready";
const STALLED: &str = "Stalled";
const PAUSED: &str = "Paused";
/// Messages are truncated, because a message may quote a server that any user can choose.
const MAX_MESSAGE_BYTES: usize = 1024;

/// The part of a status that a kind defines. It must decode from an empty object.
pub trait Fields:
    Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned + JsonSchema + Send + Sync
{
}

impl<T> Fields for T where
    T: Clone
        + Debug
        + Default
        + PartialEq
        + Serialize
        + DeserializeOwned
        + JsonSchema
        + Send
        + Sync
{
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NoFields {}

/// What the operator last found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", bound = "F: Fields, G: Fields")]
#[schemars(bound = "F: Fields, G: Fields")]
pub struct Status<F = NoFields, G = NoFields> {
    /// The generation that the conditions describe, or -1 before the operator has seen any.
    pub observed_generation: i64,
    /// Ready, and while that is false either Reconciling or Stalled. Paused while it is paused.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    #[serde(flatten)]
    pub fields: F,
    #[serde(flatten)]
    pub stats: G,
}

/// The default is a generation behind. kstatus treats a resource without a status as healthy, but
/// waits for a resource whose status is behind.
impl<F: Fields, G: Fields> Default for Status<F, G> {
    fn default() -> Self {
        let (fields, stats) = Default::default();
        Self { observed_generation: -1, conditions: Vec::new(), fields, stats }
    }
}

/// The result of a reconcile, as the `Ready` condition shows it.
pub type Readiness = Result<Ready, Fault>;

/// Why a resource is ready.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ready {
    reason: &'static str,
    message: String,
}

impl Ready {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: truncate_message(message.into()) }
    }
}

/// Why a resource is not ready.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub reason: Reason,
    /// What is wrong, and what to do about it.
    pub message: String,
}

impl Fault {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: truncate_message(message.into()) }
    }
}

/// Truncates a message to the length that a condition or an Event may hold.
pub fn truncate_message(mut message: String) -> String {
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    message
}

/// The `reason` of a fault's conditions. Users' scripts match on the names, so never change a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason {
    name: &'static str,
    stalled: bool,
    polled: bool,
}

impl Reason {
    /// A fault that a user must correct. It sets the condition `Stalled`.
    pub const fn stalled(name: &'static str) -> Self {
        Self { name, stalled: true, polled: false }
    }

    /// A fault that may end without a user's help. It sets the condition `Reconciling`.
    pub const fn waiting(name: &'static str) -> Self {
        Self { name, stalled: false, polled: false }
    }

    /// Marks a fault whose end no watch reports. The resource is requeued with backoff.
    pub const fn polled(self) -> Self {
        Self { polled: true, ..self }
    }

    pub fn is_stalled(self) -> bool {
        self.stalled
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    pub fn needs_polling(self) -> bool {
        self.polled
    }
}

impl<F: Fields, G: Fields> Status<F, G> {
    pub fn ready(&self) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == READY)
    }

    pub fn is_ready(&self) -> bool {
        self.ready().is_some_and(|ready| ready.status == "True")
    }

    pub fn is_stalled(&self) -> bool {
        self.conditions.iter().any(|condition| condition.type_ == STALLED)
    }

    /// Returns the status after a reconcile of `generation`. If the result has not changed, the new
    /// status equals `self` at any later time, so it needs no write.
    pub fn after(&self, readiness: &Readiness, generation: i64, now: Timestamp) -> Self {
        let (reason, message) = reason_and_message(readiness);
        let condition =
            |kind, is_true| self.condition(kind, is_true, (reason, message), generation, now);
        let mut conditions = vec![condition(READY, readiness.is_ok())];
        if let Err(fault) = readiness {
            let kind = if fault.reason.is_stalled() { STALLED } else { "Reconciling" };
            conditions.push(condition(kind, true));
        }
        Self { observed_generation: generation, conditions, ..self.clone() }
    }

    /// Turns `self` into the status of a paused resource. `before` is the stored status.
    ///
    /// `Ready` keeps its value, so that a pause alone fails no health check. Its reason becomes
    /// `Paused`, unless this reconcile has `just_found` a fault. The observed generation stays,
    /// because the operator does not act on edits during a pause.
    pub fn paused(self, before: &Self, just_found: bool, generation: i64, now: Timestamp) -> Self {
        let why = (PAUSED, "The operator leaves it alone; remove the annotation rowmq.io/paused");
        let (ready, observed_generation) = (self.is_ready(), before.observed_generation);
        let mut conditions = if just_found && !ready {
            self.conditions
        } else {
            vec![before.condition(READY, ready, why, observed_generation.max(0), now)]
        };
        // `kubectl wait` ignores a condition of an older generation.
        conditions.push(before.condition(PAUSED, true, why, generation, now));
        Self { observed_generation, conditions, ..self }
    }

    /// Builds a condition. The transition time is kept from `self` if the value has not changed.
    fn condition(
        &self,
        kind: &str,
        is_true: bool,
        (reason, message): (&str, &str),
        generation: i64,
        now: Timestamp,
    ) -> Condition {
        let status = if is_true { "True" } else { "False" };
        let unchanged =
            self.conditions.iter().find(|old| old.type_ == kind && old.status == status);
        Condition {
            type_: kind.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message: message.to_owned(),
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or(Time(now), |c| c.last_transition_time.clone()),
        }
    }
}

fn reason_and_message(readiness: &Readiness) -> (&'static str, &str) {
    match readiness {
        Ok(ready) => (ready.reason, &ready.message),
        Err(fault) => (fault.reason.name, &fault.message),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn failed(reason: Reason) -> Readiness {
        Err(Fault::new(reason, "why"))
    }

    fn summary(status: &Status) -> Vec<(&str, &str, i64)> {
        let conditions = status.conditions.iter();
        conditions.map(|c| (&*c.type_, &*c.status, c.last_transition_time.0.as_second())).collect()
    }

    #[test]
    fn the_same_result_later_changes_nothing() {
        for readiness in [Ok(Ready::valid()), failed(Reason::BROKER_UNAVAILABLE)] {
            let first = <Status>::default().after(&readiness, 1, at(10));
            assert_eq!(first.after(&readiness, 1, at(9999)), first);
        }
    }

    #[test]
    fn a_time_moves_only_when_its_condition_flips() {
        let waiting = <Status>::default().after(&failed(Reason::POLICY_NOT_FOUND), 1, at(10));
        assert_eq!(summary(&waiting), [("Ready", "False", 10), ("Reconciling", "True", 10)]);
        let stalled = waiting.after(&failed(Reason::INVALID_SPEC), 2, at(20));
        assert_eq!(summary(&stalled), [("Ready", "False", 10), ("Stalled", "True", 20)]);
        assert_eq!(
            (stalled.observed_generation, &*stalled.conditions[0].reason),
            (2, "InvalidSpec")
        );
        let ready = stalled.after(&Ok(Ready::valid()), 3, at(30));
        assert_eq!(summary(&ready), [("Ready", "True", 30)]);
    }

    #[test]
    fn a_pause_keeps_readiness_and_observes_no_edit() {
        let valid = Ok(Ready::valid());
        let ready = <Status>::default().after(&valid, 1, at(10));
        let paused = ready.clone().paused(&ready, false, 1, at(20));
        assert_eq!(summary(&paused), [("Ready", "True", 10), ("Paused", "True", 20)]);
        assert_eq!(paused.clone().paused(&paused, false, 1, at(30)), paused);
        let edited = paused.after(&valid, 2, at(30)).paused(&paused, true, 2, at(30));
        assert_eq!((edited.observed_generation, summary(&edited)), (1, summary(&paused)));
        assert_eq!(paused.after(&valid, 1, at(40)), ready);
    }

    #[test]
    fn a_pause_hides_an_old_fault_but_not_a_new_one() {
        let stalled = <Status>::default().after(&failed(Reason::INVALID_SPEC), 1, at(10));
        let paused = |just_found| stalled.clone().paused(&stalled, just_found, 1, at(20));
        assert_eq!(summary(&paused(false)), [("Ready", "False", 10), ("Paused", "True", 20)]);
        assert!(paused(true).is_stalled());
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        assert_eq!(Fault::new(Reason::BROKER_REFUSED, "€".repeat(9999)).message, "€".repeat(341));
    }
}
