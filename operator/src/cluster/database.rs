//! Detects that a cluster's database was emptied or replaced.
//!
//! The operator creates its topics and groups again in an empty database. Every resource soon looks
//! healthy although the messages are gone, so only an Event tells the user.

use crate::{
    broker::Broker, context::Context, kinds::Object, resources::cluster::ClusterSpec,
    runtime::EventType,
};

/// Returns the database id for the cluster's status, and records an Event if the id has changed.
/// The known id stays while no broker replies.
pub(super) async fn check_database_id(
    context: &Context,
    cluster: &Object<ClusterSpec>,
    broker: Option<&Broker>,
) -> Option<String> {
    let known = cluster.status.fields.database_id.clone();
    let Some(broker) = broker else { return known };
    let Ok(info) = broker.client.cluster().await else { return known };
    let id = info.id.to_string();
    if let Some(known) = known.filter(|known| *known != id) {
        let note = format!(
            "The database's id has changed from {known} to {id}, so it was emptied or replaced. \
             Its earlier messages and users are gone; restore a backup if you need them"
        );
        context.runtime.record_event(cluster, EventType::Warning, "DatabaseReplaced", &note);
    }
    Some(id)
}
