//! Builds the HTTP client for one broker.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use reqwest::Certificate;
use rowmq_api::Invalid;
use url::Url;

use crate::brokers::{is_local, root_cause};

#[derive(Clone, Default)]
pub(crate) struct ConnectOptions {
    pub timeout: Duration,
    /// PEM bundles. With none, the system's roots are trusted.
    pub roots: Vec<Vec<u8>>,
    pub addresses: Vec<(String, IpAddr)>,
}

impl ConnectOptions {
    pub fn client_for(&self, url: &Url) -> Result<reqwest::Client, Invalid> {
        // This fails only if the application has already installed a crypto provider, which is then
        // used.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let pinned = self.addresses.iter().find(|(host, _)| Some(host.as_str()) == url.host_str());
        let direct = is_local(url) || pinned.is_some();
        let builder = || {
            let mut builder = reqwest::Client::builder()
                .user_agent(concat!("rowmq-client/", env!("CARGO_PKG_VERSION")))
                .connect_timeout(self.timeout)
                // A redirect would send the messages, and perhaps the token, to another server.
                .redirect(reqwest::redirect::Policy::none());
            if let Some((host, address)) = pinned {
                builder = builder.resolve(host, SocketAddr::new(*address, 0));
            }
            if direct { builder.no_proxy() } else { builder }
        };
        // Plain HTTP needs root certificates only for a proxy, and small container images have
        // none.
        let without_roots = || builder().tls_certs_only([]).build();
        let client = match url.scheme() {
            "http" if direct => without_roots(),
            "http" => builder().build().or_else(|_| without_roots()),
            _ if self.roots.is_empty() => builder().build(),
            _ => builder().tls_certs_only(self.certificates()?).build(),
        };
        client.map_err(|error| Invalid::new("url", root_cause(&error)))
    }

    fn certificates(&self) -> Result<Vec<Certificate>, Invalid> {
        let read =
            |pem: &Vec<u8>| Certificate::from_pem_bundle(pem).ok().filter(|all| !all.is_empty());
        let bundles: Option<Vec<_>> = self.roots.iter().map(read).collect();
        let refuse = || Invalid::new("root_certificate", "holds no certificate in PEM form");
        Ok(bundles.ok_or_else(refuse)?.concat())
    }
}
