//! A Pod's life: bound, started, probed, restarted, terminated and removed.

use std::{
    future::pending, net::Ipv4Addr, os::unix::process::ExitStatusExt, process::Command, sync::Arc,
    time::Duration,
};

use k8s_openapi::api::core::v1::{Container, Pod, PodSpec};
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions},
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::{
    launch::Launch,
    node::{self, Node, Updates},
    probe::Prober,
    processes::RunId,
    status::{self, State},
};
use rowmq_tests::temp_dir;

/// Services go on sending connections to a Pod that is told to stop, as they do in a real cluster
/// until the news has reached every node.
const ROUTING_LAG: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

struct Worker<'a> {
    node: &'a Node,
    api: Api<Pod>,
    pod: &'a Pod,
    spec: &'a PodSpec,
    container: &'a Container,
    address: Ipv4Addr,
    restarts: u32,
    running: Option<RunId>,
}

pub async fn run(node: Arc<Node>, mut updates: Updates<Pod>) {
    let pod = updates.borrow().clone();
    let spec = pod.spec.as_ref().expect("a Pod's spec");
    let mut worker = Worker {
        node: &node,
        api: Api::namespaced(node.client.clone(), &pod.namespace().unwrap_or_default()),
        pod: &pod,
        spec,
        container: &spec.containers[0],
        address: node.network.attach(pod.clone()),
        restarts: 0,
        running: None,
    };
    let folder = temp_dir();
    let launch = Launch { node: &node, pod: &pod, address: worker.address, folder: folder.path() };
    let live = async {
        worker.bind().await;
        worker.live(&launch).await;
        pending().await
    };
    let deleted = updates.wait_for(|pod| pod.metadata.deletion_timestamp.is_some());
    let grace = tokio::select! {
        () = live => None,
        pod = deleted => pod.ok().and_then(|pod| pod.metadata.deletion_grace_period_seconds),
    };
    worker.remove(seconds(grace)).await;
}

fn seconds(count: Option<i64>) -> Duration {
    Duration::from_secs(count.unwrap_or_default().try_into().unwrap_or_default())
}

impl Worker<'_> {
    async fn bind(&self) {
        let name = self.pod.name_any();
        let binding = json!({"metadata": {"name": name}, "target": {"name": node::NAME}});
        let options = PostParams::default();
        let bind = || self.api.create_subresource::<_, Value>("binding", &name, &options, &binding);
        self.insist(bind).await;
    }

    /// Runs the container until the restart policy is done with it.
    async fn live(&mut self, launch: &Launch<'_>) {
        let (namespace, name) = (self.pod.namespace().unwrap_or_default(), self.pod.name_any());
        loop {
            let mut command = self.prepare(launch).await;
            let Some(id) = self.node.processes.spawn(&namespace, &name, &mut command) else {
                return;
            };
            self.running = Some(id);
            let code = tokio::select! {
                code = self.exit_code(id) => code,
                () = self.probe() => self.stop(id, seconds(self.spec.termination_grace_period_seconds)).await,
            };
            self.running = None;
            self.node.network.set_ready(self.address, false);
            match (self.spec.restart_policy.as_deref(), code) {
                (Some("Never"), _) | (Some("OnFailure"), 0) => {
                    return self.report(State::Ended { code }).await;
                }
                _ => self.report(State::Crashed { code }).await,
            }
            sleep(Duration::from_secs(1 << self.restarts.min(3))).await;
            self.restarts += 1;
        }
    }

    /// Waits for whatever the container lacks, and says in its status what that is.
    async fn prepare(&self, launch: &Launch<'_>) -> Command {
        let mut reported = String::new();
        loop {
            match launch.command(self.spec, self.container).await {
                Ok(command) => return command,
                Err(error) if error.to_string() != reported => {
                    reported = error.to_string();
                    eprintln!("Pod {} cannot start yet: {error:#}", self.pod.name_any());
                    self.report(State::Waiting { message: &reported }).await;
                }
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// Follows the probes, and returns when they call for a restart.
    async fn probe(&self) {
        let (prober, container) = (Prober::new(self.pod, self.address), self.container);
        self.report(State::Running { ready: false }).await;
        if !prober.passes_in_time(container.startup_probe.as_ref()).await {
            return;
        }
        let readiness = async {
            loop {
                prober.until_it_passes(container.readiness_probe.as_ref()).await;
                self.set_ready(true).await;
                prober.until_it_fails(container.readiness_probe.as_ref()).await;
                self.set_ready(false).await;
            }
        };
        tokio::select! {
            () = prober.until_it_fails(container.liveness_probe.as_ref()) => {}
            () = readiness => {}
        }
    }

    async fn set_ready(&self, ready: bool) {
        self.node.network.set_ready(self.address, ready);
        self.report(State::Running { ready }).await;
    }

    /// The `preStop` sleep, SIGTERM, and SIGKILL when `grace` is over.
    async fn stop(&self, id: RunId, grace: Duration) -> i32 {
        let hook = self.container.lifecycle.as_ref().and_then(|hooks| hooks.pre_stop.as_ref());
        let gently = async {
            sleep(seconds(hook.and_then(|hook| Some(hook.sleep.as_ref()?.seconds)))).await;
            self.node.processes.signal(id, Signal::SIGTERM);
            self.exit_code(id).await
        };
        if timeout(grace, gently).await.is_err() {
            self.node.processes.signal(id, Signal::SIGKILL);
        }
        self.exit_code(id).await
    }

    /// As a shell gives it: 128 more than the number of a fatal signal.
    async fn exit_code(&self, id: RunId) -> i32 {
        let status = self.node.processes.wait(id).await;
        let signal = status.and_then(|status| status.signal()).unwrap_or(Signal::SIGKILL as i32);
        status.and_then(|status| status.code()).unwrap_or(128 + signal)
    }

    async fn remove(self, grace: Duration) {
        if let Some(id) = self.running {
            let unroute = async {
                sleep(ROUTING_LAG).await;
                self.node.network.set_ready(self.address, false);
            };
            let (code, ()) = tokio::join!(self.stop(id, grace), unroute);
            self.report(State::Ended { code }).await;
        }
        self.node.network.detach(self.address);
        let this_pod = Preconditions { uid: self.pod.uid(), resource_version: None };
        let options = DeleteParams::default().grace_period(0).preconditions(this_pod);
        let name = self.pod.name_any();
        self.insist(|| self.api.delete(&name, &options)).await;
    }

    async fn report(&self, state: State<'_>) {
        let status = status::of(self.container, self.address, self.restarts, state);
        let patch = json!({"metadata": {"uid": self.pod.uid()}, "status": status});
        let (name, options) = (self.pod.name_any(), PatchParams::default());
        let patch = Patch::Strategic(patch);
        self.insist(|| self.api.patch_status(&name, &options, &patch)).await;
    }

    /// Repeats a request until it succeeds, or the Pod turns out to be gone or replaced.
    async fn insist<T, F: Future<Output = kube::Result<T>>>(&self, request: impl Fn() -> F) {
        loop {
            match request().await.map(drop) {
                Ok(()) => return,
                Err(kube::Error::Api(refusal)) if matches!(refusal.code, 404 | 409) => return,
                Err(kube::Error::Api(refusal)) if matches!(refusal.code, 400 | 403 | 422) => {
                    return eprintln!("Pod {}: {}", self.pod.name_any(), refusal.message);
                }
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }
}
