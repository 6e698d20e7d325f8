//! All writes to a custom resource: its status and its finalizers. The operator never writes a
//! `spec`.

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
pub const FIELD_MANAGER: &str = "rowmq-operator";
/// The field manager of the stats in a status. Server-side apply removes the fields that a manager
/// no longer sends, and the stats are written separately from the conditions.
const STATS_FIELD_MANAGER: &str = "rowmq-operator-figures";

pub fn api_of<S: Kind>(kube: &Client, object: &Object<S>) -> Api<Object<S>> {
    Api::namespaced(kube.clone(), object.own_namespace())
}

/// Writes the status that follows from `report`, unless the resource already has that status.
/// Records an Event if the reason of `Ready` changes.
pub async fn write_status<S: Kind>(
    runtime: &Runtime,
    object: &Object<S>,
    report: &Report<S>,
) -> kube::Result<()> {
    let mut status = match &report.readiness {
        Some(readiness) => object.status.after(readiness, object.generation(), Timestamp::now()),
        None => object.status.clone(),
    };
    if let Some(fields) = &report.fields {
        status.fields = fields.clone();
    }
    if object.is_paused() {
        status = status.paused(
            &object.status,
            report.readiness.is_some(),
            object.generation(),
            Timestamp::now(),
        );
    }
    if status == object.status {
        return Ok(());
    }
    let Status { observed_generation, conditions, fields, .. } = status;
    let status = Status { observed_generation, conditions, fields, stats: NoFields {} };
    apply_status(&runtime.kube, object, FIELD_MANAGER, &status).await?;
    // The Event comes after the write, so that a failed write and its retry record only one Event.
    if let Some(ready) = status.ready()
        && object.status.ready().is_none_or(|old| old.reason != ready.reason)
    {
        let stalled = matches!(&report.readiness, Some(Err(fault)) if fault.reason.is_stalled());
        let severity = if stalled { EventType::Warning } else { EventType::Normal };
        runtime.record_event(object, severity, &ready.reason, &ready.message);
    }
    Ok(())
}

/// Writes the stats in a resource's status, unless they are unchanged.
pub async fn write_stats<S: Kind>(
    kube: &Client,
    object: &Object<S>,
    stats: &S::Stats,
) -> kube::Result<()> {
    if *stats == object.status.stats {
        return Ok(());
    }
    apply_status(kube, object, STATS_FIELD_MANAGER, stats).await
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
        // With the uid, the patch cannot reach a new resource that has the same name.
        "metadata": {"uid": object.metadata.uid},
        "status": status,
    });
    let (params, patch) = (PatchParams::apply(manager).force(), Patch::Apply(patch));
    api_of(kube, object).patch_status(&object.name_any(), &params, &patch).await.map(drop)
}

/// Adds or removes the finalizer. Fails with a conflict if the resource has changed since it was
/// read.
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

/// Removes all of RowMQ's finalizers, including those of other releases. Returns whether there were
/// any.
pub async fn remove_finalizers<K: Clone + Debug + DeserializeOwned>(
    api: &Api<K>,
    meta: &ObjectMeta,
) -> kube::Result<bool> {
    let is_ours = |name: &&str| name.split_once('/').is_some_and(|(domain, _)| domain == GROUP);
    let names = meta.finalizers.iter().flatten().map(String::as_str);
    let (ours, others): (Vec<_>, Vec<_>) = names.partition(is_ours);
    if !ours.is_empty() {
        write_finalizers(api, meta, others).await?;
    }
    Ok(!ours.is_empty())
}

async fn write_finalizers<K: Clone + Debug + DeserializeOwned>(
    api: &Api<K>,
    meta: &ObjectMeta,
    finalizers: Vec<&str>,
) -> kube::Result<()> {
    let metadata = json!({"resourceVersion": meta.resource_version, "finalizers": finalizers});
    let params =
        PatchParams { field_manager: Some(FIELD_MANAGER.to_owned()), ..PatchParams::default() };
    let patch = Patch::Merge(json!({"metadata": metadata}));
    api.patch(meta.name.as_deref().unwrap_or_default(), &params, &patch).await.map(drop)
}
