//! A name has one owner, and its messages change hands only by consent.

use rowmq_kubernetes_tests::{Kubectl, Namespace};
use serde_json::{Value, json};

use super::{ADOPT, Teams, token, wait_for_orphaned};
use crate::site::{APPLIED, Site, group, topic};

kubernetes_tests!(
    a_second_claimant_cannot_delete_and_proceeds_once_the_name_is_free,
    pruned_data_is_orphaned_and_adopted_again,
    retained_messages_pass_to_another_team_only_by_consent,
    a_move_to_another_cluster_orphans_only_in_another_database,
    the_operator_never_writes_a_spec,
    a_whole_namespace_can_be_deleted,
);

async fn a_second_claimant_cannot_delete_and_proceeds_once_the_name_is_free() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    let claimant =
        |name| topic(name, json!({"name": "orders", "owner": name, "deletionPolicy": "Delete"}));
    kube.apply(&[claimant("first")]).await;
    kube.wait_for("topic/first", APPLIED).await;
    let refusal = site.broker.http().put("/v1/topics/orders", json!({})).await;
    assert!(refusal.refused(409, "managed")["detail"].as_str().unwrap().contains("/first"));

    kube.apply(&[claimant("second"), claimant("third")]).await;
    kube.run(&["annotate", "topic/second", ADOPT]).await;
    let message = kube.wait_for("topic/second", "Stalled/NameTaken").await;
    assert!(message.contains(&format!("Topic/{}/first", kube.namespace())), "{message}");
    kube.delete("topic/second").await;
    assert_eq!(site.stored("topics/orders").await["owner"], "first");

    kube.delete("topic/first").await;
    kube.wait_for("topic/third", APPLIED).await;
    assert_eq!(site.stored("topics/orders").await["owner"], "third");
}

async fn pruned_data_is_orphaned_and_adopted_again() {
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    site.broker.http().put("/v1/topics/orders", json!({})).await.ok();
    site.publish_to("orders").await;
    kube.apply(&[topic("orders", json!({})), group("billing", json!({}))]).await;
    let message = kube.wait_for("topic/orders", "Stalled/AdoptionNeeded").await;
    assert!(message.contains(ADOPT), "{message}");
    kube.run(&["annotate", "topic/orders", ADOPT]).await;
    kube.wait_until_all_ready().await;

    kube.run(&["delete", "topic/orders", "consumergroup/billing"]).await;
    wait_for_orphaned(&site, "topics/orders", true).await;
    wait_for_orphaned(&site, "groups/billing", true).await;
    kube.apply(&[topic("orders", json!({})), group("renamed", json!({"name": "billing"}))]).await;
    kube.wait_for("topic/orders", APPLIED).await;
    wait_for_orphaned(&site, "topics/orders", false).await;
    kube.wait_for("consumergroup/renamed", "Stalled/AdoptionNeeded").await;
    kube.run(&["annotate", "consumergroup/renamed", ADOPT]).await;
    kube.wait_for("consumergroup/renamed", APPLIED).await;
    assert_eq!(site.backlog_of("billing").await, 1);
}

async fn retained_messages_pass_to_another_team_only_by_consent() {
    let teams @ Teams { site, shop, bank, .. } = &Teams::start().await;
    let orders = |policy| [teams.shared(topic("orders", json!({"deletionPolicy": policy})))];
    shop.apply(&orders("Retain")).await;
    shop.wait_for("topic/orders", APPLIED).await;
    site.publish_to("orders").await;
    shop.delete("topic/orders").await;

    bank.apply(&orders("Delete")).await;
    bank.run(&["annotate", "topic/orders", ADOPT]).await;
    let message = bank.wait_for("topic/orders", "Stalled/ConsentNeeded").await;
    let consent = format!("rowmq.io/hand-over-to={}", bank.namespace());
    assert!(message.contains(&consent), "{message}");

    shop.apply(&orders("Delete")).await;
    shop.wait_for("topic/orders", APPLIED).await;
    shop.run(&["annotate", "topic/orders", &consent]).await;
    bank.wait_for("topic/orders", APPLIED).await;
    shop.wait_for("topic/orders", "Stalled/NameTaken").await;
    shop.delete("topic/orders").await;

    bank.apply(&[teams.shared(group("billing", json!({})))]).await;
    bank.wait_until_all_ready().await;
    assert_eq!(site.backlog_of("billing").await, 1);
}

async fn a_move_to_another_cluster_orphans_only_in_another_database() {
    let kube = Namespace::new().await;
    let (site, other) = (Site::serving(&kube).await, Site::start().await);
    for (name, mut cluster) in [("alias", site.cluster()), ("other", other.cluster())] {
        cluster["metadata"]["name"] = json!(name);
        kube.apply(&[cluster, topic(name, json!({"clusterRef": {"name": name}}))]).await;
    }
    kube.wait_until_all_ready().await;

    // What the second topic would have left behind, had it been moved while the operator was away.
    let left = format!("/v1/topics/other?manager=Topic/{}/other", kube.namespace());
    site.broker.http().put(&left, json!({})).await.ok();
    kube.run(&["annotate", "brokercluster/rowmq", "touched=yes"]).await;
    wait_for_orphaned(&site, "topics/other", true).await;
    assert_eq!(site.stored("topics/alias/manager").await["orphaned"], false);
    assert_eq!(other.stored("topics/other/manager").await["orphaned"], false);
}

async fn one_of_each(kube: &Kubectl) {
    let deleting = || json!({"deletionPolicy": "Delete"});
    let app = token("app", json!({"publish": ["orders"], "consume": ["billing"]}));
    kube.apply(&[app, group("billing", deleting()), topic("orders", deleting())]).await;
    kube.wait_until_all_ready().await;
}

async fn the_operator_never_writes_a_spec() {
    let kube = Namespace::new().await;
    let _site = Site::serving(&kube).await;
    one_of_each(&kube).await;
    let all = kube.run(&["get", "rowmq", "-o=json", "--show-managed-fields"]).await;
    let all: Value = serde_json::from_str(&all).unwrap();
    assert_eq!(all["items"].as_array().unwrap().len(), 4);
    for metadata in all["items"].as_array().unwrap().iter().map(|object| &object["metadata"]) {
        let writes = metadata["managedFields"].as_array().unwrap().iter();
        let of_spec = writes.filter(|write| write["fieldsV1"].get("f:spec").is_some());
        let writers: Vec<_> = of_spec.map(|write| &write["manager"]).collect();
        assert_eq!(writers, ["kubectl-client-side-apply"], "{metadata}");
        assert_eq!(metadata["generation"], 1, "{metadata}");
    }
}

async fn a_whole_namespace_can_be_deleted() {
    let Teams { site, infra, shop, .. } = &Teams::start().await;
    one_of_each(infra).await;
    let elsewhere =
        json!({"clusterRef": {"namespace": infra.namespace()}, "deletionPolicy": "Delete"});
    shop.apply(&[topic("carts", elsewhere)]).await;
    shop.wait_until_all_ready().await;

    shop.run(&["delete", "--timeout=80s", "namespace", shop.namespace()]).await;
    assert_eq!(site.stored("topics/carts").await, Value::Null);
    infra.run(&["delete", "--timeout=80s", "namespace", infra.namespace()]).await;
}
