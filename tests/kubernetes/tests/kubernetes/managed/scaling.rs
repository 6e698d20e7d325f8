//! The number of brokers, chosen through `/scale` or by their load.

use std::time::Duration;

use futures::future::join_all;
use rowmq_api::Message;
use rowmq_kubernetes_tests::{ControlPlane, Kubectl, Namespace};
use rowmq_tests::{Process, eventually, eventually_eq};
use serde_json::{Value, json};

use super::*;

kubernetes_tests!(
    the_scale_subresource_selects_the_pods_and_sets_their_number,
    load_adds_brokers_within_the_budget_and_quiet_removes_them,
    the_status_names_a_single_partition_or_a_slow_database_as_the_limit,
);

async fn the_scale_subresource_selects_the_pods_and_sets_their_number() {
    let kube = Namespace::new().await;
    let _database = new_database(&kube).await;
    kube.apply(&[shared_cluster(json!({}))]).await;
    add_queue(&kube).await;
    let topic = version_of(&kube, "topic/orders").await;
    // These pods have loopback addresses, which a client follows only from another one.
    let client = Client::builder([kube.service_url("rowmq").await]);
    let client = client.token(admin_token(&kube).await).build().unwrap();
    for replicas in [3, 1] {
        kube.run(&["scale", CLUSTER, &format!("--replicas={replicas}")]).await;
        kube.wait_for(CLUSTER, CONNECTED).await;
        kube.wait_for_pods("rowmq", replicas).await;

        // This is all that an autoscaler reads.
        let scale = kube.run(&["get", CLUSTER, "--subresource=scale", "-o=json"]).await;
        let scale: Value = serde_json::from_str(&scale).unwrap();
        assert_eq!([&scale["spec"]["replicas"], &scale["status"]["replicas"]], [replicas; 2]);
        let selector = scale["status"]["selector"].as_str().unwrap();
        let pods = kube.run(&["get", "pods", "--selector", selector, "-o=name"]).await;
        assert_eq!(pods.lines().count() as u64, replicas);

        eventually_eq("the Service and the brokers that a client uses", 1 + replicas, async || {
            client.publish("orders", "hello").await.unwrap();
            client.urls().len() as u64
        })
        .await;
    }
    assert_eq!(version_of(&kube, "topic/orders").await, topic);

    kube.run(&["scale", CLUSTER, "--replicas=0"]).await;
    kube.wait_for(CLUSTER, "Stalled/Stopped").await;
    kube.wait_for("topic/orders", "Reconciling/ClusterNotReady").await;
}

async fn wait_for_choice(kube: &Kubectl, replicas: u64, limit: Option<&str>) {
    eventually_eq("the choice", json!([replicas, limit]), async || {
        let status = kube.get(CLUSTER).await["status"].take();
        json!([status["readyReplicas"], status["limitedBy"]])
    })
    .await;
}

async fn load_adds_brokers_within_the_budget_and_quiet_removes_them() {
    let plane = ControlPlane::start_with_crds().await;
    let start = || Process::spawn("the operator", &mut plane.operator("1d"));
    let (operator, kube) = (start(), plane.new_namespace().await);
    // Slow commits would, rightly, keep the cluster from growing.
    let database = Database::private_with(Dialect::Postgres, &["-c", "fsync=off"]).await;
    let autoscaling = json!({"maxReplicas": 4, "targetCpu": "5m", "maxDatabaseConnections": 24});
    let cluster = shared_cluster(json!({"autoscaling": autoscaling}));
    kube.apply(&[database_secret(database.url()), cluster]).await;
    add_queue(&kube).await;

    let client = client(&kube).await;
    let traffic = async {
        loop {
            client.publish_batch("orders", vec![Message::new("work"); 200]).await.unwrap();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        () = wait_for_choice(&kube, 2, Some("DatabaseConnections")) => {}
        _ = traffic => {}
    }
    let created = kube.get(CLUSTER).await;
    assert_eq!([&created["metadata"]["generation"], &created["spec"]["replicas"]], [1, 1]);
    let refused = kube.attempt(&["scale", CLUSTER, "--replicas=4"]).await.unwrap_err();
    assert!(refused.contains("is chosen by autoscaling"), "{refused}");

    // The choice outlasts the operator, and another writer of the Deployment.
    drop(operator);
    kube.edit(CLUSTER, json!({"autoscaling": {"targetCpu": 8}})).await;
    kube.run(&["scale", DEPLOYMENT, "--replicas=1"]).await;
    let _operator = start();
    kube.wait_for(CLUSTER, CONNECTED).await;
    wait_for_choice(&kube, 2, None).await;

    kube.edit(CLUSTER, json!({"autoscaling": {"scaleDownDelay": "1s"}})).await;
    wait_for_choice(&kube, 1, None).await;
    eventually("both changes are Events", async || {
        let events = kube.run(&["get", "events", "--field-selector=reason=Scaled"]).await;
        events.contains("From 1 to 2 brokers") && events.contains("From 2 to 1 brokers")
    })
    .await;
}

async fn the_status_names_a_single_partition_or_a_slow_database_as_the_limit() {
    let kube = Namespace::new().await;
    let database = Database::private_with(Dialect::Postgres, &["-c", "fsync=off"]).await;
    let cluster = shared_cluster(json!({"autoscaling": {"maxReplicas": 1, "targetCpu": "5m"}}));
    kube.apply(&[database_secret(database.url()), cluster]).await;
    add_queue(&kube).await;
    let shows = async |bottleneck: Value| {
        eventually_eq("the bottleneck", bottleneck, async || {
            kube.get(CLUSTER).await["status"]["bottleneck"].take()
        })
        .await;
    };

    let client = client(&kube).await;
    // With several producers, a publish is waiting whenever a commit ends.
    let traffic = join_all((0..8).map(async |_| {
        loop {
            client.publish_batch("orders", ["work"]).await.unwrap();
        }
    }));
    let limits = async {
        shows(json!({"kind": "SinglePartition", "topic": "orders"})).await;
        let slow_down = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
                AS 'BEGIN PERFORM pg_sleep(0.3); RETURN NEW; END';
            CREATE TRIGGER slow BEFORE INSERT ON rowmq_segments
                FOR EACH ROW EXECUTE FUNCTION slow()";
        database.connect().await.execute(slow_down).await;
        shows(json!({"kind": "Database"})).await;
    };
    tokio::select! {
        () = limits => {}
        _ = traffic => {}
    }
    shows(Value::Null).await;
}
