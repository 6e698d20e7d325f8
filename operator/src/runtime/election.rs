//! Leader election by a Lease.
//!
//! A Lease does not fence: a leader that was frozen may still finish a call after it has lost the
//! Lease. That is safe, because every write is idempotent and a broker checks the manager of each
//! object that it changes.

use std::{env, time::Duration};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::time::{sleep, timeout};

const LEASE_SECONDS: u64 = 15;
/// The Lease is renewed when this many of its seconds are left.
const GRACE_SECONDS: u64 = 11;
/// A leader that sees no renewal for this long stops. This is shorter than the Lease, so the leader
/// stops before a standby may start.
const RENEW_TIMEOUT: Duration = Duration::from_secs(12);
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// An attempt to acquire the Lease restarts after this long, in case one of its calls hangs.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(60);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// This process, as a candidate for one Lease.
pub struct Candidate {
    kube: Client,
    namespace: String,
    lease: String,
    identity: String,
}

impl Candidate {
    /// Fails if the Lease can be neither read nor created.
    pub async fn new(
        kube: &Client,
        namespace: &str,
        lease: &str,
    ) -> Result<Self, LeaseManagerError> {
        // The random suffix is needed because a restarted container keeps its host name, but must
        // not inherit the Lease.
        let host = env::var("HOSTNAME").unwrap_or_else(|_| "operator".to_owned());
        let identity = format!("{host:.63}_{:08x}", rand::random::<u32>());
        let (namespace, lease) = (namespace.to_owned(), lease.to_owned());
        let candidate = Self { kube: kube.clone(), namespace, lease, identity };
        candidate.manager().await?;
        Ok(candidate)
    }

    /// Waits until this process holds the Lease.
    pub async fn acquire(&self) -> Leadership<'_> {
        tracing::info!(lease = self.lease, identity = self.identity, "standing by");
        loop {
            tokio::select! {
                acquired = self.try_acquire() => match acquired {
                    Ok(manager) => return Leadership { candidate: self, manager },
                    Err(error) => {
                        tracing::warn!(%error, "cannot bid for the Lease");
                        sleep(POLL_INTERVAL).await;
                    }
                },
                // A `LeaseManager` sleeps until the Lease would expire, even if the leader releases
                // it earlier. Restart the attempt when that happens.
                _ = timeout(ACQUIRE_TIMEOUT, self.wait_for_release()) => {}
            }
        }
    }

    async fn try_acquire(&self) -> Result<LeaseManager, LeaseManagerError> {
        let manager = self.manager().await?;
        while !manager.changed().await? {}
        Ok(manager)
    }

    /// Builds a `LeaseManager`, which creates the Lease if it is missing.
    async fn manager(&self) -> Result<LeaseManager, LeaseManagerError> {
        LeaseManagerBuilder::new(self.kube.clone(), &self.lease)
            .with_namespace(&self.namespace)
            .with_identity(&self.identity)
            .with_field_manager(&self.identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(GRACE_SECONDS)
            .build()
            .await
    }

    async fn wait_for_release(&self) {
        self.poll_until(|lease| lease.holder_identity.is_some()).await;
        self.poll_until(|lease| lease.holder_identity.is_none()).await;
    }

    /// Polls the Lease until `wanted` is true. A missing Lease is treated as empty.
    async fn poll_until(&self, wanted: impl Fn(&LeaseSpec) -> bool) -> LeaseSpec {
        let leases = Api::<Lease>::namespaced(self.kube.clone(), &self.namespace);
        loop {
            sleep(POLL_INTERVAL).await;
            if let Ok(lease) = leases.get_opt(&self.lease).await {
                let lease = lease.and_then(|lease| lease.spec).unwrap_or_default();
                if wanted(&lease) {
                    return lease;
                }
            }
        }
    }
}

/// Held while this process is the leader.
pub struct Leadership<'a> {
    candidate: &'a Candidate,
    manager: LeaseManager,
}

impl Leadership<'_> {
    /// Renews the Lease. Returns when this process can no longer be sure that it holds the Lease.
    pub async fn renew_until_lost(&self) {
        let renew = async {
            while let Err(error) = self.manager.changed().await {
                tracing::warn!(%error, "cannot renew the Lease");
                sleep(POLL_INTERVAL / 2).await;
            }
        };
        // The `LeaseManager` reports no loss while it cannot reach the API server, so check
        // separately that the renewals arrive.
        let verify = async {
            let ours = |lease: &LeaseSpec| {
                lease.holder_identity.as_ref() == Some(&self.candidate.identity)
            };
            let mut renewed = None;
            loop {
                let changed =
                    self.candidate.poll_until(|lease| !ours(lease) || lease.renew_time != renewed);
                match timeout(RENEW_TIMEOUT, changed).await {
                    Ok(lease) if ours(&lease) => renewed = lease.renew_time,
                    _ => return,
                }
            }
        };
        tokio::select! {
            () = renew => {}
            () = verify => {}
        }
    }

    /// Lets a standby take over without waiting for the Lease to expire.
    pub async fn release(self) {
        if !matches!(timeout(RELEASE_TIMEOUT, self.manager.release()).await, Ok(Ok(()))) {
            tracing::warn!("the Lease was not released, and will expire instead");
        }
    }
}
