//! The processes of Pods. They are kept after their end, so that a failing test shows their logs.

use std::{
    collections::{BTreeMap, BTreeSet},
    process::{Command, ExitStatus},
    time::Duration,
};

use nix::sys::signal::Signal;
use parking_lot::Mutex;

use rowmq_tests::Process;

/// How many may be held before the oldest that has ended is forgotten.
const KEPT: usize = 200;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunId(u64);

#[derive(Debug)]
struct Run {
    namespace: String,
    pod: String,
    process: Process,
}

#[derive(Debug, Default)]
pub struct Processes(Mutex<Table>);

#[derive(Debug, Default)]
struct Table {
    runs: BTreeMap<RunId, Run>,
    latest: RunId,
    closed: BTreeSet<String>,
}

impl Processes {
    /// Starts nothing in a namespace that has been closed.
    pub fn spawn(&self, namespace: &str, pod: &str, command: &mut Command) -> Option<RunId> {
        let table = &mut *self.0.lock();
        if table.closed.contains(namespace) {
            return None;
        }
        if table.runs.len() >= KEPT {
            table.runs.extract_if(.., |_, run| run.process.status().is_some()).next();
        }
        table.latest.0 += 1;
        let process = Process::spawn(&format!("Pod {namespace}/{pod}"), command);
        let run = Run { namespace: namespace.to_owned(), pod: pod.to_owned(), process };
        table.runs.insert(table.latest, run);
        Some(table.latest)
    }

    pub fn signal(&self, id: RunId, signal: Signal) {
        if let Some(run) = self.0.lock().runs.get_mut(&id) {
            run.process.signal(signal);
        }
    }

    /// Waits until it ends. There is no status if its namespace was closed.
    pub async fn wait(&self, id: RunId) -> Option<ExitStatus> {
        loop {
            if let Some(status) = self.0.lock().runs.get_mut(&id)?.process.status() {
                return Some(status);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// The logs of the namespace's Pods whose names start with `prefix`, oldest first.
    pub fn logs(&self, namespace: &str, prefix: &str) -> String {
        let table = self.0.lock();
        let runs = table.runs.values().filter(|run| run.namespace == namespace);
        runs.filter(|run| run.pod.starts_with(prefix)).map(|run| run.process.log()).collect()
    }

    /// Kills the namespace's processes, and keeps new ones from starting.
    pub fn close(&self, namespace: &str) {
        let mut table = self.0.lock();
        table.closed.insert(namespace.to_owned());
        table.runs.retain(|_, run| run.namespace != namespace);
    }
}
