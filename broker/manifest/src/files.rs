//! Finds manifests and decodes their text.

use std::{
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

use crate::{
    Error,
    text::{Encoding, without_bom},
};

const MAX_FILE_BYTES: u64 = 64 << 20;
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

pub struct File {
    pub name: String,
    pub text: String,
}

pub fn read(
    paths: impl IntoIterator<Item = impl AsRef<Path>>,
    recursive: bool,
) -> Result<Vec<File>, Error> {
    let mut found = Vec::new();
    for path in paths {
        let path = path.as_ref();
        let before = found.len();
        if is_stdin(path) || !path.is_dir() {
            found.push(path.to_owned());
            continue;
        }
        list(path, recursive, &mut found).map_err(|error| Error::new(path.display(), error))?;
        if found.len() == before {
            return Err(Error::new(path.display(), "holds no .yaml, .yml or .json file"));
        }
    }
    found.iter().map(|path| open(path)).collect()
}

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn list(folder: &Path, recursive: bool, found: &mut Vec<PathBuf>) -> io::Result<()> {
    let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let path = entry.path();
        let extension = path.extension().and_then(|text| text.to_str()).unwrap_or_default();
        // Editors leave hidden files, and a mounted ConfigMap has a hidden copy of everything.
        if entry.file_name().as_encoded_bytes().starts_with(b".") {
            continue;
        }
        // A symbolic link to a folder is not followed, so there are no cycles.
        if recursive && entry.file_type()?.is_dir() {
            list(&path, recursive, found)?;
        } else if EXTENSIONS.contains(&extension) && !path.is_dir() {
            found.push(path);
        }
    }
    Ok(())
}

fn open(path: &Path) -> Result<File, Error> {
    let (name, text) = if is_stdin(path) {
        ("standard input".to_owned(), read_text(io::stdin()))
    } else {
        (path.display().to_string(), fs::File::open(path).and_then(read_text))
    };
    Ok(File { text: text.map_err(|error| Error::new(&name, error))?, name })
}

/// Reads UTF-8 or UTF-16.
pub fn read_text(source: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("is over {} MiB; split it", MAX_FILE_BYTES >> 20)));
    }
    let bytes = Encoding::of(&bytes).convert(&bytes).map_err(io::Error::other)?;
    let bytes = without_bom(&bytes);
    let readable = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let readable = readable.split('\0').next().unwrap_or_default();
    if readable.len() < bytes.len() {
        let line = 1 + readable.matches('\n').count();
        return Err(io::Error::other(format!("line {line} is not UTF-8; save the file as that")));
    }
    Ok(readable.to_owned())
}
