//! Broadcast cache refresh: each of three nodes hears of every change of a price.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use futures::future::try_join_all;
use rowmq_client::{Client, Message};

use crate::{Outcome, countdown::Countdown};

const NODES: [&str; 3] = ["node-1", "node-2", "node-3"];
const CHANGES: [(&str, u32); 3] = [("tea", 300), ("coffee", 450), ("tea", 280)];

pub async fn run(client: Client) -> Outcome {
    let starting = Countdown::new(NODES.len());
    let nodes = try_join_all(NODES.map(|name| node(&client, name, starting.clone())));
    let change_prices = async {
        // A broadcast reaches those who are registered when it is published.
        starting.reaches(0).await;
        for (product, cents) in CHANGES {
            client.publish("prices", Message::json(&cents)?.key(product)).await?;
        }
        Ok(())
    };
    tokio::try_join!(nodes, change_prices)?;
    Ok(())
}

async fn node(client: &Client, name: &str, starting: Countdown) -> Outcome {
    let cache = Arc::new(Mutex::new(BTreeMap::<String, u32>::new()));
    let (stale, fresh, unheard) = (cache.clone(), cache.clone(), Countdown::new(CHANGES.len()));
    client
        .consumer("price-caches")
        .name(name)
        .on_registered(move || {
            // Changes made while the node was not registered will never reach it.
            stale.lock().unwrap().clear();
            starting.tick();
        })
        .shutdown_on(unheard.reaches(0))
        .run(move |change| {
            let (cache, unheard) = (fresh.clone(), unheard.clone());
            async move {
                let cents = change.body.parse()?;
                cache.lock().unwrap().insert(change.key.unwrap_or_default(), cents);
                unheard.tick();
                Ok(())
            }
        })
        .await?;
    println!("{name} has {:?}", cache.lock().unwrap());
    Ok(())
}
