//! Retries with a timeout: a carrier first hangs, then refuses, and then takes the booking.

use rowmq_client::Client;

use crate::{Outcome, countdown::Countdown};

pub async fn run(client: Client) -> Outcome {
    client.publish("shipments", "parcel-1").await?;

    let unbooked = Countdown::new(1);
    let booker = client.consumer("bookers").shutdown_on(unbooked.reaches(0));
    booker
        .run(move |shipment| {
            let unbooked = unbooked.clone();
            // The handler has no timer and no loop: the group's manifest sets both.
            async move {
                book(shipment.attempt).await?;
                println!("attempt {}: {} is booked", shipment.attempt, shipment.body.to_text());
                unbooked.tick();
                Ok(())
            }
        })
        .await?;
    Ok(())
}

/// Stands in for the carrier's API.
async fn book(attempt: u32) -> Result<(), &'static str> {
    match attempt {
        1 => {
            println!("attempt 1: the carrier does not answer");
            std::future::pending().await
        }
        2 => {
            println!("attempt 2: the carrier is busy");
            Err("the carrier is busy")
        }
        _ => Ok(()),
    }
}
