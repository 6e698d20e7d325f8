//! The progress of a Deployment's rollout, in the terms of kstatus.

use std::time::Duration;

use k8s_openapi::{
    api::apps::v1::Deployment,
    jiff::{SignedDuration, Timestamp},
};

use crate::status::{Fault, Reason};

/// How long after a rollout the Service may still route to the previous pods.
const ROUTING_DELAY: SignedDuration = SignedDuration::from_secs(30);

/// Returns `Ok` when every broker has the latest template and is ready, and no old broker is left.
pub fn progress(deployment: &Deployment, selector: &str) -> Result<(), Fault> {
    let status = deployment.status.clone().unwrap_or_default();
    let wanted = deployment.spec.replicas.unwrap_or_default();
    let [all, updated, ready] = [status.replicas, status.updated_replicas, status.ready_replicas]
        .map(Option::unwrap_or_default);
    let condition = |kind: &str| {
        status.conditions.iter().flatten().find(|it| it.type_.as_deref() == Some(kind))
    };
    let step = condition("Progressing").and_then(|it| it.reason.as_deref());
    let counts =
        format!("{ready} of {wanted} brokers are ready, and {updated} of {all} are up to date");
    let look = format!("see kubectl describe pods -l {selector}");
    let (reason, message) = if status.observed_generation < deployment.metadata.generation {
        (Reason::ROLLING_OUT, "The Deployment is taking up a change".to_owned())
    } else if wanted == 0 && all == 0 {
        (Reason::STOPPED, "No broker runs; set spec.replicas to 1 or more".to_owned())
    } else if [all, updated, ready] == [wanted; 3] {
        return Ok(());
    } else if let Some(failure) =
        condition("ReplicaFailure").filter(|it| it.status.as_deref() == Some("True"))
    {
        let cause = failure.message.as_deref().unwrap_or_default();
        (Reason::ROLLOUT_FAILED, format!("Pods cannot be created: {cause}"))
    } else if step == Some("ProgressDeadlineExceeded") {
        (Reason::ROLLOUT_FAILED, format!("The rollout makes no progress: {counts}; {look}"))
    } else if step == Some("NewReplicaSetAvailable") && updated == all && all > 0 {
        // `all > 0` excludes a Recreate rollout that has stopped the old broker and not yet started
        // the new broker.
        (Reason::BROKERS_NOT_READY, format!("{counts}; if this lasts, {look}"))
    } else {
        (Reason::ROLLING_OUT, format!("{counts}; if this lasts, {look}"))
    };
    Err(Fault::new(reason, message))
}

/// Returns for how much longer the Service may not yet route to the pods of the last rollout.
pub fn routing_delay_left(deployment: &Deployment, now: Timestamp) -> Option<Duration> {
    let mut conditions = deployment.status.iter().flat_map(|it| it.conditions.iter().flatten());
    let ended = conditions
        .find(|it| it.type_.as_deref() == Some("Progressing"))
        .and_then(|it| it.last_update_time.as_ref())?;
    let left = ROUTING_DELAY - now.duration_since(ended.0);
    left.is_positive().then(|| left.unsigned_abs())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn reason(seen: i64, [wanted, all, updated, ready]: [i32; 4], step: &str) -> Option<Reason> {
        let deployment = json!({
            "metadata": {"generation": 2},
            "spec": {"replicas": wanted, "selector": {}, "template": {}},
            "status": {
                "observedGeneration": seen,
                "replicas": all,
                "updatedReplicas": updated,
                "readyReplicas": ready,
                "conditions": [{"type": "Progressing", "status": "True", "reason": step}],
            },
        });
        progress(&serde_json::from_value(deployment).unwrap(), "a=b").err().map(|it| it.reason)
    }

    #[test]
    fn only_a_finished_rollout_of_the_latest_generation_is_ready() {
        let (done, going) = ("NewReplicaSetAvailable", "ReplicaSetUpdated");
        assert_eq!(reason(2, [3, 3, 3, 3], done), None);
        assert_eq!(reason(1, [3, 3, 3, 3], done), Some(Reason::ROLLING_OUT));
        assert_eq!(reason(2, [3, 4, 3, 3], going), Some(Reason::ROLLING_OUT));
        assert_eq!(reason(2, [1, 0, 0, 0], going), Some(Reason::ROLLING_OUT));
        assert_eq!(reason(2, [1, 0, 0, 0], done), Some(Reason::ROLLING_OUT));
        assert_eq!(reason(2, [3, 3, 3, 2], done), Some(Reason::BROKERS_NOT_READY));
        assert_eq!(
            reason(2, [3, 4, 1, 3], "ProgressDeadlineExceeded"),
            Some(Reason::ROLLOUT_FAILED)
        );
        assert_eq!(reason(2, [0, 0, 0, 0], done), Some(Reason::STOPPED));
    }

    #[test]
    fn the_routing_delay_ends_30_seconds_after_a_rollout() {
        let ended = json!({"type": "Progressing", "lastUpdateTime": "1970-01-01T00:00:00Z"});
        let deployment = json!({"spec": {}, "status": {"conditions": [ended]}});
        let deployment = serde_json::from_value(deployment).unwrap();
        let left =
            |second| routing_delay_left(&deployment, Timestamp::from_second(second).unwrap());
        let expected = [Some(30), Some(1), None].map(|left| left.map(Duration::from_secs));
        assert_eq!([0, 29, 30].map(left), expected);
    }
}
