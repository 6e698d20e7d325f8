//! The id of the cluster, which is stored in its database.

use rowmq_api::{Cluster, Name};
use rowmq_commit::{Result, transact};

use super::Broker;

impl Broker {
    pub async fn cluster(&self) -> Result<Cluster> {
        let stored = self.storage.store.read().await?.cluster_id().await?;
        if let Some(id) = stored {
            return Ok(Cluster::new(id));
        }
        transact!(self.storage, |tx| {
            if let Some(id) = tx.cluster_id().await? {
                return Ok(Cluster::new(id));
            }
            let id = random_name();
            tx.set_cluster_id(&id).await?;
            Ok(Cluster::new(id))
        })
        .await
    }
}

pub(crate) fn random_name() -> Name {
    format!("{:016x}", rand::random::<u64>()).parse().expect("hexadecimal digits are a name")
}
