//! Clears up after the test process, even if that is killed.
//!
//! Destructors do not run for statics or after a signal. So every child joins one process group,
//! every file lies under one folder, and a shell that outlives the tests removes both.

use std::{
    fs::Permissions,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::LazyLock,
};

use tempfile::TempDir;

/// `read` returns when the test process is gone, as that holds the pipe's other end. SIGINT comes
/// first because it lets PostgreSQL free its shared memory.
const SCRIPT: &str = r#"
read -r _
kill -s INT -- "-$1" && sleep 1
kill -s KILL -- "-$1"
rm -rf "$2" || { sleep 1; rm -rf "$2"; }
"#;

struct Janitor {
    folder: PathBuf,
    /// Leads the process group, which keeps its id reserved.
    leader: Child,
    _shell: Child,
}

static JANITOR: LazyLock<Janitor> = LazyLock::new(|| {
    let folder = enterable_dir(&std::env::temp_dir(), "rowmq-tests-").keep();
    let leader = detach(Command::new("sh").args(["-c", "trap '' INT; exec tail -f /dev/null"]));
    let group = leader.id().to_string();
    let shell = detach(Command::new("sh").args(["-c", SCRIPT, "janitor", &group]).arg(&folder));
    Janitor { folder, leader, _shell: shell }
});

/// Starts `command` in a process group of its own, which Ctrl-C does not reach.
fn detach(command: &mut Command) -> Child {
    command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    command.spawn().expect("starting sh")
}

/// Under root the database servers run as other users, who must get through to their files.
fn enterable_dir(parent: &Path, prefix: &str) -> TempDir {
    let folder = TempDir::with_prefix_in(prefix, parent).expect("making a temporary folder");
    std::fs::set_permissions(&folder, Permissions::from_mode(0o711)).expect("opening the folder");
    folder
}

/// An empty folder that is removed on drop, or else when the test process ends.
pub fn temp_dir() -> TempDir {
    enterable_dir(&JANITOR.folder, "")
}

/// Has whatever `command` starts killed when the test process ends.
pub(crate) fn adopt(command: &mut Command) {
    command.process_group(JANITOR.leader.id().cast_signed());
}
