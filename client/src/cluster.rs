//! Alerts, producers, settings and the identity of a cluster.

use rowmq_api::{Cluster, Incident, Incidents, ProducerQuery, Producers, Settings};

use crate::{
    Client, Error,
    transport::{Request, with_query},
};

impl Client {
    /// The open incidents, oldest first.
    pub async fn alerts(&self) -> Result<Vec<Incident>, Error> {
        self.list("/v1/alerts", |page: Incidents| (page.alerts, page.next)).await
    }

    /// The producers that have published most recently, within the last day.
    pub async fn producers(&self, query: &ProducerQuery) -> Result<Producers, Error> {
        self.call(Request::get(with_query("/v1/registry/producers", query)?)).await
    }

    /// The settings of one of the brokers, without their secrets.
    pub async fn settings(&self) -> Result<Settings, Error> {
        self.call(Request::get("/v1/settings")).await
    }

    /// The identity that the brokers of one database share.
    pub async fn cluster(&self) -> Result<Cluster, Error> {
        self.call(Request::get("/v1/cluster")).await
    }
}
