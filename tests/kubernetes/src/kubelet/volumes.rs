//! Volumes as local folders, and a ServiceAccount's token as a kubeconfig.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::{
    Container, KeyToPath, PersistentVolumeClaim, PodSpec, ServiceAccount, Volume,
};
use kube::{Api, ResourceExt, api::PostParams};
use serde_json::{Value, json};

use super::{launch::Launch, variables::Entries};

/// Where the API server mounts a token, unless the Pod or its ServiceAccount declines one.
pub const TOKEN_MOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
pub const KUBECONFIG: &str = "kubeconfig";

impl Launch<'_> {
    /// Fills the container's volumes, and returns the local folder of each mount point.
    pub async fn mounts(&self, spec: &PodSpec, container: &Container) -> Result<Entries> {
        let mut mounts = Entries::new();
        for mount in container.volume_mounts.iter().flatten() {
            let volume = spec.volumes.iter().flatten().find(|volume| volume.name == mount.name);
            let volume = volume.context("a mount has no volume")?;
            let mut folder = self.folder_of(volume).await?;
            fs::create_dir_all(&folder)?;
            if mount.mount_path == TOKEN_MOUNT {
                fs::write(folder.join(KUBECONFIG), self.kubeconfig().await?.to_string())?;
            } else {
                self.fill(volume, &folder).await?;
            }
            folder.extend(&mount.sub_path);
            let point = mount.mount_path.trim_end_matches('/').to_owned();
            mounts.insert(point, folder.display().to_string());
        }
        Ok(mounts)
    }

    /// That of a claim goes by its uid, so it outlives Pods but not the claim.
    async fn folder_of(&self, volume: &Volume) -> Result<PathBuf> {
        let Some(source) = &volume.persistent_volume_claim else {
            return Ok(self.folder.join(&volume.name));
        };
        let (api, name): (Api<PersistentVolumeClaim>, _) = (self.api(), &source.claim_name);
        let uid = api.get_opt(name).await?.and_then(|claim| claim.uid());
        Ok(self.node.claims.path().join(uid.with_context(|| format!("claim {name:?} not found"))?))
    }

    async fn fill(&self, volume: &Volume, folder: &Path) -> Result<()> {
        if let Some(from) = &volume.secret {
            let name = from.secret_name.as_deref().unwrap_or_default();
            return write(folder, &self.secret(name, from.optional).await?, from.items.as_deref());
        }
        if let Some(from) = &volume.config_map {
            let entries = self.config_map(&from.name, from.optional).await?;
            return write(folder, &entries, from.items.as_deref());
        }
        let plain = volume.empty_dir.is_some() || volume.persistent_volume_claim.is_some();
        ensure!(plain, "the type of volume {} is not supported", volume.name);
        Ok(())
    }

    /// One for the Pod's ServiceAccount, whose token ends with the Pod.
    async fn kubeconfig(&self) -> Result<Value> {
        let pod = json!({
            "apiVersion": "v1", "kind": "Pod", "name": self.pod.name_any(), "uid": self.pod.uid(),
        });
        let request = json!({"spec": {"boundObjectRef": pod}});
        let (api, options): (Api<ServiceAccount>, _) = (self.api(), PostParams::default());
        let granted: Value =
            api.create_subresource("token", self.service_account(), &options, &request).await?;
        let mut config: Value = serde_json::from_slice(&fs::read(&self.node.kubeconfig)?)?;
        config["users"][0]["user"] = json!({"token": granted["status"]["token"]});
        config["contexts"][0]["context"]["namespace"] = json!(self.pod.namespace());
        Ok(config)
    }
}

/// Writes a file for each entry, or only for those among `items`.
fn write(folder: &Path, entries: &Entries, items: Option<&[KeyToPath]>) -> Result<()> {
    let files: Vec<_> = match items {
        Some(items) => items.iter().map(|item| (&item.key, &item.path)).collect(),
        None => entries.keys().map(|key| (key, key)).collect(),
    };
    for (key, path) in files {
        let file = folder.join(path);
        fs::create_dir_all(file.parent().unwrap_or(folder))?;
        fs::write(file, entries.get(key).with_context(|| format!("there is no key {key}"))?)?;
    }
    Ok(())
}
