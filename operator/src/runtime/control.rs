//! Runs a kind's reconciler: a few at a time, each with a deadline, and again after a failure.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use kube::{
    Client,
    runtime::{
        Controller,
        controller::{self, Action},
    },
};
use tokio_util::sync::CancellationToken;

use super::{Inbox, Tracker, backoff::Backoff, write::report};
use crate::{
    kinds::{Kind, Object},
    status::Verdict,
};

/// Reconciles of one kind that run at once, so that a restart does not flood a broker.
const CONCURRENCY: u16 = 16;
/// Kubernetes calls have no time limit of their own.
const DEADLINE: Duration = Duration::from_secs(60);

/// What a reconciler has to say, if anything. An error is trouble with the API server.
pub type Outcome = kube::Result<Option<Verdict>>;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Kube(#[from] kube::Error),
    #[error("it did not end within {DEADLINE:?}")]
    Deadline,
}

struct Shared {
    kube: Client,
    backoff: Backoff,
    period: Option<Duration>,
}

/// Reconciles each resource when it is woken and, given a `period`, that often. It ends once
/// `shutdown` is cancelled and the running reconciles are done.
pub async fn control<S: Kind, F: Future<Output = Outcome> + Send + 'static>(
    kube: &Client,
    tracker: &Tracker<S>,
    mut inbox: Inbox<S>,
    period: Option<Duration>,
    shutdown: &CancellationToken,
    reconcile: impl Fn(Arc<Object<S>>) -> F,
) {
    let shared = Arc::new(Shared { kube: kube.clone(), backoff: Backoff::default(), period });
    Controller::for_stream(stream::pending(), tracker.store.clone())
        .reconcile_on(stream::poll_fn(move |task| inbox.poll_recv(task)))
        .with_config(controller::Config::default().concurrency(CONCURRENCY))
        .graceful_shutdown_on(shutdown.clone().cancelled_owned())
        .run(
            |object, shared| {
                let work = conclude(reconcile(object.clone()), object, shared);
                async { tokio::time::timeout(DEADLINE, work).await.map_err(|_| Error::Deadline)? }
            },
            |object, _, shared| Action::requeue(shared.backoff.fail(object.key().erase())),
            shared.clone(),
        )
        .for_each(async |result| match result {
            Ok(_) => {}
            Err(controller::Error::ObjectNotFound(key)) => shared.backoff.forget(&key),
            // The resource changed or went away meanwhile, which is routine.
            Err(controller::Error::ReconcilerFailed(Error::Kube(kube::Error::Api(status)), _))
                if status.is_conflict() || status.is_not_found() => {}
            Err(error) => tracing::warn!(%error, "a reconcile will be repeated"),
        })
        .await;
}

async fn conclude<S: Kind>(
    reconcile: impl Future<Output = Outcome>,
    object: Arc<Object<S>>,
    shared: Arc<Shared>,
) -> Result<Action, Error> {
    let (verdict, key) = (reconcile.await?, object.key().erase());
    if let Some(verdict) = &verdict {
        report(&shared.kube, &object, verdict).await?;
    }
    if matches!(verdict, Some(Err(fault)) if fault.reason.needs_polling()) {
        return Ok(Action::requeue(shared.backoff.fail(key)));
    }
    shared.backoff.forget(&key);
    Ok(shared.period.map_or(Action::await_change(), Action::requeue))
}
