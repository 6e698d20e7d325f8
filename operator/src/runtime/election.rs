//! Leader election by a Lease.
//!
//! A Lease is no fence: a leader that was frozen may still finish a call. That is safe, as every
//! write is idempotent and a broker checks who manages what it changes.

use std::{env, time::Duration};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::time::{sleep, timeout};

const LEASE_SECONDS: u64 = 15;
/// The Lease is renewed when this much of it is left.
const GRACE_SECONDS: u64 = 11;
/// A leader that sees no renewal for this long stops, which is before a standby may start.
const RENEWAL_DEADLINE: Duration = Duration::from_secs(12);
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A bid starts afresh after this long, in case one of its calls hangs.
const BID_DEADLINE: Duration = Duration::from_secs(60);
const RELEASE_DEADLINE: Duration = Duration::from_secs(5);

/// This process's bid for one Lease.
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
        // A restarted container keeps its host name, but must not inherit the Lease.
        let host = env::var("HOSTNAME").unwrap_or_else(|_| "operator".to_owned());
        let identity = format!("{host:.63}_{:08x}", rand::random::<u32>());
        let (namespace, lease) = (namespace.to_owned(), lease.to_owned());
        let candidate = Self { kube: kube.clone(), namespace, lease, identity };
        candidate.manager().await?;
        Ok(candidate)
    }

    /// Waits until this process holds the Lease.
    pub async fn win(&self) -> Term<'_> {
        tracing::info!(lease = self.lease, identity = self.identity, "standing by");
        loop {
            tokio::select! {
                won = self.bid() => match won {
                    Ok(manager) => return Term { candidate: self, manager },
                    Err(error) => {
                        tracing::warn!(%error, "cannot bid for the Lease");
                        sleep(LOOK_EVERY).await;
                    }
                },
                // A manager sleeps until the Lease would expire, even if it is released earlier.
                _ = timeout(BID_DEADLINE, self.vacated()) => {}
            }
        }
    }

    async fn bid(&self) -> Result<LeaseManager, LeaseManagerError> {
        let manager = self.manager().await?;
        while !manager.changed().await? {}
        Ok(manager)
    }

    /// Also creates the Lease, if it is missing.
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

    async fn vacated(&self) {
        self.until(|lease| lease.holder_identity.is_some()).await;
        self.until(|lease| lease.holder_identity.is_none()).await;
    }

    /// Reads the Lease now and then until `wanted` holds. A missing one reads as empty.
    async fn until(&self, wanted: impl Fn(&LeaseSpec) -> bool) -> LeaseSpec {
        let leases = Api::<Lease>::namespaced(self.kube.clone(), &self.namespace);
        loop {
            sleep(LOOK_EVERY).await;
            if let Ok(lease) = leases.get_opt(&self.lease).await {
                let lease = lease.and_then(|lease| lease.spec).unwrap_or_default();
                if wanted(&lease) {
                    return lease;
                }
            }
        }
    }
}

/// The time for which a candidate holds the Lease.
pub struct Term<'a> {
    candidate: &'a Candidate,
    manager: LeaseManager,
}

impl Term<'_> {
    /// Renews the Lease, and returns once this process can no longer be sure that it holds it.
    pub async fn keep(&self) {
        let renew = async {
            while let Err(error) = self.manager.changed().await {
                tracing::warn!(%error, "cannot renew the Lease");
                sleep(LOOK_EVERY / 2).await;
            }
        };
        // The manager reports no loss while it cannot reach the API server, so this looks itself.
        let verify = async {
            let ours = |lease: &LeaseSpec| {
                lease.holder_identity.as_ref() == Some(&self.candidate.identity)
            };
            let mut renewed = None;
            loop {
                let news =
                    self.candidate.until(|lease| !ours(lease) || lease.renew_time != renewed);
                match timeout(RENEWAL_DEADLINE, news).await {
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
    pub async fn resign(self) {
        if !matches!(timeout(RELEASE_DEADLINE, self.manager.release()).await, Ok(Ok(()))) {
            tracing::warn!("the Lease was not released, and will expire instead");
        }
    }
}
