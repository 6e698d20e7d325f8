//! A wall clock that can be stepped while the programs that read it run.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    process::Command,
};

use tempfile::TempDir;

use crate::{run, temp_dir, tool, workspace_root};

const LIBRARY: &str = "clock.so";
const OFFSET: &str = "offset";

/// A folder with a build of `clock.c`, and the link from which that reads the offset.
#[derive(Debug)]
pub(crate) struct Clock {
    folder: TempDir,
}

impl Clock {
    /// It starts at the true time.
    pub async fn new() -> Self {
        let folder = temp_dir();
        let (library, offset) = (folder.path().join(LIBRARY), folder.path().join(OFFSET));
        let mut compiler = Command::new(tool("cc"));
        compiler.args(["-shared", "-fPIC", "-O2", "-o"]).arg(&library);
        compiler.arg(format!("-DOFFSET_LINK=\"{}\"", offset.display()));
        compiler.arg(workspace_root().join("tests/src/clock.c"));
        run(compiler).await;
        // A database server runs as another user.
        fs::set_permissions(library, Permissions::from_mode(0o755)).expect("sharing the library");
        Self { folder }
    }

    /// The link is replaced in one step, so that no reader finds it missing.
    pub fn set(&self, offset_seconds: i64) {
        let next = self.folder.path().join("next");
        symlink(offset_seconds.to_string(), &next).expect("writing the clock's offset");
        fs::rename(next, self.folder.path().join(OFFSET)).expect("setting the clock");
    }

    /// Has `command` go by this clock.
    pub fn apply_to(&self, command: &mut Command) {
        command.env("LD_PRELOAD", self.folder.path().join(LIBRARY));
    }
}
