//! Parallel mail sending: two workers share the mails, and each sends several at once.

use std::time::Duration;

use rowmq_client::{Client, Failure, Message};
use serde::{Deserialize, Serialize};

use crate::{Outcome, countdown::Countdown};

const CUSTOMERS: usize = 20;

#[derive(Serialize, Deserialize)]
struct Mail {
    to: String,
    subject: String,
}

pub async fn run(client: Client) -> Outcome {
    // Enqueuing waits for no broker, so a sign-up is not slowed down by its mail.
    let producer = client.producer().open().await?;
    let addresses = (1..=CUSTOMERS).map(|number| format!("customer-{number}@example.com"));
    for to in addresses.chain(["no address".to_owned()]) {
        let mail = Mail { to, subject: "Welcome".to_owned() };
        producer.enqueue("mail", Message::json(&mail)?.lookup_key(mail.to)).await?;
    }
    producer.close().await?;

    let unsent = Countdown::new(CUSTOMERS + 1);
    tokio::try_join!(work(&client, "worker-1", &unsent), work(&client, "worker-2", &unsent))?;
    Ok(())
}

async fn work(client: &Client, name: &'static str, unsent: &Countdown) -> Outcome {
    let worker = client.consumer("mailers").name(name).concurrency(4);
    let (worker, unsent) = (worker.shutdown_on(unsent.reaches(0)), unsent.clone());
    worker
        .run(move |message| {
            let unsent = unsent.clone();
            async move {
                let sent = send(name, message.body.parse().map_err(Failure::dead)?).await;
                unsent.tick();
                sent
            }
        })
        .await?;
    Ok(())
}

/// Stands in for a mail server. No mail leaves.
async fn send(worker: &str, Mail { to, subject }: Mail) -> Result<(), Failure> {
    if !to.contains('@') {
        println!("{worker} gives up on {to:?}");
        return Err(Failure::dead("no retry mends a bad address"));
    }
    println!("{worker} is sending {subject:?} to {to}");
    tokio::time::sleep(Duration::from_millis(200)).await;
    println!("{worker} has sent to {to}");
    Ok(())
}
