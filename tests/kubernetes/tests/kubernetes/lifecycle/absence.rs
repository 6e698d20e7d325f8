//! What happens while the operator is away. The test has a control plane, to stop its operator.

use rowmq_kubernetes_tests::ControlPlane;
use rowmq_tests::{Process, eventually_eq};
use serde_json::json;

use super::{ADOPT, app, publish, receive, token, wait_for_orphaned};
use crate::site::{APPLIED, Site, group, topic};

kubernetes_tests!(a_returning_operator_repairs_a_wipe_and_sweeps_only_what_it_watches);

async fn a_returning_operator_repairs_a_wipe_and_sweeps_only_what_it_watches() {
    let plane = ControlPlane::start_with_crds().await;
    let kube = plane.new_namespace().await;
    let start = || {
        let mut command = plane.operator("1d");
        Process::spawn("the operator", command.args(["--namespaces", kube.namespace()]))
    };
    let (mut operator, mut site) = (start(), Site::serving(&kube).await);
    let scope = json!({"publish": ["orders"], "consume": ["billing"]});
    let deleting = json!({"deletionPolicy": "Delete"});
    kube.apply(&[token("app", scope), group("billing", json!({})), topic("orders", deleting)])
        .await;
    kube.wait_until_all_ready().await;
    kube.apply(&[topic("a-rival", json!({"name": "orders", "owner": "rival"}))]).await;
    kube.run(&["annotate", "topic/a-rival", ADOPT]).await;
    kube.wait_for("topic/a-rival", "Stalled/NameTaken").await;
    let app = app(&kube, "app").await;

    // The database is lost, and a producer has the topic made again before the operator can.
    operator.kill();
    site.wipe().await;
    site.broker.http().put("/v1/topics/orders", json!({})).await.ok();
    operator = start();
    eventually_eq("a receive", 200, async || receive(&app, "billing").await).await;
    eventually_eq("the manager", json!(format!("Topic/{}/orders", kube.namespace())), async || {
        site.stored("topics/orders/manager").await["name"].clone()
    })
    .await;
    kube.wait_for("accesstoken/app", APPLIED).await;
    assert_eq!(publish(&app, "orders").await, 200);
    kube.delete("topic/a-rival").await;

    // Everything is deleted behind its back, as when it is installed again in a fresh cluster.
    operator.kill();
    site.broker.http().put("/v1/topics/far?manager=Topic/unwatched/far", json!({})).await.ok();
    let strip = r#"--patch={"metadata": {"finalizers": null}}"#;
    kube.run(&["patch", "topic/orders", "accesstoken/app", "--type=merge", strip]).await;
    kube.run(&["delete", "topic/orders", "accesstoken/app", "consumergroup/billing"]).await;
    let _operator = start();
    wait_for_orphaned(&site, "topics/orders", true).await;
    wait_for_orphaned(&site, "groups/billing", true).await;
    assert_eq!(publish(&app, "orders").await, 401);
    assert_eq!(site.backlog_of("billing").await, 1);
    assert_eq!(site.stored("topics/far/manager").await["orphaned"], false);
}
