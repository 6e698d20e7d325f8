//! Runs a kind's reconciler: a few at a time, each with a deadline, and again after a failure.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use kube::runtime::{
    Controller,
    controller::{self, Action},
};

use super::{
    Outcome, Report, Runtime, Tracker, api_of, backoff::Backoff, metrics::Ending,
    remove_finalizers, write::write_status,
};
use crate::kinds::{Kind, Object};

/// Reconciles of one kind that run at once, so that a restart does not flood a broker.
const CONCURRENCY: u16 = 16;
/// Kubernetes calls have no time limit of their own.
const DEADLINE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Kube(#[from] kube::Error),
    #[error("it did not end within {DEADLINE:?}")]
    Deadline,
}

impl Error {
    /// Whether the resource changed or went away meanwhile, which is routine.
    fn is_superseded(&self) -> bool {
        matches!(self, Self::Kube(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found())
    }
}

struct Shared {
    runtime: Runtime,
    backoff: Backoff,
}

impl Runtime {
    /// Once the caches are filled, reconciles each resource when it is woken. It ends once the
    /// operator stops and the running reconciles are done.
    pub async fn control<S: Kind, F: Future<Output = Outcome<S>> + Send + 'static>(
        &self,
        tracker: &Tracker<S>,
        reconcile: impl Fn(Arc<Object<S>>) -> F,
    ) {
        if !self.warmed_up().await {
            return;
        }
        self.vitals.metrics.add_kind(tracker.store.clone());
        let shared = Arc::new(Shared { runtime: self.clone(), backoff: Backoff::default() });
        Controller::for_stream(stream::pending(), tracker.store.clone())
            .reconcile_on(tracker.woken())
            .with_config(controller::Config::default().concurrency(CONCURRENCY))
            .graceful_shutdown_on(self.shutdown.clone().cancelled_owned())
            .run(
                |object, shared| {
                    let runs = S::RUNS_WHILE_PAUSED || !object.is_paused();
                    attempt(runs.then(|| reconcile(object.clone())), object, shared)
                },
                |object, _, shared| Action::requeue(shared.backoff.fail(object.key().erase())),
                shared.clone(),
            )
            .for_each(async |result| match result {
                Ok(_) => {}
                Err(controller::Error::ObjectNotFound(key)) => shared.backoff.forget(&key),
                Err(controller::Error::ReconcilerFailed(error, _)) if error.is_superseded() => {}
                Err(error) => tracing::warn!(%error, "a reconcile will be repeated"),
            })
            .await;
    }
}

async fn attempt<S: Kind>(
    reconcile: Option<impl Future<Output = Outcome<S>>>,
    object: Arc<Object<S>>,
    shared: Arc<Shared>,
) -> Result<Action, Error> {
    let started = Instant::now();
    let outcome =
        match tokio::time::timeout(DEADLINE, conclude(reconcile, &object, &shared.runtime)).await {
            Ok(outcome) => outcome.map_err(Error::Kube),
            Err(_) => Err(Error::Deadline),
        };
    let ending = match &outcome {
        Ok(Report { verdict: Some(Err(_)), .. }) => Ending::Fault,
        Ok(_) => Ending::Success,
        Err(error) if error.is_superseded() => Ending::Superseded,
        Err(_) => Ending::Error,
    };
    shared.runtime.vitals.metrics.record::<S>(ending, started.elapsed());

    let (mut report, key) = (outcome?, object.key().erase());
    if matches!(&report.verdict, Some(Err(fault)) if fault.reason.needs_polling()) {
        report = report.again_after(shared.backoff.fail(key));
    } else {
        shared.backoff.forget(&key);
    }
    Ok(report.again_after.map_or(Action::await_change(), Action::requeue))
}

async fn conclude<S: Kind>(
    reconcile: Option<impl Future<Output = Outcome<S>>>,
    object: &Object<S>,
    runtime: &Runtime,
) -> Outcome<S> {
    // A pause forbids the work that a finalizer waits for, so the deletion would never end.
    if object.is_paused() && object.is_deleted() {
        remove_finalizers(&api_of(&runtime.kube, object), &object.metadata).await?;
    }
    let report = match reconcile {
        Some(reconcile) => reconcile.await?,
        None => Report::nothing(),
    };
    if !(object.is_paused() && object.is_deleted()) {
        write_status(runtime, object, &report).await?;
    }
    Ok(report)
}
