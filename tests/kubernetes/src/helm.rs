//! `helm`, as a user runs it.

use std::{path::PathBuf, process::Command};

use super::Kubectl;
use rowmq_tests::{tool, workspace_root};

/// The folder of RowMQ's chart.
pub fn chart() -> PathBuf {
    workspace_root().join("charts/rowmq")
}

impl Kubectl {
    /// Runs `helm` in this namespace, from the root of the repository. It gives the output if that
    /// succeeds, and else the complaint.
    pub async fn try_helm(&self, args: &[&str]) -> Result<String, String> {
        let mut command = Command::new(tool("helm"));
        command.current_dir(workspace_root());
        self.attempt_with(command, args).await
    }

    pub async fn helm(&self, args: &[&str]) -> String {
        self.try_helm(args).await.unwrap_or_else(|error| panic!("helm {args:?}: {error}"))
    }
}
