//! The workload that runs a group's consumers. The operator uses only its `/scale` subresource.

use std::fmt;

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, Patch, PatchParams},
};
use rowmq_api::resource::{TargetKind, TargetRef};
use serde_json::json;

use super::with_timeout;
use crate::runtime::FIELD_MANAGER;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Workload {
    namespace: String,
    kind: TargetKind,
    name: String,
}

/// Why a workload cannot be scaled.
#[derive(Clone, Debug)]
pub struct ScaleError {
    pub reason: &'static str,
    pub message: String,
}

impl Workload {
    pub fn new(namespace: &str, target: &TargetRef) -> Self {
        Self { namespace: namespace.to_owned(), kind: target.kind, name: target.name.clone() }
    }

    pub async fn replicas(&self, kube: &Client) -> Result<u32, ScaleError> {
        let scale = self.call(self.api(kube).get_scale(&self.name)).await?;
        // The API server omits a count of zero.
        Ok(scale.spec.and_then(|spec| spec.replicas).unwrap_or(0).unsigned_abs())
    }

    pub async fn scale(&self, kube: &Client, replicas: u32) -> Result<(), ScaleError> {
        let params =
            PatchParams { field_manager: Some(FIELD_MANAGER.to_owned()), ..Default::default() };
        let patch = Patch::Merge(json!({"spec": {"replicas": replicas}}));
        self.call(self.api(kube).patch_scale(&self.name, &params, &patch)).await.map(drop)
    }

    fn api(&self, kube: &Client) -> Api<DynamicObject> {
        let resource = match self.kind {
            TargetKind::Deployment => ApiResource::erase::<Deployment>(&()),
            TargetKind::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
        };
        Api::namespaced_with(kube.clone(), &self.namespace, &resource)
    }

    async fn call<T>(&self, call: impl Future<Output = kube::Result<T>>) -> Result<T, ScaleError> {
        let (reason, message) = match with_timeout(call).await {
            Some(Ok(reply)) => return Ok(reply),
            Some(Err(kube::Error::Api(status))) if status.is_not_found() => {
                ("TargetNotFound", format!("{self} does not exist; create it or correct targetRef"))
            }
            Some(Err(error)) => ("ScaleFailed", format!("{self} cannot be scaled: {error}")),
            None => ("ScaleFailed", format!("{self} cannot be scaled: the API server is too slow")),
        };
        Err(ScaleError { reason, message })
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}", self.kind, self.name)
    }
}
