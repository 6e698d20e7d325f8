//! Opens a connection to a peer: TCP, TLS if the peer serves it, and an HTTP upgrade.

use std::{sync::Arc, time::Duration};

use hyper::{
    Request, StatusCode,
    client::conn::http1,
    header::{CONNECTION, HOST, UPGRADE},
    upgrade::Upgraded,
};
use hyper_util::rt::TokioIo;
use rowmq_store::Announcement;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
};
use sha2::{Digest, Sha256};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;
use url::{Position, Url};

use crate::{
    error::LinkError,
    handshake::{Opener, PEER_HEADER, PEER_PATH, PEER_PROTOCOL},
};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) type Connection = TokioIo<Upgraded>;

/// What a broker announces of its certificate, which is given in DER form.
pub(crate) fn fingerprint(certificate: &[u8]) -> String {
    hex::encode(Sha256::digest(certificate))
}

/// Returns a connection whose other end has proved that it knows the peer's secret.
pub(crate) async fn dial(peer: &Announcement) -> Result<Connection, LinkError> {
    timeout(DIAL_TIMEOUT, connect(peer)).await.map_err(|_| LinkError::Silent)?
}

async fn connect(peer: &Announcement) -> Result<Connection, LinkError> {
    let url = Url::parse(&peer.url).map_err(|_| LinkError::Address)?;
    let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or(LinkError::Address)?;
    let host = host.trim_matches(['[', ']']);
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    let Some(fingerprint) = &peer.certificate else {
        return upgrade(stream, &url, &peer.secret).await;
    };
    let name = ServerName::try_from(host.to_owned()).map_err(|_| LinkError::Address)?;
    let stream = pinning_connector(fingerprint.clone())?.connect(name, stream).await?;
    upgrade(stream, &url, &peer.secret).await
}

async fn upgrade(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    url: &Url,
    secret: &str,
) -> Result<Connection, LinkError> {
    let opener = Opener::new(secret);
    let request = Request::get(format!("{}{PEER_PATH}", url.path().trim_end_matches('/')))
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(CONNECTION, "upgrade")
        .header(UPGRADE, PEER_PROTOCOL)
        .header(PEER_HEADER, opener.request_header())
        .body(String::new())
        .map_err(|_| LinkError::Address)?;
    let (mut sender, http) = http1::handshake(TokioIo::new(stream)).await?;
    let _http = AbortOnDropHandle::new(tokio::spawn(http.with_upgrades()));
    let response = sender.send_request(request).await?;
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Err(LinkError::Refused(response.status().as_u16()));
    }
    let header = response.headers().get(PEER_HEADER);
    let proof = header.and_then(|it| opener.confirm(it.as_bytes())).ok_or(LinkError::Unproven)?;
    let mut connection = TokioIo::new(hyper::upgrade::on(response).await?);
    connection.write_all(&proof).await?;
    connection.flush().await?;
    Ok(connection)
}

fn pinning_connector(fingerprint: String) -> Result<TlsConnector, rustls::Error> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let algorithms = provider.signature_verification_algorithms;
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(PinnedCertificate { fingerprint, algorithms }))
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// Accepts only the certificate that the peer has announced. Its names cannot be checked, because
/// they are those of the whole cluster and not that of the peer's address.
#[derive(Debug)]
struct PinnedCertificate {
    fingerprint: String,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for PinnedCertificate {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if fingerprint(certificate) != self.fingerprint {
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
