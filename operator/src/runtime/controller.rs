//! Runs the controller of one kind, with limited concurrency, a timeout for each reconcile, and
//! backoff after a failure.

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
    Informer, ReconcileResult, Report, Runtime, api_of, backoff::Backoff, metrics::ResultLabel,
    remove_finalizers, write::write_status,
};
use crate::kinds::{Kind, Object};

/// How many reconciles of one kind run at once. The limit keeps a restart from flooding a broker.
const CONCURRENCY: u16 = 16;
/// The timeout of one reconcile. Kubernetes calls have no timeout of their own.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Kube(#[from] kube::Error),
    #[error("it did not end within {TIMEOUT:?}")]
    Timeout,
}

impl Error {
    /// Whether the resource was changed or deleted during the reconcile, which is normal.
    fn is_superseded(&self) -> bool {
        matches!(self, Self::Kube(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found())
    }
}

struct Shared {
    runtime: Runtime,
    backoff: Backoff,
}

impl Runtime {
    /// Waits for the caches to sync, and then reconciles each resource that is enqueued. Returns at
    /// shutdown, after the running reconciles have finished.
    pub async fn run_controller<
        S: Kind,
        F: Future<Output = ReconcileResult<S>> + Send + 'static,
    >(
        &self,
        informer: &Informer<S>,
        reconcile: impl Fn(Arc<Object<S>>) -> F,
    ) {
        if !self.wait_for_cache_sync().await {
            return;
        }
        self.probes.metrics.add_kind(informer.store.clone());
        let shared = Arc::new(Shared { runtime: self.clone(), backoff: Backoff::default() });
        Controller::for_stream(stream::pending(), informer.store.clone())
            .reconcile_on(informer.enqueued())
            .with_config(controller::Config::default().concurrency(CONCURRENCY))
            .graceful_shutdown_on(self.shutdown.clone().cancelled_owned())
            .run(
                |object, shared| {
                    let runs = S::RUNS_WHILE_PAUSED || !object.is_paused();
                    reconcile_once(runs.then(|| reconcile(object.clone())), object, shared)
                },
                |object, _, shared| {
                    Action::requeue(shared.backoff.next_delay(object.key().erase()))
                },
                shared.clone(),
            )
            .for_each(async |result| match result {
                Ok(_) => {}
                Err(controller::Error::ObjectNotFound(key)) => shared.backoff.reset(&key),
                Err(controller::Error::ReconcilerFailed(error, _)) if error.is_superseded() => {}
                Err(error) => tracing::warn!(%error, "a reconcile will be repeated"),
            })
            .await;
    }
}

/// Runs one reconcile, records its metrics, and decides when to requeue the resource.
async fn reconcile_once<S: Kind>(
    reconcile: Option<impl Future<Output = ReconcileResult<S>>>,
    object: Arc<Object<S>>,
    shared: Arc<Shared>,
) -> Result<Action, Error> {
    let started = Instant::now();
    let result = match tokio::time::timeout(
        TIMEOUT,
        reconcile_and_write_status(reconcile, &object, &shared.runtime),
    )
    .await
    {
        Ok(result) => result.map_err(Error::Kube),
        Err(_) => Err(Error::Timeout),
    };
    let label = match &result {
        Ok(Report { readiness: Some(Err(_)), .. }) => ResultLabel::Fault,
        Ok(_) => ResultLabel::Success,
        Err(error) if error.is_superseded() => ResultLabel::Superseded,
        Err(_) => ResultLabel::Error,
    };
    shared.runtime.probes.metrics.record::<S>(label, started.elapsed());

    let (mut report, key) = (result?, object.key().erase());
    if matches!(&report.readiness, Some(Err(fault)) if fault.reason.needs_polling()) {
        report = report.requeue_after(shared.backoff.next_delay(key));
    } else {
        shared.backoff.reset(&key);
    }
    Ok(report.requeue_after.map_or(Action::await_change(), Action::requeue))
}

async fn reconcile_and_write_status<S: Kind>(
    reconcile: Option<impl Future<Output = ReconcileResult<S>>>,
    object: &Object<S>,
    runtime: &Runtime,
) -> ReconcileResult<S> {
    // A pause forbids the cleanup that a finalizer waits for. Remove the finalizers, or the
    // deletion would never end.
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
