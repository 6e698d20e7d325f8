//! The broker's certificate, which is read again when its files change.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::error::SettingError;

/// The files' contents are compared, as neither their times nor a watch on them would show that
/// a symbolic link further up has been swapped.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const FILE_BYTES: u64 = 1 << 20;

pub struct Certificate {
    chain: PathBuf,
    key: PathBuf,
    /// What the files held at start.
    first: Reading,
    acceptor: Mutex<TlsAcceptor>,
}

/// The contents of the chain and the key, or why there are none.
type Reading = Result<(Vec<u8>, Vec<u8>), String>;

impl Certificate {
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Arc<Self>, SettingError> {
        let first = read(&chain, &key);
        let acceptor = Mutex::new(acceptor(&first, &chain, &key)?);
        Ok(Arc::new(Self { chain, key, first, acceptor }))
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.lock().clone()
    }

    /// Follows the files until it is dropped. Open connections are not affected.
    pub(crate) async fn keep_renewed(self: Arc<Self>) {
        let mut changes = Changes::since(self.first.clone());
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let this = self.clone();
            let reading = tokio::task::spawn_blocking(move || read(&this.chain, &this.key)).await;
            let Some(reading) = reading.ok().and_then(|it| changes.note(it)) else { continue };
            match acceptor(reading, &self.chain, &self.key) {
                Ok(renewed) => {
                    *self.acceptor.lock() = renewed;
                    tracing::info!("loaded the new certificate");
                }
                Err(error) => tracing::warn!("keeping the old certificate: {error}"),
            }
        }
    }
}

/// Reports a change once, when two looks in a row agree. A chain that is still being written can
/// be valid and yet lack its intermediate certificates.
struct Changes<T> {
    reported: T,
    previous: T,
}

impl<T: Clone + PartialEq> Changes<T> {
    fn since(first: T) -> Self {
        Self { reported: first.clone(), previous: first }
    }

    fn note(&mut self, seen: T) -> Option<&T> {
        if seen != self.previous {
            self.previous = seen;
            return None;
        }
        (seen != self.reported).then(|| {
            self.reported = seen;
            &self.reported
        })
    }
}

fn read(chain: &Path, key: &Path) -> Reading {
    let contents = |flag: &str, path: &Path| {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(FILE_BYTES).read_to_end(&mut bytes));
        read.map(|_| bytes).map_err(|error| format!("{flag} {}: {error}", path.display()))
    };
    Ok((contents("--tls-cert", chain)?, contents("--tls-key", key)?))
}

fn acceptor(
    reading: &Reading,
    chain_path: &Path,
    key_path: &Path,
) -> Result<TlsAcceptor, SettingError> {
    let (chain, key) =
        reading.as_ref().map_err(|reason| SettingError::Unreadable(reason.clone()))?;
    // The parser's messages may quote the key, which can share a file with the chain.
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>();
    let chain = chain.unwrap_or_default();
    if chain.is_empty() {
        return Err(SettingError::Chain(chain_path.into()));
    }
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| SettingError::Key(key_path.into()))?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .map_err(SettingError::Mismatch)?;
    Ok(Arc::new(config).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_reported_once_it_has_settled() {
        let mut changes = Changes::since('a');
        let reported: String =
            "aabcccaba_aa".chars().map(|seen| *changes.note(seen).unwrap_or(&'.')).collect();
        assert_eq!(reported, "....c......a");
    }
}
