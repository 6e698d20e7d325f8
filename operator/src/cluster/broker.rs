//! The way to a cluster's brokers.

use rowmq_client::Client;

use crate::{status::Fault, topology::fault_of};

/// Where a broker is, and the token that opens it. It is not `Debug`, to keep the token out of logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Endpoint {
    pub url: String,
    pub token: Option<String>,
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
        Ok(Self { client: builder.build().map_err(|error| fault_of(&error))?, endpoint })
    }
}
