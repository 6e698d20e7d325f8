//! `AccessToken`.

use kube::ResourceExt;
use rowmq_api::{
    Invalid, Name, TokenSpec,
    resource::{ClusterRef, TokenResource},
};

use super::broker_resource::{BrokerResource, BrokerResourceFields, define_broker_resource};
use crate::{
    kinds::{Definition, Kind, Object},
    status::NoFields,
};

impl Kind for TokenResource {
    const KIND: &str = "AccessToken";
    const PLURAL: &str = "accesstokens";

    type Fields = BrokerResourceFields;
    type Stats = NoFields;

    fn define(definition: Definition) -> Definition {
        define_broker_resource(definition)
            .about("A RowMQ token for some topics and groups, delivered in a Secret.")
            .immutable("secretName", "create another resource for the other Secret")
            .wide_column("Publish", "string", ".spec.publish")
            .wide_column("Consume", "string", ".spec.consume")
    }
}

impl BrokerResource for TokenResource {
    const STORED_AS: rowmq_api::Kind = rowmq_api::Kind::Token;
    type Stored = TokenSpec;

    fn cluster_ref(&self) -> &ClusterRef {
        &self.cluster_ref
    }

    fn name_in_broker(&self, namespace: &str, own_name: &str) -> Result<Name, Invalid> {
        self.broker_name(namespace, own_name)
    }
}

impl Object<TokenResource> {
    pub fn secret_name(&self) -> String {
        let chosen = self.spec.as_ref().ok().and_then(|spec| spec.secret_name.clone());
        chosen.unwrap_or_else(|| self.name_any())
    }
}
