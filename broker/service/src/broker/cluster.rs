//! The id of the cluster, which is stored in its database.

use rowmq_api::{Cluster, Name};
use rowmq_commit::{Result, transact};

use super::Broker;

impl Broker {
    /// Returns the cluster's id, and creates it on first use.
    pub async fn cluster(&self) -> Result<Cluster> {
        let stored = self.storage.store.read().await?.get_cluster_id().await?;
        if let Some(id) = stored {
            return Ok(Cluster::new(id));
        }
        transact!(self.storage, |tx| {
            // Another broker may have created the id since the read above.
            if let Some(id) = tx.get_cluster_id().await? {
                return Ok(Cluster::new(id));
            }
            let id = random_name();
            tx.insert_cluster_id(&id).await?;
            Ok(Cluster::new(id))
        })
        .await
    }
}

pub(crate) fn random_name() -> Name {
    format!("{:016x}", rand::random::<u64>()).parse().expect("hexadecimal digits are a name")
}
