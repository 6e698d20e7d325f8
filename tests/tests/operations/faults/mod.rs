//! What becomes of the promises when brokers, databases, disks and networks fail.

mod databases;
mod full_disk;
mod lost_commit;
mod outage;
mod silence;
mod trials;

use rowmq_tests::{Broker, Database, Proxy};

/// Another broker, whose way to the database can be tampered with.
async fn proxied_broker(database: &Database) -> (Broker, Proxy) {
    let proxy = Proxy::to(database.address()).await;
    (Broker::through(database, &proxy).start().await, proxy)
}
