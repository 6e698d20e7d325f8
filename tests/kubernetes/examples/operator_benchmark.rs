//! Starts the operator on 1,000 new Topics, and prints the time until all are Ready and the most
//! memory that it held. The control plane and a broker on SQLite run on the same machine.

use std::{
    collections::HashSet,
    pin::pin,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use clap::Parser;
use futures::{StreamExt, TryStreamExt, stream};
use kube::{
    Api, Client, Config, ResourceExt,
    api::{ApiResource, DynamicObject, GroupVersionKind, PostParams},
    config::Kubeconfig,
    runtime::{WatchStreamExt, watcher},
};
use rowmq_kubernetes_tests::ControlPlane;
use rowmq_tests::{Http, Port, Process, binary, eventually, temp_dir};
use serde_json::json;

const DEADLINE: Duration = Duration::from_secs(600);

/// Measures the operator's start on many new Topics
#[derive(Parser)]
#[command(bin_name = "tests/benchmark operator")]
struct Options {
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..))]
    topics: u16,
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    let [mut serve, mut operate] = ["rowmq", "rowmq-operator"].map(|it| Command::new(binary(it)));
    serve.env_clear();
    operate.env_clear();
    let (folder, port) = (temp_dir(), Port::reserve());
    serve.current_dir(folder.path()).args(["serve", "--listen", &port.to_string()]);
    let (_broker, url) = (Process::spawn("the broker", &mut serve), format!("http://{port}"));
    eventually("the broker is ready", async || Http::new(&url).is_up("/readyz").await).await;

    let plane = ControlPlane::start_with_crds().await;
    let kubectl = plane.kubectl("default");
    let cluster = json!({"apiVersion": "rowmq.io/v1alpha1", "kind": "BrokerCluster",
        "metadata": {"name": "rowmq"}, "spec": {"external": {"url": url}}});
    kubectl.apply(&[cluster]).await;
    let topics =
        create_topics(Kubeconfig::read_from(kubectl.kubeconfig())?, options.topics).await?;

    let mut changes = pin!(watcher(topics, watcher::Config::default()).applied_objects());
    // The first list is the benchmark's own cost, so it comes before the clock starts.
    changes.as_mut().take(options.topics.into()).try_for_each(async |_| Ok(())).await?;
    let started = Instant::now();
    let operator =
        Process::spawn("the operator", operate.env("KUBECONFIG", kubectl.kubeconfig()).arg("run"));
    let mut ready = HashSet::new();
    while ready.len() < options.topics.into() {
        let change = tokio::time::timeout_at((started + DEADLINE).into(), changes.try_next()).await;
        let topic =
            change.with_context(|| format!("only {} Topics became Ready", ready.len()))??;
        ready.extend(topic.filter(is_ready).map(|topic| topic.name_any()));
    }
    println!("{} Topics Ready in {:.1} s", ready.len(), started.elapsed().as_secs_f64());
    println!("peak RSS of the operator: {:.1} MiB", operator.peak_memory() as f64 / 1_048_576.0);
    Ok(())
}

async fn create_topics(kubeconfig: Kubeconfig, count: u16) -> Result<Api<DynamicObject>> {
    let config = Config::from_custom_kubeconfig(kubeconfig, &Default::default()).await?;
    let kind = ApiResource::from_gvk(&GroupVersionKind::gvk("rowmq.io", "v1alpha1", "Topic"));
    let api = Api::namespaced_with(Client::try_from(config)?, "default", &kind);
    let create = async |n| {
        let topic = DynamicObject::new(&format!("topic-{n}"), &kind).data(json!({"spec": {}}));
        api.create(&PostParams::default(), &topic).await.map(drop)
    };
    stream::iter(0..count).map(Ok).try_for_each_concurrent(16, create).await?;
    Ok(api)
}

fn is_ready(topic: &DynamicObject) -> bool {
    let mut conditions = topic.data["status"]["conditions"].as_array().into_iter().flatten();
    conditions.any(|condition| condition["type"] == "Ready" && condition["status"] == "True")
}
