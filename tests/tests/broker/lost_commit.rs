//! A commit that the database carries out, and whose answer never reaches the broker.

use rowmq_tests::{Dialect, Http, Port, Process, eventually, on_each_server, rowmq};
use serde_json::json;
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use crate::rig::*;

on_each_server!(an_unanswered_commit_is_reported_as_unknown_and_never_repeated);

/// The relay cuts the connection of a transaction that has stored this.
const MARKED: &str = "lose-the-answer-to-this";

async fn relay(listener: TcpListener, server: String) {
    let mut connections = JoinSet::new();
    while let Ok((broker, _)) = listener.accept().await {
        connections.spawn(forward(broker, server.clone()));
    }
}

async fn forward(mut broker: TcpStream, server: String) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    let (mut marked, mut committing) = (false, false);
    loop {
        tokio::select! {
            read = broker.read(&mut up) => {
                let sent @ [_, ..] = &up[..read?] else { return Ok(()) };
                let text = String::from_utf8_lossy(sent);
                marked |= text.contains(MARKED);
                committing = marked && text.trim_end_matches('\0').ends_with("COMMIT");
                server.write_all(sent).await?;
            }
            read = server.read(&mut down) => match &down[..read?] {
                answer @ [_, ..] if !committing => broker.write_all(answer).await?,
                _ => return Ok(()),
            }
        }
    }
}

async fn an_unanswered_commit_is_reported_as_unknown_and_never_repeated(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let (_, rest) = rig.database.url().rsplit_once('@').unwrap();
    let (server, _) = rest.split_once('/').unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = rig.database.url().replace(server, &listener.local_addr().unwrap().to_string());
    let _relay = AbortOnDropHandle::new(tokio::spawn(relay(listener, server.to_owned())));
    let (port, mut serve) = (Port::reserve(), rowmq());
    serve.args(["serve", "--database", &url, "--listen", &port.to_string()]);
    let (_broker, http) =
        (Process::spawn("relayed", &mut serve), Http::new(format!("http://{port}")));
    eventually("the relayed broker", async || http.is_up("/readyz").await).await;

    let topic = Topic::new(&http, "orders").with_idempotency_key("once");
    topic.post(json!({"body": MARKED})).await.refused(503, "outcome_unknown");
    assert_eq!(group.counts().await, Counts { ready: 1, ..Counts::NONE });

    let ids = topic.publish([json!({"body": MARKED})]).await;
    assert_eq!(texts(&group.consume(1).await, "id"), ids);
    group.assert_drained().await;
}
