//! Reads one child, and applies it if it differs.

use kube::{
    Api, Client, ResourceExt,
    api::{Patch, PatchParams},
};
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{children::Blueprint, compare::covers, secrets::hex};
use crate::{
    runtime::{MANAGER, Watched},
    status::{Fault, Reason},
};

/// A digest of the manifest last applied. Only this shows that a field has been dropped from it.
const APPLIED: &str = "rowmq.io/applied";

/// Why work on a cluster ended early.
pub enum Stop {
    /// Something to tell the user.
    Fault(Fault),
    /// A passing error, which says nothing about the cluster.
    Kube(kube::Error),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<kube::Error> for Stop {
    fn from(error: kube::Error) -> Self {
        match error {
            // A missing right, a quota, an admission policy or a bad pod setting.
            kube::Error::Api(status) if matches!(status.code, 400 | 403 | 422) => {
                let message = format!("Kubernetes refuses: {}", status.message);
                Fault::new(Reason::KUBERNETES_REFUSED, message).into()
            }
            other => Self::Kube(other),
        }
    }
}

/// Separates the two, so that `?` passes on the passing errors alone.
pub fn sift<T>(result: Result<T, Stop>) -> kube::Result<Result<T, Fault>> {
    match result {
        Ok(value) => Ok(Ok(value)),
        Err(Stop::Fault(fault)) => Ok(Err(fault)),
        Err(Stop::Kube(error)) => Err(error),
    }
}

/// An object that is the cluster's own, or does not exist yet.
pub struct Child<K> {
    api: Api<K>,
    name: String,
    pub live: Option<K>,
}

impl<K: Watched + Serialize> Child<K> {
    /// Asks the API server: a cache would know only labelled objects, and miss a foreign one.
    pub async fn read(kube: &Client, blueprint: &Blueprint<'_>, name: &str) -> Result<Self, Stop> {
        let api = Api::<K>::namespaced(kube.clone(), blueprint.namespace());
        let live = api.get_opt(name).await?;
        if let Some(live) = &live {
            blueprint.check_ownership(&K::kind(&()), live.meta())?;
        }
        Ok(Self { api, name: name.to_owned(), live })
    }

    pub async fn apply(&mut self, mut wanted: Value) -> Result<(), Stop> {
        let digest = hex(&Sha256::digest(wanted.to_string())[..16]);
        wanted["metadata"]["annotations"][APPLIED] = json!(digest);
        let mut params = PatchParams::apply(MANAGER);
        if let Some(live) = &self.live {
            if covers(&json!(live), &wanted) {
                return Ok(());
            }
            // Force is for the very version that was found to be the cluster's own.
            wanted["metadata"]["resourceVersion"] = json!(live.resource_version());
            params = params.force();
        }
        self.live = Some(self.api.patch(&self.name, &params, &Patch::Apply(wanted)).await?);
        tracing::info!(kind = %K::kind(&()), name = self.name, "applied");
        Ok(())
    }
}
