//! The steps of an install and an uninstall: applying the CRDs, and removing the finalizers.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{
    Api, Client, ResourceExt,
    api::{DynamicObject, ListParams, Patch, PatchParams},
    runtime::wait::{Condition, conditions::is_crd_established},
};
use tokio::time::{sleep, timeout};

use crate::{
    crd::{self, Crd},
    runtime::{FIELD_MANAGER, Scope, remove_finalizers},
};

const ESTABLISH_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const PAGE_SIZE: u32 = 500;
/// How often a kind is scanned for finalizers before the command fails.
const MAX_PASSES: usize = 10;

/// Creates or upgrades every CRD, and waits until each is served.
pub async fn apply_crds(kube: &Client) -> Result<()> {
    let api = Api::<CustomResourceDefinition>::all(kube.clone());
    for crd in crd::all() {
        let name = crd.name();
        // The apply is forced, because Helm or kubectl owns the fields of a CRD that it has
        // installed.
        let (params, patch) =
            (PatchParams::apply(FIELD_MANAGER).force(), Patch::Apply(&crd.manifest));
        let establish = async {
            let mut stored = api.patch(&name, &params, &patch).await?;
            while !is_crd_established().matches_object(Some(&stored)) {
                sleep(POLL_INTERVAL).await;
                stored = api.get(&name).await?;
            }
            kube::Result::<()>::Ok(())
        };
        timeout(ESTABLISH_TIMEOUT, establish)
            .await
            .with_context(|| format!("the CRD {name} is not established; see its status"))?
            .with_context(|| format!("cannot apply the CRD {name}"))?;
        println!("{name} applied");
    }
    Ok(())
}

/// Removes RowMQ's finalizers from every resource in `scope`. No broker is called.
pub async fn release(kube: &Client, scope: &Scope) -> Result<()> {
    for crd in crd::all() {
        for api in scope.apis(kube, &crd.resource) {
            release_all(kube, &crd, &api)
                .await
                .with_context(|| format!("cannot release {}", crd.name()))?;
        }
    }
    Ok(())
}

/// Repeats until a pass finds no finalizer, because an operator that is still stopping may add a
/// finalizer again.
async fn release_all(kube: &Client, crd: &Crd, api: &Api<DynamicObject>) -> Result<()> {
    for _ in 0..MAX_PASSES {
        if !release_once(kube, crd, api).await? {
            return Ok(());
        }
        sleep(POLL_INTERVAL).await;
    }
    bail!("the finalizers keep coming back; stop the operator first")
}

/// Returns whether any resource had a finalizer.
async fn release_once(kube: &Client, crd: &Crd, api: &Api<DynamicObject>) -> kube::Result<bool> {
    let (mut params, mut found) = (ListParams::default().limit(PAGE_SIZE), false);
    loop {
        let page = match api.list_metadata(&params).await {
            // A kind that is not installed has no resources.
            Err(kube::Error::Api(status)) if status.code == 404 => return Ok(found),
            page => page?,
        };
        for object in &page.items {
            let (namespace, name) = (object.namespace().unwrap_or_default(), object.name_any());
            let api =
                Api::<DynamicObject>::namespaced_with(kube.clone(), &namespace, &crd.resource);
            match remove_finalizers(&api, &object.metadata).await {
                Ok(false) => continue,
                Ok(true) => println!("{} {namespace}/{name} released", crd.resource.kind),
                Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => {}
                Err(error) => return Err(error),
            }
            found = true;
        }
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return Ok(found);
        }
    }
}
