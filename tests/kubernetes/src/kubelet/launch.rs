//! Turns a container into the command of a local process.

use std::{net::Ipv4Addr, path::Path, process::Command};

use anyhow::{Result, ensure};
use k8s_openapi::{
    NamespaceResourceScope,
    api::core::v1::{Container, Pod, PodSpec, Service},
};
use kube::{Api, Resource, ResourceExt, api::ListParams};

use super::{
    image,
    node::Node,
    text::{Surroundings, expand},
    variables::Entries,
    volumes::{KUBECONFIG, TOKEN_MOUNT},
};
use rowmq_tests::binary;

pub struct Launch<'a> {
    pub node: &'a Node,
    pub pod: &'a Pod,
    pub address: Ipv4Addr,
    /// The Pod's own, which outlives restarts of its container.
    pub folder: &'a Path,
}

impl Launch<'_> {
    /// The error says what the container is waiting for.
    pub async fn command(&self, spec: &PodSpec, container: &Container) -> Result<Command> {
        let alone = spec.containers.len() == 1 && spec.init_containers.is_none();
        ensure!(alone, "only Pods of one container are supported");
        let (program, arguments) = image::command_line(container)?;
        let variables = self.variables(container, image::variables()).await?;
        let (mounts, services) = (self.mounts(spec, container).await?, self.services().await?);
        let local = Surroundings { address: self.address, mounts, services };

        let mut command = Command::new(binary(program));
        command.args(arguments.iter().map(|word| local.localize(&expand(word, &variables))));
        command.env_clear().env("HOSTNAME", self.pod.name_any());
        if let Some(folder) = local.mounts.get(TOKEN_MOUNT) {
            command.env("KUBECONFIG", Path::new(folder).join(KUBECONFIG));
        }
        command.envs(variables.iter().map(|(name, value)| (name, local.localize(value))));
        let mounted = container.working_dir.as_ref().and_then(|path| local.mounts.get(path));
        command.current_dir(mounted.map_or(self.folder, Path::new));
        Ok(command)
    }

    async fn services(&self) -> Result<Entries> {
        let services = Api::<Service>::all(self.node.client.clone());
        let entry = |service: Service| {
            let host = format!("{}.{}.svc", service.name_any(), service.namespace()?);
            Some((host, service.spec?.cluster_ip?))
        };
        Ok(services.list(&ListParams::default()).await?.into_iter().filter_map(entry).collect())
    }

    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.node.client.clone(), &self.pod.namespace().unwrap_or_default())
    }

    pub fn service_account(&self) -> &str {
        let named = self.pod.spec.as_ref().and_then(|spec| spec.service_account_name.as_deref());
        named.unwrap_or("default")
    }
}
