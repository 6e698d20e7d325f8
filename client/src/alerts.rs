//! How a cluster stands as a whole.

use rowmq_api::{Cluster, Incident, Incidents};

use crate::{Client, Error, transport::Request};

impl Client {
    /// The open incidents, oldest first.
    pub async fn alerts(&self) -> Result<Vec<Incident>, Error> {
        self.list("/v1/alerts", |page: Incidents| (page.alerts, page.next)).await
    }

    /// The identity that the brokers of one database share.
    pub async fn cluster(&self) -> Result<Cluster, Error> {
        self.call(Request::get("/v1/cluster")).await
    }
}
