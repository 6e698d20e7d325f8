//! The one Node, and the tasks that serve its Pods and the cluster's Services.

use std::{collections::HashMap, fmt::Debug, path::PathBuf, pin::pin, sync::Arc};

use anyhow::Result;
use futures::StreamExt;
use k8s_openapi::api::core::v1::{self as core, Pod, Service};
use kube::{
    Api, Client, Config, Resource, ResourceExt,
    api::{ObjectMeta, PostParams},
    config::{KubeConfigOptions, Kubeconfig},
    runtime::{WatchStreamExt, reflector, watcher},
};
use serde::de::DeserializeOwned;
use tempfile::TempDir;
use tokio::sync::watch;

use super::{network::Network, pod, processes::Processes};
use rowmq_tests::{install_crypto, temp_dir};

pub const NAME: &str = "stand-in";

/// The latest version of an object. The channel closes when the object is gone.
pub type Updates<K> = watch::Receiver<Arc<K>>;

pub struct Node {
    pub client: Client,
    /// The administrator's, from which those of Pods take the server and its authority.
    pub kubeconfig: PathBuf,
    pub network: Arc<Network>,
    pub processes: Arc<Processes>,
    /// Holds a folder for each volume claim.
    pub claims: TempDir,
}

impl Node {
    pub async fn register(
        kubeconfig: PathBuf,
        network: Arc<Network>,
        processes: Arc<Processes>,
    ) -> Result<Self> {
        install_crypto();
        let (file, options) = (Kubeconfig::read_from(&kubeconfig)?, KubeConfigOptions::default());
        let mut config = Config::from_custom_kubeconfig(file, &options).await?;
        config.proxy_url = None;
        let client = Client::try_from(config)?;
        let metadata = ObjectMeta { name: Some(NAME.to_owned()), ..ObjectMeta::default() };
        let node = core::Node { metadata, ..core::Node::default() };
        Api::all(client.clone()).create(&PostParams::default(), &node).await?;
        Ok(Self { client, kubeconfig, network, processes, claims: temp_dir() })
    }

    pub async fn run(self: Arc<Self>) {
        let pods = self.for_each::<Pod>(|updates| {
            tokio::spawn(pod::run(self.clone(), updates));
        });
        let services = self.for_each::<Service>(|updates| {
            let node = self.clone();
            tokio::spawn(async move { node.network.serve(updates).await });
        });
        tokio::join!(pods, services);
    }

    /// Calls `start` once for each object of a kind, as it appears.
    async fn for_each<K>(&self, start: impl Fn(Updates<K>))
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    {
        let (store, writer) = reflector::store();
        let events = watcher(Api::<K>::all(self.client.clone()), watcher::Config::default());
        let mut events = pin!(events.default_backoff().reflect(writer));
        let mut known = HashMap::<_, watch::Sender<Arc<K>>>::new();
        while events.next().await.is_some() {
            let mut earlier = std::mem::take(&mut known);
            for object in store.state() {
                let sender = earlier.remove(&object.uid()).unwrap_or_else(|| {
                    let (sender, updates) = watch::channel(object.clone());
                    start(updates);
                    sender
                });
                if !Arc::ptr_eq(&sender.borrow(), &object) {
                    sender.send_replace(object.clone());
                }
                known.insert(object.uid(), sender);
            }
        }
    }
}
