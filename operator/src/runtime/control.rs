//! Runs a kind's reconciler: a few at a time, each with a deadline, and again after a failure.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use kube::runtime::{
    Controller,
    controller::{self, Action},
};

use super::{Outcome, Runtime, Tracker, backoff::Backoff, write::write_status};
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
        let shared = Arc::new(Shared { runtime: self.clone(), backoff: Backoff::default() });
        Controller::for_stream(stream::pending(), tracker.store.clone())
            .reconcile_on(tracker.woken())
            .with_config(controller::Config::default().concurrency(CONCURRENCY))
            .graceful_shutdown_on(self.shutdown.clone().cancelled_owned())
            .run(
                |object, shared| {
                    let work = conclude(reconcile(object.clone()), object, shared);
                    async {
                        tokio::time::timeout(DEADLINE, work).await.map_err(|_| Error::Deadline)?
                    }
                },
                |object, _, shared| Action::requeue(shared.backoff.fail(object.key().erase())),
                shared.clone(),
            )
            .for_each(async |result| match result {
                Ok(_) => {}
                Err(controller::Error::ObjectNotFound(key)) => shared.backoff.forget(&key),
                // The resource changed or went away meanwhile, which is routine.
                Err(controller::Error::ReconcilerFailed(
                    Error::Kube(kube::Error::Api(status)),
                    _,
                )) if status.is_conflict() || status.is_not_found() => {}
                Err(error) => tracing::warn!(%error, "a reconcile will be repeated"),
            })
            .await;
    }
}

async fn conclude<S: Kind>(
    reconcile: impl Future<Output = Outcome<S>>,
    object: Arc<Object<S>>,
    shared: Arc<Shared>,
) -> Result<Action, Error> {
    let (mut report, key) = (reconcile.await?, object.key().erase());
    write_status(&shared.runtime, &object, &report).await?;
    if matches!(&report.verdict, Some(Err(fault)) if fault.reason.needs_polling()) {
        report = report.again_after(shared.backoff.fail(key));
    } else {
        shared.backoff.forget(&key);
    }
    Ok(report.again_after.map_or(Action::await_change(), Action::requeue))
}
