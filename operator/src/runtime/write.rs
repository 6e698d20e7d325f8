//! The only two writes to a resource. The operator never touches a `spec`.

use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{Patch, PatchParams},
};
use serde_json::json;

use crate::{
    kinds::{FINALIZER, Kind, Object},
    status::Verdict,
};

const MANAGER: &str = "rowmq-operator";

pub fn api_of<S: Kind>(kube: &Client, object: &Object<S>) -> Api<Object<S>> {
    Api::namespaced(kube.clone(), object.own_namespace())
}

/// Writes the status that follows from `verdict`, unless the resource has it already.
pub async fn report<S: Kind>(
    kube: &Client,
    object: &Object<S>,
    verdict: &Verdict,
) -> kube::Result<()> {
    let status = object.status.after(verdict, object.generation(), Timestamp::now());
    if status == object.status {
        return Ok(());
    }
    let patch = json!({
        "apiVersion": Object::<S>::api_version(&()),
        "kind": S::KIND,
        // The uid keeps the verdict off a new resource of the same name.
        "metadata": {"uid": object.metadata.uid},
        "status": status,
    });
    let params = PatchParams::apply(MANAGER).force();
    api_of(kube, object).patch_status(&object.name_any(), &params, &Patch::Apply(patch)).await?;
    match verdict {
        Ok(_) => tracing::info!("ready"),
        Err(fault) => tracing::warn!(reason = ?fault.reason, detail = ?fault.message, "not ready"),
    }
    Ok(())
}

/// Adds or removes the finalizer. It is a conflict if the resource has changed since it was read.
pub async fn set_finalizer<S: Kind>(
    kube: &Client,
    object: &Object<S>,
    wanted: bool,
) -> kube::Result<()> {
    if object.has_finalizer() == wanted {
        return Ok(());
    }
    let others = object.finalizers().iter().map(String::as_str).filter(|name| *name != FINALIZER);
    let finalizers: Vec<_> = others.chain(wanted.then_some(FINALIZER)).collect();
    let metadata = json!({"resourceVersion": object.resource_version(), "finalizers": finalizers});
    let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
    let patch = Patch::Merge(json!({"metadata": metadata}));
    api_of(kube, object).patch(&object.name_any(), &params, &patch).await.map(drop)
}
