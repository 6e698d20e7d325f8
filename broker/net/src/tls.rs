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

/// How often the files are read. Their contents are compared, because neither their modification
/// times nor a file watcher would show that a symbolic link to a parent folder has been swapped.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct Certificate {
    chain: PathBuf,
    key: PathBuf,
    /// What the files held at start.
    initial: ReadResult,
    served: Mutex<Served>,
}

struct Served {
    acceptor: TlsAcceptor,
    /// The first certificate of the chain, in DER form.
    leaf: Vec<u8>,
}

/// The files' contents, or why they could not be read.
type ReadResult = Result<Pem, String>;

#[derive(Clone, PartialEq)]
struct Pem {
    chain: Vec<u8>,
    key: Vec<u8>,
}

impl Certificate {
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Arc<Self>, SettingError> {
        let initial = read(&chain, &key);
        let served = Mutex::new(served(&initial, &chain, &key)?);
        Ok(Arc::new(Self { chain, key, initial, served }))
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.served.lock().acceptor.clone()
    }

    /// The certificate that is served now, in DER form.
    pub fn leaf(&self) -> Vec<u8> {
        self.served.lock().leaf.clone()
    }

    /// Reloads the certificate whenever its files change, until the future is dropped. Open
    /// connections are not affected.
    pub(crate) async fn reload_on_change(self: Arc<Self>) {
        let mut debouncer = Debouncer::new(self.initial.clone());
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let this = self.clone();
            let contents = tokio::task::spawn_blocking(move || read(&this.chain, &this.key)).await;
            let Some(contents) = contents.ok().and_then(|it| debouncer.observe(it)) else {
                continue;
            };
            match served(contents, &self.chain, &self.key) {
                Ok(reloaded) => {
                    *self.served.lock() = reloaded;
                    tracing::info!("loaded the new certificate");
                }
                Err(error) => tracing::warn!("keeping the old certificate: {error}"),
            }
        }
    }
}

/// Reports a change once, when two reads in a row agree. It waits for the second read because a
/// chain that is still being written can be valid and yet lack its intermediate certificates.
struct Debouncer<T> {
    reported: T,
    previous: T,
}

impl<T: Clone + PartialEq> Debouncer<T> {
    fn new(initial: T) -> Self {
        Self { reported: initial.clone(), previous: initial }
    }

    fn observe(&mut self, seen: T) -> Option<&T> {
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

fn read(chain: &Path, key: &Path) -> ReadResult {
    let contents = |flag: &str, path: &Path| {
        let mut bytes = Vec::new();
        let read =
            File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
        read.map(|_| bytes).map_err(|error| format!("{flag} {}: {error}", path.display()))
    };
    Ok(Pem { chain: contents("--tls-cert", chain)?, key: contents("--tls-key", key)? })
}

fn served(
    contents: &ReadResult,
    chain_path: &Path,
    key_path: &Path,
) -> Result<Served, SettingError> {
    let Pem { chain, key } =
        contents.as_ref().map_err(|reason| SettingError::Unreadable(reason.clone()))?;
    // The parser's errors are dropped, because they may quote the key, which can share a file with
    // the chain.
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>();
    let chain = chain.unwrap_or_default();
    let leaf = chain.first().ok_or_else(|| SettingError::Chain(chain_path.into()))?.to_vec();
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| SettingError::Key(key_path.into()))?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .map_err(SettingError::Mismatch)?;
    Ok(Served { acceptor: Arc::new(config).into(), leaf })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_reported_once_two_reads_agree() {
        let mut debouncer = Debouncer::new('a');
        let reported: String =
            "aabcccaba_aa".chars().map(|seen| *debouncer.observe(seen).unwrap_or(&'.')).collect();
        assert_eq!(reported, "....c......a");
    }
}
