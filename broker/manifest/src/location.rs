//! The location of an object in its file, for error messages.

use std::fmt;

use rowmq_api::Invalid;

use crate::{Error, files::File, yaml};

#[derive(Clone)]
pub struct Location<'a> {
    file: &'a File,
    document: usize,
    /// The object's path within a `List`, such as `items[2].`.
    path: String,
    title: String,
}

impl<'a> Location<'a> {
    pub fn document(file: &'a File, index: usize) -> Self {
        Self {
            file,
            document: index,
            path: String::new(),
            title: format!("document {}", index + 1),
        }
    }

    pub fn item(&self, index: usize) -> Self {
        let path = format!("{}items[{index}].", self.path);
        Self { path, title: format!("{}, item {}", self.title, index + 1), ..*self }
    }

    pub fn with_title(self, title: String) -> Self {
        Self { title, ..self }
    }

    pub fn error(&self, fault: Invalid) -> Error {
        Error::new(self.of_field(&fault.field), fault)
    }

    fn of_field(&self, field: &str) -> String {
        let Self { file: File { name, text }, document, path, title } = self;
        match yaml::line_of(text, *document, &format!("{path}{field}")) {
            Some(line) => format!("{name}:{line}: {title}"),
            None => format!("{name}: {title}"),
        }
    }
}

impl fmt::Display for Location<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.of_field(""))
    }
}
