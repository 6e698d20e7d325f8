//! Database URLs as hosts, frameworks and other brokers write them.

mod forms;
mod schemas;
mod secrecy;

use std::ffi::OsStr;

use rowmq_tests::{Database, Http, Port, Process, eventually, rowmq};

use crate::rig::*;

/// A broker that has stored a message.
struct Serving {
    process: Process,
    http: Http,
    _port: Port,
}

/// Gives the broker's log if it does not start.
async fn serve_with(url: &str, variables: &[(&str, &OsStr)]) -> Result<Serving, String> {
    let (port, mut command) = (Port::reserve(), rowmq());
    command.args(["serve", "--database", url, "--listen", &port.to_string()]);
    let mut process = Process::spawn("the broker", command.envs(variables.iter().copied()));
    eventually("it listens or ends", async || {
        process.status().is_some() || process.log().contains("listening")
    })
    .await;
    if process.status().is_some() {
        return Err(process.log());
    }
    let http = Http::new(format!("http://{port}"));
    Topic::new(&http, "orders").publish(numbered(0..1)).await;
    Ok(Serving { process, http, _port: port })
}

async fn serve(url: &str) -> Serving {
    serve_with(url, &[]).await.unwrap_or_else(|log| panic!("{url}: {log}"))
}

/// Checks that no broker starts on `url`, and gives its last words.
async fn refusal(url: &str, words: &str) -> String {
    let said = serve_with(url, &[]).await.err().unwrap_or_else(|| panic!("{url} is accepted"));
    assert!(said.contains(words), "{url} does not give {words}: {said}");
    said
}

fn name_of(database: &Database) -> &str {
    let path = database.url().split('?').next().unwrap();
    path.rsplit('/').next().unwrap()
}

fn with_options(database: &Database, options: &str) -> String {
    format!("{}{}{options}", database.url(), if database.url().contains('?') { '&' } else { '?' })
}
