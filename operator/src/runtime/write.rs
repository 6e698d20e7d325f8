//! The only writes to a resource. The operator never touches a `spec`.

use std::fmt::Debug;

use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ObjectMeta, Patch, PatchParams},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use super::{EventType, Report, Runtime};
use crate::{
    kinds::{FINALIZER, GROUP, Kind, Object},
    status::{NoFields, Status},
};

/// The operator's field manager.
pub const MANAGER: &str = "rowmq-operator";
/// An apply drops what its manager no longer sends, so the two halves of a status need one each.
const FIGURES_MANAGER: &str = "rowmq-operator-figures";

pub fn api_of<S: Kind>(kube: &Client, object: &Object<S>) -> Api<Object<S>> {
    Api::namespaced(kube.clone(), object.own_namespace())
}

/// Writes the status that follows from `report`, unless the resource has it already.
pub async fn write_status<S: Kind>(
    runtime: &Runtime,
    object: &Object<S>,
    report: &Report<S>,
) -> kube::Result<()> {
    let mut status = match &report.verdict {
        Some(verdict) => object.status.after(verdict, object.generation(), Timestamp::now()),
        None => object.status.clone(),
    };
    if let Some(fields) = &report.fields {
        status.fields = fields.clone();
    }
    if object.is_paused() {
        status = status.paused(
            &object.status,
            report.verdict.is_some(),
            object.generation(),
            Timestamp::now(),
        );
    }
    if status == object.status {
        return Ok(());
    }
    let Status { observed_generation, conditions, fields, .. } = status;
    let status = Status { observed_generation, conditions, fields, figures: NoFields {} };
    apply_status(&runtime.kube, object, MANAGER, &status).await?;
    if let Some(ready) = status.ready()
        && object.status.ready().is_none_or(|old| old.reason != ready.reason)
    {
        let stalled = matches!(&report.verdict, Some(Err(fault)) if fault.reason.is_stalled());
        let severity = if stalled { EventType::Warning } else { EventType::Normal };
        runtime.publish(object, severity, &ready.reason, &ready.message);
    }
    Ok(())
}

/// Writes a resource's figures, unless it has them already.
pub async fn write_figures<S: Kind>(
    kube: &Client,
    object: &Object<S>,
    figures: &S::Figures,
) -> kube::Result<()> {
    if *figures == object.status.figures {
        return Ok(());
    }
    apply_status(kube, object, FIGURES_MANAGER, figures).await
}

async fn apply_status<S: Kind>(
    kube: &Client,
    object: &Object<S>,
    manager: &str,
    status: &impl Serialize,
) -> kube::Result<()> {
    let patch = json!({
        "apiVersion": Object::<S>::api_version(&()),
        "kind": S::KIND,
        // The uid keeps the status off a new resource of the same name.
        "metadata": {"uid": object.metadata.uid},
        "status": status,
    });
    let (params, patch) = (PatchParams::apply(manager).force(), Patch::Apply(patch));
    api_of(kube, object).patch_status(&object.name_any(), &params, &patch).await.map(drop)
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
    let finalizers = others.chain(wanted.then_some(FINALIZER)).collect();
    write_finalizers(&api_of(kube, object), &object.metadata, finalizers).await
}

/// Removes every finalizer of RowMQ's, whichever release set it. Returns whether there was any.
pub async fn remove_finalizers<K: Clone + Debug + DeserializeOwned>(
    api: &Api<K>,
    of: &ObjectMeta,
) -> kube::Result<bool> {
    let is_ours = |name: &&str| name.split_once('/').is_some_and(|(domain, _)| domain == GROUP);
    let names = of.finalizers.iter().flatten().map(String::as_str);
    let (ours, others): (Vec<_>, Vec<_>) = names.partition(is_ours);
    if !ours.is_empty() {
        write_finalizers(api, of, others).await?;
    }
    Ok(!ours.is_empty())
}

async fn write_finalizers<K: Clone + Debug + DeserializeOwned>(
    api: &Api<K>,
    of: &ObjectMeta,
    finalizers: Vec<&str>,
) -> kube::Result<()> {
    let metadata = json!({"resourceVersion": of.resource_version, "finalizers": finalizers});
    let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
    let patch = Patch::Merge(json!({"metadata": metadata}));
    api.patch(of.name.as_deref().unwrap_or_default(), &params, &patch).await.map(drop)
}
