//! The way to a cluster's brokers.

use std::net::IpAddr;

use rowmq_client::Client;

use crate::{status::Fault, topology::fault_of};

/// Where a broker is, and the token that opens it. It is not `Debug`, to keep the token out of logs.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Endpoint {
    pub url: String,
    pub token: Option<String>,
    /// The URL's host, and where to find it without a look-up.
    pub address: Option<(String, IpAddr)>,
    /// The certificates to trust instead of the system's, in PEM form.
    pub roots: Option<Vec<u8>>,
}

/// A broker's configuration API.
#[derive(Clone)]
pub struct Broker {
    pub endpoint: Endpoint,
    pub client: Client,
}

impl Broker {
    pub fn new(endpoint: Endpoint) -> Result<Self, Fault> {
        // One retry covers a dropped connection. Beyond that a resource backs off, and frees its
        // place. The token goes to the given URL alone, never to one that a registry names.
        let mut builder = Client::builder([&endpoint.url]).max_retries(1).discover_every(None);
        if let Some(token) = &endpoint.token {
            builder = builder.token(token);
        }
        if let Some((host, address)) = &endpoint.address {
            builder = builder.resolve(host, *address);
        }
        if let Some(roots) = &endpoint.roots {
            builder = builder.root_certificate(roots.clone());
        }
        Ok(Self { client: builder.build().map_err(|error| fault_of(&error))?, endpoint })
    }
}
