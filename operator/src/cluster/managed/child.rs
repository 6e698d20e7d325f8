//! Reads one child object of a cluster, and applies its manifest if the object differs.

use kube::{
    Api, Client, ResourceExt,
    api::{Patch, PatchParams},
};
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{compare::covers, manifests::ManagedCluster, secrets::hex};
use crate::{
    runtime::{FIELD_MANAGER, Watched},
    status::{Fault, Reason},
};

/// This annotation holds a digest of the last applied manifest. Only the digest shows that a field
/// was removed from the manifest.
const APPLIED: &str = "rowmq.io/applied";

/// Why the sync of a cluster's children ended early.
pub enum SyncError {
    /// A fault to report in the cluster's status.
    Fault(Fault),
    /// A transient error, which says nothing about the cluster.
    Kube(kube::Error),
}

impl From<Fault> for SyncError {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<kube::Error> for SyncError {
    fn from(error: kube::Error) -> Self {
        match error {
            // A missing permission, a quota, an admission policy or an invalid pod setting.
            kube::Error::Api(status) if matches!(status.code, 400 | 403 | 422) => {
                let message = format!("Kubernetes refuses: {}", status.message);
                Fault::new(Reason::KUBERNETES_REFUSED, message).into()
            }
            other => Self::Kube(other),
        }
    }
}

/// Moves a transient error to the outer result, so that `?` returns it and keeps a fault.
pub fn split_transient<T>(result: Result<T, SyncError>) -> kube::Result<Result<T, Fault>> {
    match result {
        Ok(value) => Ok(Ok(value)),
        Err(SyncError::Fault(fault)) => Ok(Err(fault)),
        Err(SyncError::Kube(error)) => Err(error),
    }
}

/// An object that the cluster owns, or that does not exist yet.
pub struct Child<K> {
    api: Api<K>,
    name: String,
    pub live: Option<K>,
}

impl<K: Watched + Serialize> Child<K> {
    /// Reads from the API server. A cache would have only labelled objects, and would miss an
    /// object of another owner that has the same name.
    pub async fn read(
        kube: &Client,
        managed: &ManagedCluster<'_>,
        name: &str,
    ) -> Result<Self, SyncError> {
        let api = Api::<K>::namespaced(kube.clone(), managed.namespace());
        let live = api.get_opt(name).await?;
        if let Some(live) = &live {
            managed.check_ownership(&K::kind(&()), live.meta())?;
        }
        Ok(Self { api, name: name.to_owned(), live })
    }

    pub async fn apply(&mut self, mut wanted: Value) -> Result<(), SyncError> {
        let digest = hex(&Sha256::digest(wanted.to_string())[..16]);
        wanted["metadata"]["annotations"][APPLIED] = json!(digest);
        let mut params = PatchParams::apply(FIELD_MANAGER);
        if let Some(live) = &self.live {
            if covers(&json!(live), &wanted) {
                return Ok(());
            }
            // The resource version limits the forced apply to the version whose ownership was
            // checked.
            wanted["metadata"]["resourceVersion"] = json!(live.resource_version());
            params = params.force();
        }
        self.live = Some(self.api.patch(&self.name, &params, &Patch::Apply(wanted)).await?);
        tracing::info!(kind = %K::kind(&()), name = self.name, "applied");
        Ok(())
    }
}
