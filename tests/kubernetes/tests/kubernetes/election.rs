//! Several operators, of which one leads.

use nix::sys::signal::Signal;
use rowmq_kubernetes_tests::{ControlPlane, Kubectl};
use rowmq_tests::{eventually_eq, output};
use serde_json::{Value, json};

use crate::{
    operator::{Operator, withdraw},
    site::manifest,
};

kubernetes_tests!(a_standby_takes_over, a_leader_stops_once_it_is_unsure_of_its_lease);

const FLAGS: [&str; 2] =
    ["--leader-election-lease=rowmq-operator", "--leader-election-namespace=default"];

async fn wait_until_leading(operator: &Operator) {
    eventually_eq("the leader gauge", Some(1), async || operator.metric("leader").await).await;
}

async fn holder(kube: &Kubectl) -> Value {
    kube.get("lease/rowmq-operator").await["spec"]["holderIdentity"].take()
}

async fn reconcile_one(kube: &Kubectl, name: &str) {
    kube.apply(&[manifest("RetryPolicy", name, json!({}))]).await;
    kube.wait_for(&format!("retrypolicy/{name}"), "Ready/Valid").await;
}

async fn a_standby_takes_over() {
    let plane = ControlPlane::start_with_crds().await;
    let kube = plane.kubectl("default");
    let mut first = Operator::start(&plane, &FLAGS).await;
    wait_until_leading(&first).await;
    let mut second = Operator::start(&plane, &FLAGS).await;
    reconcile_one(&kube, "by-the-first").await;
    let reconciles = r#"reconciles_total{kind="RetryPolicy",result="success"}"#;
    assert_eq!((second.metric("leader").await, second.metric(reconciles).await), (Some(0), None));
    second.http.get("/healthz").await.assert_status(200);

    // A leader that is told to stop gives the Lease up before it ends.
    let first_holder = holder(&kube).await;
    first.process.signal(Signal::SIGTERM);
    assert!(first.process.wait().await.success());
    assert_ne!(holder(&kube).await, first_holder);
    wait_until_leading(&second).await;
    reconcile_one(&kube, "by-the-second").await;

    // One that freezes is replaced, and stops when it thaws.
    let third = Operator::start(&plane, &FLAGS).await;
    second.process.signal(Signal::SIGSTOP);
    wait_until_leading(&third).await;
    second.process.signal(Signal::SIGCONT);
    assert_eq!(second.process.wait().await.code(), Some(1));
    reconcile_one(&kube, "by-the-third").await;
}

async fn a_leader_stops_once_it_is_unsure_of_its_lease() {
    let plane = ControlPlane::start_with_crds().await;
    let kube = plane.kubectl("default");
    let mut leader = Operator::start(&plane, &FLAGS).await;
    wait_until_leading(&leader).await;
    let standby = Operator::start(&plane, &FLAGS).await;
    kube.delete("lease/rowmq-operator").await;
    assert_eq!(leader.process.wait().await.code(), Some(1));

    let mut leader = standby;
    wait_until_leading(&leader).await;
    withdraw(&kube, "leases").await;
    assert_eq!(leader.process.wait().await.code(), Some(1));
    assert!(leader.process.log().contains("error: the Lease was lost"));

    let mut newcomer = plane.operator("1d");
    newcomer.args(FLAGS);
    let complaint = String::from_utf8(output(newcomer).await.stderr).unwrap();
    assert!(
        complaint.contains("error: cannot use the Lease default/rowmq-operator"),
        "{complaint}"
    );
}
