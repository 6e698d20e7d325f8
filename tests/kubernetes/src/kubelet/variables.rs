//! A container's environment, and the Secrets and ConfigMaps that feed it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use k8s_openapi::api::core::v1::{ConfigMap, Container, EnvVarSource, Secret};
use kube::{Api, ResourceExt};

use super::{launch::Launch, node, text::expand};

pub type Entries = BTreeMap<String, String>;

impl Launch<'_> {
    /// Adds `envFrom` and then `env` to the image's variables. The later of two values wins.
    pub async fn variables(&self, container: &Container, image: Entries) -> Result<Entries> {
        let mut variables = Entries::new();
        for source in container.env_from.iter().flatten() {
            let entries = match (&source.secret_ref, &source.config_map_ref) {
                (Some(from), _) => self.secret(&from.name, from.optional).await?,
                (_, Some(from)) => self.config_map(&from.name, from.optional).await?,
                _ => Entries::new(),
            };
            let prefix = source.prefix.as_deref().unwrap_or_default();
            variables.extend(entries.into_iter().map(|(k, value)| (format!("{prefix}{k}"), value)));
        }
        for variable in container.env.iter().flatten() {
            let value = match &variable.value_from {
                Some(source) => self.value_from(source).await?,
                None => Some(expand(variable.value.as_deref().unwrap_or_default(), &variables)),
            };
            variables.extend(value.map(|value| (variable.name.clone(), value)));
        }
        Ok(image.into_iter().chain(variables).collect())
    }

    async fn value_from(&self, source: &EnvVarSource) -> Result<Option<String>> {
        let (mut entries, name, key, optional) = if let Some(from) = &source.secret_key_ref {
            (self.secret(&from.name, from.optional).await?, &from.name, &from.key, from.optional)
        } else if let Some(from) = &source.config_map_key_ref {
            let entries = self.config_map(&from.name, from.optional).await?;
            (entries, &from.name, &from.key, from.optional)
        } else {
            let field = source.field_ref.as_ref().context("this valueFrom is not supported")?;
            return self.field(&field.field_path).map(Some);
        };
        ensure!(entries.contains_key(key) || optional == Some(true), "{name} has no key {key}");
        Ok(entries.remove(key))
    }

    /// The downward API.
    fn field(&self, path: &str) -> Result<String> {
        let subscript = path.strip_suffix("']").and_then(|path| path.split_once("['"));
        let value = match subscript.unwrap_or((path, "")) {
            ("metadata.name", _) => Some(self.pod.name_any()),
            ("metadata.namespace", _) => self.pod.namespace(),
            ("metadata.uid", _) => self.pod.uid(),
            ("metadata.labels", key) => self.pod.labels().get(key).cloned(),
            ("metadata.annotations", key) => self.pod.annotations().get(key).cloned(),
            ("spec.nodeName", _) => Some(node::NAME.to_owned()),
            ("spec.serviceAccountName", _) => Some(self.service_account().to_owned()),
            ("status.podIP" | "status.podIPs", _) => Some(self.address.to_string()),
            _ => bail!("the field {path} is not supported"),
        };
        Ok(value.unwrap_or_default())
    }

    pub async fn secret(&self, name: &str, optional: Option<bool>) -> Result<Entries> {
        let api: Api<Secret> = self.api();
        let secret = api.get_opt(name).await?;
        ensure!(secret.is_some() || optional == Some(true), "secret {name:?} not found");
        let data = secret.and_then(|secret| secret.data).unwrap_or_default();
        data.into_iter().map(|(key, value)| Ok((key, String::from_utf8(value.0)?))).collect()
    }

    pub async fn config_map(&self, name: &str, optional: Option<bool>) -> Result<Entries> {
        let api: Api<ConfigMap> = self.api();
        let map = api.get_opt(name).await?;
        ensure!(map.is_some() || optional == Some(true), "configmap {name:?} not found");
        Ok(map.and_then(|map| map.data).unwrap_or_default())
    }
}
