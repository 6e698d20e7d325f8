//! What a resource says about itself, in the conventions of kstatus.
//!
//! `Ready` is always present. While it is false, either `Reconciling` or `Stalled` is true.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use rowmq_api::Name;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const READY: &str = "Ready";
/// A message may quote a server that anyone can name, so it is cut short.
const MESSAGE_BYTES: usize = 1024;

/// What the operator last found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Status {
    /// The generation that the conditions describe, or -1 before the operator has seen any.
    pub observed_generation: i64,
    /// Ready, and while that is false either Reconciling or Stalled.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The name in the broker of a Topic or a ConsumerGroup, once it has been applied there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub applied_name: Option<Name>,
}

/// kstatus takes a resource without a status for healthy, but not one that is a generation behind.
impl Default for Status {
    fn default() -> Self {
        Self { observed_generation: -1, conditions: Vec::new(), applied_name: None }
    }
}

/// How a reconcile ended.
pub type Verdict = Result<Success, Fault>;

/// Why a resource is ready.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Success {
    Connected,
    Valid,
    Applied(Name),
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
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MESSAGE_BYTES));
        Self { reason, message }
    }
}

/// A condition's `reason`. Users' scripts match on these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    InvalidSpec,
    PolicyNotFound,
    PolicyInvalid,
    ClusterNotFound,
    ClusterNotReady,
    NamespaceNotAllowed,
    TokenNotFound,
    Unauthorized,
    BrokerUnavailable,
    BrokerRefused,
    MessagesRemain,
}

impl Reason {
    /// Whether somebody has to correct something, as opposed to wait for it.
    pub fn is_stalled(self) -> bool {
        matches!(
            self,
            Self::InvalidSpec
                | Self::PolicyInvalid
                | Self::NamespaceNotAllowed
                | Self::Unauthorized
                | Self::BrokerRefused
        )
    }

    /// Whether the cause lies in the broker, where no watch would see it end.
    pub fn needs_polling(self) -> bool {
        matches!(
            self,
            Self::Unauthorized
                | Self::BrokerUnavailable
                | Self::BrokerRefused
                | Self::MessagesRemain
        )
    }
}

impl Status {
    pub fn ready(&self) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == READY)
    }

    pub fn is_ready(&self) -> bool {
        self.ready().is_some_and(|ready| ready.status == "True")
    }

    /// The status once `generation` has had this verdict. It equals `self` if nothing is new,
    /// however much time has passed.
    pub fn after(&self, verdict: &Verdict, generation: i64, now: Timestamp) -> Self {
        let (reason, message) = explain(verdict);
        let condition = |kind: &str, holds: bool| {
            let status = if holds { "True" } else { "False" };
            let same = self.conditions.iter().find(|old| old.type_ == kind && old.status == status);
            Condition {
                type_: kind.to_owned(),
                status: status.to_owned(),
                reason: reason.clone(),
                message: message.clone(),
                observed_generation: Some(generation),
                last_transition_time: same.map_or(Time(now), |c| c.last_transition_time.clone()),
            }
        };
        let mut conditions = vec![condition(READY, verdict.is_ok())];
        if let Err(fault) = verdict {
            let kind = if fault.reason.is_stalled() { "Stalled" } else { "Reconciling" };
            conditions.push(condition(kind, true));
        }
        let applied_name = match verdict {
            Ok(Success::Applied(name)) => Some(name.clone()),
            _ => self.applied_name.clone(),
        };
        Self { observed_generation: generation, conditions, applied_name }
    }
}

fn explain(verdict: &Verdict) -> (String, String) {
    let (reason, message) = match verdict {
        Ok(Success::Connected) => ("Connected", "The broker answers and accepts the operator"),
        Ok(Success::Valid) => ("Valid", "The policy can be used"),
        Ok(Success::Applied(_)) => ("Applied", "The broker has this configuration"),
        Err(fault) => return (format!("{:?}", fault.reason), fault.message.clone()),
    };
    (reason.to_owned(), message.to_owned())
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
        for verdict in [Ok(Success::Valid), failed(Reason::BrokerUnavailable)] {
            let first = Status::default().after(&verdict, 1, at(10));
            assert_eq!(first.after(&verdict, 1, at(9999)), first);
        }
    }

    #[test]
    fn a_time_moves_only_when_its_condition_flips() {
        let waiting = Status::default().after(&failed(Reason::PolicyNotFound), 1, at(10));
        assert_eq!(summary(&waiting), [("Ready", "False", 10), ("Reconciling", "True", 10)]);
        let stalled = waiting.after(&failed(Reason::InvalidSpec), 2, at(20));
        assert_eq!(summary(&stalled), [("Ready", "False", 10), ("Stalled", "True", 20)]);
        assert_eq!(
            (stalled.observed_generation, &*stalled.conditions[0].reason),
            (2, "InvalidSpec")
        );
        let ready = stalled.after(&Ok(Success::Valid), 3, at(30));
        assert_eq!(summary(&ready), [("Ready", "True", 30)]);
    }

    #[test]
    fn the_applied_name_outlasts_a_fault() {
        let name: Name = "orders".parse().unwrap();
        let applied = Status::default().after(&Ok(Success::Applied(name.clone())), 1, at(10));
        let failing = applied.after(&failed(Reason::ClusterNotReady), 1, at(20));
        assert_eq!(failing.applied_name, Some(name));
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        assert_eq!(Fault::new(Reason::BrokerRefused, "€".repeat(9999)).message, "€".repeat(341));
    }
}
