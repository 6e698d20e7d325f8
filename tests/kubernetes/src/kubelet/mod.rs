//! A stand-in for the scheduler, the kubelet and kube-proxy, which runs Pods as local processes.
//!
//! | Module | Job |
//! |---|---|
//! | `node` | Watches Pods and Services, and keeps a task going for each |
//! | `pod`, `status`, `probe` | A Pod's life, from its binding to its removal |
//! | `launch`, `image`, `variables`, `volumes`, `text` | Turn its container into a command |
//! | `network` | Gives Pods addresses, and carries connections from Services to them |
//! | `processes` | Owns what runs, and the logs of what ran |

mod image;
mod launch;
mod network;
mod node;
mod pod;
mod probe;
mod processes;
mod status;
mod text;
mod variables;
mod volumes;

use std::{
    path::Path,
    sync::Arc,
    thread::{self, JoinHandle},
};

use tokio_util::sync::CancellationToken;

pub(super) use self::network::Subnets;
use self::{network::Network, node::Node, processes::Processes};

/// It stops on drop, with all its Pods. Their logs are shown if the test fails.
#[derive(Debug)]
pub(super) struct Kubelet {
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
    network: Arc<Network>,
    processes: Arc<Processes>,
}

impl Kubelet {
    /// It gets a thread, as a shared control plane outlives the runtime of the test that began it.
    pub fn start(kubeconfig: &Path, subnets: Subnets) -> Self {
        let (stop, processes) = (CancellationToken::new(), Arc::<Processes>::default());
        let network = Arc::new(Network::new(subnets));
        let node = Node::register(kubeconfig.to_owned(), network.clone(), processes.clone());
        let work = stop.clone().run_until_cancelled_owned(async move {
            Arc::new(node.await.expect("registering the node")).run().await;
        });
        let thread = thread::spawn(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.expect("a runtime").block_on(work);
        });
        Self { stop, thread: Some(thread), network, processes }
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn processes(&self) -> &Processes {
        &self.processes
    }
}

impl Drop for Kubelet {
    fn drop(&mut self) {
        self.stop.cancel();
        let ended_well = self.thread.take().is_none_or(|thread| thread.join().is_ok());
        assert!(ended_well || thread::panicking(), "the kubelet failed");
    }
}
