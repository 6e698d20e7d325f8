//! A delayed cancellation: each order gets a message that falls due at its deadline, and is
//! cancelled then unless it has been paid.

use std::{collections::HashSet, time::Duration};

use rowmq_client::{Client, Message};

use crate::{Outcome, countdown::Countdown};

const ORDERS: [&str; 3] = ["order-1", "order-2", "order-3"];
/// A shop would allow half an hour. The broker keeps the message over any restart.
const TIME_TO_PAY: Duration = Duration::from_secs(2);

pub async fn run(client: Client) -> Outcome {
    for order in ORDERS {
        client
            .publish("order-deadlines", Message::new(order).key(order).delay(TIME_TO_PAY))
            .await?;
        println!("{order} is placed");
    }
    // Stands in for the shop's database. A payment does not have to withdraw the message.
    let paid = HashSet::from(["order-2"]);
    println!("order-2 is paid");

    let open = Countdown::new(ORDERS.len());
    let canceller = client.consumer("cancellers").shutdown_on(open.reaches(0));
    canceller
        .run(move |deadline| {
            let order = deadline.body.to_text();
            println!("{order} {}", if paid.contains(&*order) { "stands" } else { "is cancelled" });
            open.tick();
            async { Ok(()) }
        })
        .await?;
    Ok(())
}
