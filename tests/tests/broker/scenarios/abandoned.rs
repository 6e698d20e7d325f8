//! A receive whose client has gone takes no message, however its connection ended.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpStream},
    sync::Arc,
};

use nix::sys::signal::Signal;
use rowmq_tests::{Authority, Broker, Database, Dialect, PATIENCE};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, pem::PemObject},
};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{rig::*, transactions::*};

fn post(path: &str, body: Value) -> String {
    let body = body.to_string();
    let length = body.len();
    format!("POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {length}\r\n\r\n{body}")
}

fn long_poll(consumer: &str) -> String {
    post("/v1/groups/billing/receive", json!({"consumer": consumer, "wait": "5m"}))
}

/// What a client may have sent behind its request: nothing, a line end, another request, and more
/// than the broker keeps.
fn trailers() -> [String; 4] {
    let large = post("/v1/topics/other/messages", json!({"body": "x".repeat(150_000)}));
    [String::new(), "\r\n".to_owned(), long_poll("behind"), large]
}

fn connect(broker: &Broker) -> TcpStream {
    let stream = TcpStream::connect(broker.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn reset(stream: TcpStream) {
    stream.set_nonblocking(true).unwrap();
    tokio::net::TcpStream::from_std(stream).unwrap().set_zero_linger().unwrap();
}

async fn start_waiting(group: &Group, stream: &mut impl Write, consumer: &str, trailer: &str) {
    stream.write_all(long_poll(consumer).as_bytes()).unwrap();
    stream.flush().unwrap();
    group.wait_for_consumer(consumer).await;
    stream.write_all(trailer.as_bytes()).unwrap();
    stream.flush().unwrap();
}

async fn assert_none_is_taken(topic: &Topic, group: &Group) {
    // Nothing shows when the broker has seen a connection end.
    sleep(2 * QUIET).await;
    topic.publish(numbered(0..20)).await;
    sleep(QUIET).await;
    assert_eq!(group.counts().await, Counts { ready: 20, ..Counts::NONE });
    assert_eq!(integers(&group.take(20).await, "attempt"), [1; 20]);
}

#[tokio::test]
async fn a_closed_half_closed_or_reset_connection_takes_nothing() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let mut half_closed = Vec::new();
    for (number, trailer) in trailers().iter().enumerate() {
        for ending in ["close", "half", "reset"] {
            let mut stream = connect(&rig.broker);
            start_waiting(&group, &mut stream, &format!("{ending}-{number}"), trailer).await;
            match ending {
                "close" => drop(stream),
                "reset" => reset(stream),
                _ => half_closed.push(stream.shutdown(Shutdown::Write).map(|()| stream)),
            }
        }
    }
    assert_none_is_taken(&topic, &group).await;
}

#[tokio::test]
async fn an_ended_tls_connection_takes_nothing_with_or_without_close_notify() {
    let (authority, database) = (Authority::new().await, Database::new(Dialect::Sqlite).await);
    let identity = authority.issue("IP:127.0.0.1").await;
    let broker = Broker::on(&database).tls(identity.folder(), &authority).start().await;
    let rig = Rig { broker, database };
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(authority.file()).unwrap()).unwrap();
    let provider = CryptoProvider::get_default().expect("the harness has installed one");
    let config = ClientConfig::builder_with_provider(provider.clone());
    let config = config.with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(config.with_root_certificates(roots).with_no_client_auth());

    let mut still_open = Vec::new();
    for (number, trailer) in trailers().iter().enumerate() {
        for ending in ["notify", "half", "reset"] {
            let tls = ClientConnection::new(config.clone(), "127.0.0.1".try_into().unwrap());
            let mut stream = StreamOwned::new(tls.unwrap(), connect(&rig.broker));
            start_waiting(&group, &mut stream, &format!("{ending}-{number}"), trailer).await;
            // The broker may have closed already, so neither of the first two has to succeed.
            match ending {
                "notify" => {
                    stream.conn.send_close_notify();
                    drop(stream.flush());
                }
                "half" => drop(stream.sock.shutdown(Shutdown::Write)),
                _ => {
                    reset(stream.sock);
                    continue;
                }
            }
            still_open.push(stream);
        }
    }
    assert_none_is_taken(&topic, &group).await;
}

/// The JSON of the next answer.
fn read_answer(stream: &mut impl BufRead) -> Value {
    let head = stream.lines().map(|line| line.unwrap().to_lowercase());
    let head: Vec<_> = head.take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    serde_json::from_reader(stream.take(length.expect("a length"))).unwrap()
}

#[tokio::test]
async fn a_client_that_stays_gets_the_answers_to_all_its_pipelined_requests() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let mut stream = connect(&rig.broker);
    start_waiting(&group, &mut stream, "first", &long_poll("second")).await;
    sleep(QUIET).await;
    stream.write_all(long_poll("third").as_bytes()).unwrap();
    sleep(QUIET).await;
    topic.publish(numbered(0..3)).await;
    let mut stream = BufReader::new(stream);
    for number in 0..3 {
        assert_eq!(numbers(&list(read_answer(&mut stream), "messages")), [number]);
    }
}

#[tokio::test]
async fn an_abandoned_poll_for_check_backs_uses_none_up() {
    let (rig, _, _) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let poll = post("/v1/producers/checkout/checks", json!({"wait": "90s"})) + "\r\n";
    connect(&rig.broker).write_all(poll.as_bytes()).unwrap();
    sleep(2 * QUIET).await;
    let producer = Producer::at(&rig.broker);
    let terms = json!({"checkAfter": "1s", "checkInterval": "1h"});
    let transaction = producer.post(order(0), terms).await.ok();
    sleep(4 * QUIET).await;
    assert_eq!(texts(&producer.checks(1, "0s").await, "id"), [text(&transaction["id"])]);
}

#[tokio::test]
async fn a_pull_of_xxl_mq_that_timed_out_takes_nothing() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--compat", "xxl-mq").start().await;
    let mut rig = Rig { broker, database };
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    topic.publish(numbered(0..3)).await;
    let pull = json!({"appname": "billing", "instanceUuid": "a", "topicList": ["orders"]});
    let pull = post("/openapi/pullAndLock", pull);
    rig.broker.signal(Signal::SIGSTOP);
    for trailer in ["", "\r\n"] {
        connect(&rig.broker).write_all(format!("{pull}{trailer}").as_bytes()).unwrap();
    }
    rig.broker.signal(Signal::SIGCONT);
    sleep(2 * QUIET).await;
    assert_eq!(integers(&group.take(3).await, "attempt"), [1; 3]);
}
