//! Reads the manifests that kubectl accepts, for use without Kubernetes.
//!
//! `files` finds and decodes the text, `yaml` parses it, `object` checks each object as the API
//! server would, and `resolve` joins the objects as the operator would. [`text`] decodes text in
//! the forms that editors and shells save it in.
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod export;
mod fields;
mod files;
mod location;
mod object;
mod resolve;
#[cfg(test)]
mod tests;
pub mod text;
pub mod yaml;

use std::{fmt::Display, path::Path};

use rowmq_api::{GroupSpec, Named, TopicSpec};

pub use export::export;
pub use files::read_text;

/// Valid specs, with their policies resolved and every default written out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifests {
    pub topics: Vec<Named<TopicSpec>>,
    pub groups: Vec<Named<GroupSpec>>,
    /// The objects that matter only in Kubernetes, as `Kind/name`.
    pub skipped: Vec<String>,
}

/// The first fault in a set of manifests.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{location}: {fault}")]
pub struct Error {
    /// The file, the line and the object.
    location: String,
    fault: String,
}

impl Error {
    fn new(location: impl Display, fault: impl Display) -> Self {
        Self { location: location.to_string(), fault: fault.to_string() }
    }
}

/// Reads files, the manifests directly inside folders, and standard input for `-`.
pub fn load(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Manifests, Error> {
    parse(&files::read(paths, false)?)
}

/// Like [`load`], but also reads subfolders.
pub fn load_recursively(
    paths: impl IntoIterator<Item = impl AsRef<Path>>,
) -> Result<Manifests, Error> {
    parse(&files::read(paths, true)?)
}

fn parse(files: &[files::File]) -> Result<Manifests, Error> {
    let mut objects = Vec::new();
    for file in files {
        let documents = yaml::documents(&file.text).map_err(|e| Error::new(&file.name, e))?;
        for (index, document) in documents.into_iter().enumerate() {
            object::collect(document, location::Location::document(file, index), &mut objects)?;
        }
    }
    match files.first() {
        Some(file) if objects.is_empty() => Err(Error::new(&file.name, "holds no objects")),
        _ => resolve::resolve(&objects),
    }
}
