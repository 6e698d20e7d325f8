//! Putting load on RowMQ, and writing down what came of it.

use std::{process::Command, time::Duration};

use futures::{StreamExt, stream};
use reqwest::Method;
use rowmq_tests::{Broker, BrokerBuilder, Database, Dialect, rowmq, run, run_within};
use serde_json::Value;

/// The messages in each publish of [`fill`].
pub const BATCH: u32 = 1000;
const LONGEST_RUN: Duration = Duration::from_secs(1200);

pub fn title(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Sqlite => "SQLite",
        Dialect::Postgres => "PostgreSQL",
        Dialect::MariaDb => "MariaDB",
    }
}

/// A server with the settings that it ships with.
pub async fn server(dialect: Dialect) -> Database {
    // The tests make it smaller, to start sooner.
    let redo_log: &[&str] = &["--innodb-log-file-size=96M"];
    Database::private_with(dialect, if dialect == Dialect::MariaDb { redo_log } else { &[] }).await
}

/// Turns forwarding on, as it is for users. The last release would refuse the flag, and ignores the
/// variable.
pub fn forwarding(broker: BrokerBuilder) -> BrokerBuilder {
    broker.env("ROWMQ_FORWARDING", "true")
}

/// Brokers on an empty database, so that no run cleans up after another.
pub struct Cluster {
    pub brokers: Vec<Broker>,
    pub database: Database,
}

impl Cluster {
    pub async fn start(server: &Database, size: usize) -> Self {
        let (database, mut brokers) = (server.sibling().await, Vec::new());
        for _ in 0..size {
            brokers.push(forwarding(Broker::on(&database)).start().await);
        }
        Self { brokers, database }
    }

    /// Runs `rowmq bench` through the first `brokers`.
    pub async fn bench(&self, brokers: usize, flags: &str) -> Value {
        let urls: Vec<_> = self.brokers.iter().take(brokers).map(Broker::url).collect();
        let mut command = rowmq();
        command.args(["bench", "--json", "--url", &urls.join(",")]);
        report_of(command, flags).await
    }

    pub fn peak_mib(&self) -> f64 {
        mib(self.brokers.iter().map(|it| it.process().peak_memory()).max().unwrap_or_default())
    }
}

/// Runs a load generator, once what earlier runs wrote has reached the disk.
pub async fn report_of(mut command: Command, flags: &str) -> Value {
    run(Command::new("sync")).await;
    command.args(flags.split_whitespace());
    run_within(command, LONGEST_RUN).await.parse().expect("a report in JSON")
}

pub fn figure(report: &Value, pointer: &str) -> f64 {
    report.pointer(pointer).and_then(Value::as_f64).expect(pointer)
}

/// Publishes bodies of 256 bytes, each with a key of its own and with `more` fields.
pub async fn fill(broker: &Broker, batches: u32, more: &str, topic_of: impl Fn(u32) -> String) {
    let body = "x".repeat(256);
    let publish = async |batch: u32| {
        let message = |number| format!(r#"{{"body":"{body}","key":"order-{number}"{more}}}"#);
        let messages: Vec<_> = (batch * BATCH..(batch + 1) * BATCH).map(message).collect();
        let request = format!(r#"{{"messages":[{}]}}"#, messages.join(","));
        let path = format!("/v1/topics/{}/messages", topic_of(batch));
        broker.http().send(Method::POST, &path, request).await.assert_status(200);
    };
    stream::iter(0..batches).for_each_concurrent(4, publish).await;
}

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// To three digits, with commas.
pub fn rounded(figure: f64) -> String {
    if figure < 100.0 {
        return format!("{figure:.*}", if figure < 10.0 { 2 } else { 1 });
    }
    let unit = 10_f64.powf(figure.log10().floor() - 2.0);
    let digits = format!("{:.0}", (figure / unit).round() * unit);
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// Rows and columns come in the order of their first cells.
#[derive(Default)]
pub struct Table(Vec<(String, String, String)>);

impl Table {
    /// Also shows the cell at once, as a run takes minutes.
    pub fn set(&mut self, row: &str, column: &str, cell: String) {
        eprintln!("{row}, {column}: {cell}");
        self.0.push((row.to_owned(), column.to_owned(), cell));
    }

    pub fn print(&self, corner: &str) {
        if self.0.is_empty() {
            return;
        }
        let (mut rows, mut columns) = (Vec::new(), Vec::new());
        for (row, column, _) in &self.0 {
            for (names, name) in [(&mut rows, row.as_str()), (&mut columns, column.as_str())] {
                if !names.contains(&name) {
                    names.push(name);
                }
            }
        }
        println!("\n| {corner} | {} |\n|---|{}", columns.join(" | "), "---|".repeat(columns.len()));
        for row in rows {
            let cell = |column: &&str| {
                let found = self.0.iter().find(|it| it.0 == row && it.1 == *column);
                found.map_or("", |it| it.2.as_str())
            };
            println!("| {row} | {} |", columns.iter().map(cell).collect::<Vec<_>>().join(" | "));
        }
    }
}
