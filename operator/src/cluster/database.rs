//! Notices when a cluster's database has been emptied or replaced.
//!
//! The operator declares its topics and groups again in an empty database, so every resource soon
//! looks healthy although the messages are gone.

use super::{Broker, ClusterSpec};
use crate::{kinds::Object, operator::Context, runtime::EventType};

/// The id to keep in the cluster's status. The known one stays while no broker answers.
pub(super) async fn identify(
    context: &Context,
    cluster: &Object<ClusterSpec>,
    broker: Option<&Broker>,
) -> Option<String> {
    let known = cluster.status.fields.database_id.clone();
    let Some(broker) = broker else { return known };
    let Ok(answer) = broker.client.cluster().await else { return known };
    let id = answer.id.to_string();
    if let Some(known) = known.filter(|known| *known != id) {
        let note = format!(
            "The database's id has changed from {known} to {id}, so it was emptied or replaced. \
             Its earlier messages and users are gone; restore a backup if you need them"
        );
        context.runtime.publish(cluster, EventType::Warning, "DatabaseReplaced", &note);
    }
    Some(id)
}
