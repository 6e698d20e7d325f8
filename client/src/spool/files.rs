//! The files of a spool's folder. Every write has reached the disk when it returns.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use serde::{Serialize, de::DeserializeOwned};

const LOCK: &str = "lock";
const MARK: &str = "mark.json";
const NEW_MARK: &str = "mark.new";
const REJECTED: &str = "rejected.jsonl";
const SEGMENT: &str = ".spool";

pub struct Files {
    folder: PathBuf,
    lock: File,
}

impl Files {
    /// Locks the folder. Returns `None` if another producer has the lock. The operating system
    /// frees the lock of a process that crashes.
    pub fn lock(folder: &Path) -> io::Result<Option<Self>> {
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(folder)?;
        let lock = for_appending(&folder.join(LOCK))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { folder: std::path::absolute(folder)?, lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// The length of each segment, by its number.
    pub fn segments(&self) -> io::Result<BTreeMap<u64, u64>> {
        let mut segments = BTreeMap::new();
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            let number = |name: &str| name.strip_suffix(SEGMENT)?.parse().ok();
            if let Some(number) = entry.file_name().to_str().and_then(number)
                && entry.path() == self.segment(number)
            {
                segments.insert(number, entry.metadata()?.len());
            }
        }
        Ok(segments)
    }

    /// The lines between two byte offsets of a segment. The last line may lack its line break.
    pub fn lines(
        &self,
        segment: u64,
        start: u64,
        end: u64,
    ) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>> + use<>> {
        let mut file = File::open(self.segment(segment))?;
        file.seek(SeekFrom::Start(start))?;
        let mut reader = BufReader::new(file.take(end.saturating_sub(start)));
        Ok(std::iter::from_fn(move || {
            let mut line = Vec::new();
            reader.read_until(b'\n', &mut line).map(|read| (read > 0).then_some(line)).transpose()
        }))
    }

    pub fn append(&self, segment: u64, line: &[u8]) -> io::Result<()> {
        self.append_to(&self.segment(segment), line)
    }

    pub fn remove(&self, segment: u64) -> io::Result<()> {
        match fs::remove_file(self.segment(segment)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => self.sync_folder(),
        }
    }

    /// Appends to the file of rejected messages. The file is opened each time, so that it can be
    /// moved away while the producer runs.
    pub fn reject(&self, lines: &[u8]) -> io::Result<()> {
        self.append_to(&self.folder.join(REJECTED), lines)
    }

    pub fn rejected_bytes(&self) -> u64 {
        fs::metadata(self.folder.join(REJECTED)).map_or(0, |file| file.len())
    }

    /// Reads the mark. A damaged mark is treated as missing, which may repeat messages but loses
    /// none.
    pub fn mark<Mark: DeserializeOwned + Default>(&self) -> io::Result<Mark> {
        match fs::read(self.folder.join(MARK)) {
            Ok(json) => Ok(serde_json::from_slice(&json).unwrap_or_else(|error| {
                tracing::warn!(%error, "the spool's mark is damaged; messages may repeat");
                Mark::default()
            })),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Mark::default()),
            Err(error) => Err(error),
        }
    }

    /// Replaces the mark by a rename, so that a crash leaves either the old mark or the new mark.
    pub fn set_mark(&self, mark: &impl Serialize) -> io::Result<()> {
        let mut file = File::create(self.folder.join(NEW_MARK))?;
        file.write_all(&serde_json::to_vec(mark)?)?;
        file.sync_data()?;
        fs::rename(self.folder.join(NEW_MARK), self.folder.join(MARK))?;
        self.sync_folder()
    }

    fn segment(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number:012}{SEGMENT}"))
    }

    /// A failed write is truncated away, so that a message which was reported as failed is not sent
    /// later.
    fn append_to(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let mut file = for_appending(path)?;
        let before = file.seek(SeekFrom::End(0))?;
        let written = file.write_all(bytes).and_then(|()| file.sync_data());
        written.and_then(|()| if before == 0 { self.sync_folder() } else { Ok(()) }).inspect_err(
            |_| {
                let _ = file.set_len(before);
            },
        )
    }

    /// Makes the creation, removal or renaming of a file durable. Only Unix needs this, and only
    /// Unix can open a folder.
    fn sync_folder(&self) -> io::Result<()> {
        if cfg!(unix) { File::open(&self.folder)?.sync_all() } else { Ok(()) }
    }
}

/// Unlocks explicitly. Closing the file would not free the lock while a starting child process has
/// a copy of the handle.
impl Drop for Files {
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

/// Opens a file without append mode, because Windows can neither lock nor truncate a file in that
/// mode.
fn for_appending(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).write(true).truncate(false).open(path)
}
