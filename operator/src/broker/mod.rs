//! The operator's client for the HTTP API of a cluster's brokers.

mod connections;
mod fault;
mod inventory;
mod routes;

use std::net::IpAddr;

pub use connections::Connections;
use fault::fault_of;
pub use inventory::{Entries, Inventory, is_applied, live_manager};
pub use routes::{Ownership, Routes};
use rowmq_client::Client;

use crate::status::Fault;

/// The address of a broker, and the credentials for it. It is not `Debug`, to keep the token out of
/// logs.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Endpoint {
    pub url: String,
    pub token: Option<String>,
    /// The URL's host and its IP address, to connect without a DNS lookup.
    pub address: Option<(String, IpAddr)>,
    /// The certificates to trust instead of the system's, in PEM form.
    pub roots: Option<Vec<u8>>,
    /// A second certificate authority, trusted while a rollout replaces one authority with another.
    /// The Secrets of `AccessToken`s do not get this authority.
    pub other_roots: Option<Vec<u8>>,
}

impl Endpoint {
    /// Also trusts the certificate authority of `other`, the endpoint before or after a rollout.
    pub fn also_trusting(self, other: Self) -> Self {
        let differs = |roots: &Vec<u8>| self.roots.as_ref().is_some_and(|own| own != roots);
        let other_roots = [other.roots, other.other_roots].into_iter().flatten().find(differs);
        Self { other_roots, ..self }
    }
}

/// A broker's configuration API.
#[derive(Clone)]
pub struct Broker {
    pub endpoint: Endpoint,
    pub client: Client,
}

impl Broker {
    pub fn new(endpoint: Endpoint) -> Result<Self, Fault> {
        // One retry covers a dropped connection. After that the reconcile fails and backs off, so
        // that other resources can use its slot. Discovery is off, so that the token goes only to
        // the given URL and never to a URL from the broker registry.
        let mut builder = Client::builder([&endpoint.url]).max_retries(1).discover_every(None);
        if let Some(token) = &endpoint.token {
            builder = builder.token(token);
        }
        if let Some((host, address)) = &endpoint.address {
            builder = builder.resolve(host, *address);
        }
        for roots in endpoint.roots.iter().chain(&endpoint.other_roots) {
            builder = builder.root_certificate(roots.clone());
        }
        Ok(Self { client: builder.build().map_err(|error| fault_of(&error))?, endpoint })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trusting(roots: &str) -> Endpoint {
        Endpoint { roots: Some(roots.into()), ..Endpoint::default() }
    }

    #[test]
    fn both_authorities_are_trusted_during_a_rollout_and_just_after_it() {
        let during = trusting("old").also_trusting(trusting("new"));
        assert!(during == Endpoint { other_roots: Some("new".into()), ..trusting("old") });
        let after = trusting("new").also_trusting(during);
        assert!(after == Endpoint { other_roots: Some("old".into()), ..trusting("new") });
        assert!(trusting("new").also_trusting(after.clone()) == after);
    }

    #[test]
    fn a_rollout_that_changes_no_authority_adds_none() {
        assert!(trusting("old").also_trusting(trusting("old")) == trusting("old"));
        assert!(Endpoint::default().also_trusting(trusting("old")) == Endpoint::default());
    }
}
