//! One control plane and one operator for all the tests that run at the same time.

use std::{
    ops::Deref,
    sync::{Arc, Weak},
};

use tokio::sync::Mutex;

use super::{ControlPlane, Kubectl};
use rowmq_tests::Process;

/// Longer than any test, so that only watches and backoff can make one pass.
const DRIFT_INTERVAL: &str = "1d";

#[derive(Debug)]
struct Shared {
    operator: Process,
    plane: ControlPlane,
}

/// A test's own namespace, used through its [`Kubectl`]. The servers stop with the last one.
#[derive(Debug)]
pub struct Namespace {
    kubectl: Kubectl,
    shared: Arc<Shared>,
}

impl Namespace {
    pub async fn new() -> Self {
        let shared = shared().await;
        Self { kubectl: shared.plane.new_namespace().await, shared }
    }

    /// All that its Pods whose names start with `prefix` have written, past ones too.
    pub fn pod_logs(&self, prefix: &str) -> String {
        self.shared.plane.pod_logs(self.namespace(), prefix)
    }
}

async fn shared() -> Arc<Shared> {
    static RUNNING: Mutex<Weak<Shared>> = Mutex::const_new(Weak::new());
    let mut running = RUNNING.lock().await;
    if let Some(shared) = running.upgrade() {
        return shared;
    }
    let plane = ControlPlane::start_with_crds().await;
    let operator = Process::spawn("the operator", &mut plane.operator(DRIFT_INTERVAL));
    let shared = Arc::new(Shared { operator, plane });
    *running = Arc::downgrade(&shared);
    shared
}

impl Deref for Namespace {
    type Target = Kubectl;

    fn deref(&self) -> &Kubectl {
        &self.kubectl
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        self.shared.plane.close(self.namespace());
        if std::thread::panicking() {
            eprintln!("---- the operator said of {}:", self.namespace());
            let log = self.shared.operator.log();
            let own = log.lines().filter(|line| line.contains(self.namespace()));
            own.for_each(|line| eprintln!("{line}"));
        }
    }
}
