//! What a resource says about itself, in the conventions of kstatus.
//!
//! `Ready` is always present. While it is false, either `Reconciling` or `Stalled` is true.

use std::fmt::Debug;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const READY: &str = "Ready";
const STALLED: &str = "Stalled";
const PAUSED: &str = "Paused";
/// A message may quote a server that anyone can name, so it is cut short.
const MESSAGE_BYTES: usize = 1024;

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
    pub figures: G,
}

/// kstatus takes a resource without a status for healthy, but not one that is a generation behind.
impl<F: Fields, G: Fields> Default for Status<F, G> {
    fn default() -> Self {
        let (fields, figures) = Default::default();
        Self { observed_generation: -1, conditions: Vec::new(), fields, figures }
    }
}

/// How a reconcile ended.
pub type Verdict = Result<Success, Fault>;

/// Why a resource is ready. Each area adds its own constructors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Success {
    reason: &'static str,
    message: String,
}

impl Success {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: clip(message.into()) }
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
        Self { reason, message: clip(message.into()) }
    }
}

/// Cuts a message to what a condition or an Event may hold.
pub fn clip(mut message: String) -> String {
    message.truncate(message.floor_char_boundary(MESSAGE_BYTES));
    message
}

/// A fault's `reason`. Each area adds its own constants. Users' scripts match on their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason {
    name: &'static str,
    stalled: bool,
    polled: bool,
}

impl Reason {
    pub const INVALID_SPEC: Self = Self::stalled("InvalidSpec");

    /// Somebody has to correct something.
    pub const fn stalled(name: &'static str) -> Self {
        Self { name, stalled: true, polled: false }
    }

    /// It may end by itself.
    pub const fn waiting(name: &'static str) -> Self {
        Self { name, stalled: false, polled: false }
    }

    /// No watch would see it end, so the resource is tried again with backoff.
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

    /// The status once `generation` has had this verdict. It equals `self` if nothing is new,
    /// however much time has passed.
    pub fn after(&self, verdict: &Verdict, generation: i64, now: Timestamp) -> Self {
        let (reason, message) = explain(verdict);
        let condition =
            |kind, holds| self.condition(kind, holds, (reason, message), generation, now);
        let mut conditions = vec![condition(READY, verdict.is_ok())];
        if let Err(fault) = verdict {
            let kind = if fault.reason.is_stalled() { STALLED } else { "Reconciling" };
            conditions.push(condition(kind, true));
        }
        Self { observed_generation: generation, conditions, ..self.clone() }
    }

    /// What a paused resource shows in place of `self`, if it has shown `before` so far.
    ///
    /// `Ready` keeps its value, so that a pause alone fails no health check. Its reason tells of the
    /// pause, unless a fault was `just_found`. Edits are not acted on, so none counts as observed.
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

    /// A condition that keeps its time of transition from `self`, unless it flips.
    fn condition(
        &self,
        kind: &str,
        holds: bool,
        (reason, message): (&str, &str),
        generation: i64,
        now: Timestamp,
    ) -> Condition {
        let status = if holds { "True" } else { "False" };
        let same = self.conditions.iter().find(|old| old.type_ == kind && old.status == status);
        Condition {
            type_: kind.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message: message.to_owned(),
            observed_generation: Some(generation),
            last_transition_time: same.map_or(Time(now), |c| c.last_transition_time.clone()),
        }
    }
}

fn explain(verdict: &Verdict) -> (&'static str, &str) {
    match verdict {
        Ok(success) => (success.reason, &success.message),
        Err(fault) => (fault.reason.name, &fault.message),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn failed(reason: Reason) -> Verdict {
        Err(Fault::new(reason, "why"))
    }

    fn summary(status: &Status) -> Vec<(&str, &str, i64)> {
        let conditions = status.conditions.iter();
        conditions.map(|c| (&*c.type_, &*c.status, c.last_transition_time.0.as_second())).collect()
    }

    #[test]
    fn the_same_verdict_later_changes_nothing() {
        for verdict in [Ok(Success::valid()), failed(Reason::BROKER_UNAVAILABLE)] {
            let first = <Status>::default().after(&verdict, 1, at(10));
            assert_eq!(first.after(&verdict, 1, at(9999)), first);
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
        let ready = stalled.after(&Ok(Success::valid()), 3, at(30));
        assert_eq!(summary(&ready), [("Ready", "True", 30)]);
    }

    #[test]
    fn a_pause_keeps_readiness_and_observes_no_edit() {
        let valid = Ok(Success::valid());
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
