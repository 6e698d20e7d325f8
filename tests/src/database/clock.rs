//! A wall clock that can be stepped while the programs that read it run.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    process::Command,
};

use tempfile::TempDir;

use crate::{programs::faketime_library, temp_dir};

const FILE: &str = "offset";

/// libfaketime reads the offset from a file whenever a program asks for the time.
#[derive(Debug)]
pub(super) struct Clock {
    library: String,
    folder: TempDir,
}

impl Clock {
    pub async fn new() -> Self {
        let clock = Self { library: faketime_library().await, folder: temp_dir() };
        clock.set(0);
        clock
    }

    /// The file is replaced in one step, so that nobody reads half of it.
    pub fn set(&self, offset_seconds: i64) {
        let next = self.folder.path().join("next");
        fs::write(&next, format!("{offset_seconds:+}\n")).expect("writing the clock's offset");
        fs::set_permissions(&next, Permissions::from_mode(0o644)).expect("opening the file");
        fs::rename(next, self.folder.path().join(FILE)).expect("setting the clock");
    }

    /// Has `command` go by this clock. Its monotonic clock stays true, as it does in a real step.
    pub fn apply_to(&self, command: &mut Command) {
        command.env("LD_PRELOAD", &self.library).env_remove("FAKETIME");
        command.env("FAKETIME_TIMESTAMP_FILE", self.folder.path().join(FILE));
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        command.env("FAKETIME_DISABLE_SHM", "1").env("NO_FAKE_STAT", "1");
        // This workaround would make a timed wait on the monotonic clock end at once.
        command.env("FAKETIME_FORCE_MONOTONIC_FIX", "0");
    }
}
