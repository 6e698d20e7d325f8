//! Five uses of RowMQ, each with a program and a manifest of the same name.
//!
//! ```sh
//! cargo run --bin rowmq -- serve --manifests examples/cases &
//! cargo run --example cases -- mail
//! ```

mod cache;
mod cancellation;
mod countdown;
mod mail;
mod sale;
mod timeout;

use std::{env, process::ExitCode};

use rowmq_client::Client;

type Outcome = Result<(), Box<dyn std::error::Error>>;

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run(&env::args().nth(1).unwrap_or_default()).await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

async fn run(case: &str) -> Outcome {
    let url = env::var("ROWMQ_URL").unwrap_or_else(|_| "http://127.0.0.1:7450".to_owned());
    let token = env::var("ROWMQ_TOKEN").unwrap_or_default();
    let client = Client::builder([url]).token(token).name("cases").build()?;
    match case {
        "mail" => mail::run(client).await,
        "sale" => sale::run(client).await,
        "cache" => cache::run(client).await,
        "cancellation" => cancellation::run(client).await,
        "timeout" => timeout::run(client).await,
        _ => Err("name a case: mail, sale, cache, cancellation or timeout".into()),
    }
}
