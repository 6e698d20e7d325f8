//! The broker's certificate.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

pub(crate) fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    let place = || format!("--tls-cert {}", certificate.display());
    let chain: Vec<_> = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect)
        .with_context(place)?;
    ensure!(!chain.is_empty(), "{} holds no certificate in PEM form", place());
    // The parser's message may quote the key.
    let key = PrivateKeyDer::from_pem_file(key).ok().with_context(|| {
        format!("--tls-key {} is not a readable private key in PEM form", key.display())
    })?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .context("--tls-key does not fit --tls-cert")?;
    Ok(Arc::new(config).into())
}
