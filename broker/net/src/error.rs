//! Settings with which a listener cannot start.

use std::path::PathBuf;

/// Each error names the flag at fault. No error quotes a file, because the file may hold a private
/// key.
#[derive(Debug, thiserror::Error)]
pub enum SettingError {
    #[error("--path-prefix: {0:?} is not a path; write one like /rowmq")]
    Prefix(String),
    #[error("--allow-origins: {0:?} is not one origin; write https://HOST or https://HOST:PORT")]
    Origin(String),
    /// The text holds the flag, the path and the operating system's reason.
    #[error("{0}")]
    Unreadable(String),
    #[error("--tls-cert {0} is not a whole certificate chain in PEM form")]
    Chain(PathBuf),
    #[error("--tls-key {0} is not a readable private key in PEM form")]
    Key(PathBuf),
    #[error("--tls-key does not fit --tls-cert: {0}")]
    Mismatch(rustls::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
}
