//! A flash sale: orders are served strictly first come, first served, by one till at a time. When
//! that till stops, its standby goes on with the next order.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use rowmq_client::Client;

use crate::{Outcome, countdown::Countdown};

const ORDERS: usize = 8;
const STOCK: u32 = 5;

pub async fn run(client: Client) -> Outcome {
    client.publish_batch("sale-orders", (1..=ORDERS).map(|n| format!("buyer-{n}"))).await?;

    let (stock, unserved) = (Arc::new(AtomicU32::new(STOCK)), Countdown::new(ORDERS));
    let till = |name: &'static str, stop_at| {
        let till = client.consumer("tills").name(name).shutdown_on(unserved.reaches(stop_at));
        let (stock, unserved) = (stock.clone(), unserved.clone());
        till.run(move |order| {
            // Reading and then writing needs no lock, as no two orders are served at once.
            let (buyer, left) = (order.body.to_text(), stock.load(SeqCst));
            if left > 0 {
                stock.store(left - 1, SeqCst);
                println!("{name}: {buyer} gets one, {} left", left - 1);
            } else {
                println!("{name}: {buyer} is too late");
            }
            unserved.tick();
            async { Ok(()) }
        })
    };
    let standby = async {
        unserved.reaches(ORDERS - 1).await;
        till("till-2", 0).await
    };
    tokio::try_join!(till("till-1", ORDERS - 3), standby)?;
    Ok(())
}
