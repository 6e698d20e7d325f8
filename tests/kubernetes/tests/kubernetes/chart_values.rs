//! What the chart makes of its values.

use std::{collections::BTreeSet, fs, process::Command};

use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{
    Database, Dialect, binary, eventually_some, run, temp_dir, tool, workspace_root,
};
use serde_json::{Value, json};

use crate::{
    chart_files::{documents, find, list, read, render, text, try_render},
    site::guarded_broker,
};

kubernetes_tests!(
    bad_values_are_refused_by_name,
    one_value_moves_the_cluster_to_a_database,
    channels_and_remotes_reach_the_cluster,
    protocols_origins_and_the_databases_authority_reach_the_cluster,
    the_api_server_accepts_every_optional_object,
    the_dashboard_and_the_alerts_use_what_the_monitor_scrapes,
    a_users_text_stays_text,
    network_policies_admit_the_allowed_namespaces,
    only_the_hook_may_change_crds_and_no_role_has_a_wildcard,
    there_is_no_webhook_and_no_crd_for_helm_to_delete,
    the_chart_has_the_version_of_the_programs,
);

/// Turns on all that is optional.
fn everything() -> Value {
    json!({
        "image": {"repository": "registry.example:5000/a/rowmq", "pullSecrets": ["registry"]},
        "operator": {
            "replicas": 2, "driftInterval": "1m", "groupInterval": "10s", "logFormat": "json",
            "nodeSelector": {"pool": "system"}, "tolerations": [{"operator": "Exists"}],
        },
        "cluster": {
            "database": {"urlSecretRef": {"name": "database"}, "caSecretRef": {"name": "roots"}},
            "compat": ["xxl-mq"], "allowOrigins": ["https://shop.example"],
            "replicas": 3, "tlsSecretName": "tls", "allowedNamespaces": ["shop"],
            "pod": {"nodeSelector": {"pool": "queues"}},
        },
        "serviceMonitor": {"enabled": true, "labels": {"release": "prometheus"}},
        "prometheusRule": {"enabled": true, "labels": {"release": "prometheus"}},
        "grafanaDashboard": {"enabled": true, "annotations": {"grafana_folder": "Queues"}},
        "networkPolicy": {"enabled": true, "metricsClients": [{"namespaceSelector": {}}]},
        "ingress": {"enabled": true, "host": "*.example.com", "tlsSecretName": "tls"},
    })
}

async fn generated_crds() -> Vec<Value> {
    let mut print = Command::new(binary("rowmq-operator"));
    print.arg("crds");
    documents(&run(print).await)
}

async fn bad_values_are_refused_by_name() {
    let database = json!({"urlSecretRef": {"name": "database"}});
    let scaled = json!({"database": database, "replicas": 2, "autoscaling": {"maxReplicas": 3}});
    for (values, blamed) in [
        (json!({"clutser": {}}), "clutser"),
        (json!({"cluster": {"database": {"url": "postgres://db"}}}), "/cluster/database"),
        (json!({"cluster": {"database": {"storage": {"size": "10"}}}}), "/storage/size"),
        (json!({"cluster": {"name": "Row MQ"}}), "/cluster/name"),
        (json!({"cluster": {"replicas": -1}}), "/cluster/replicas"),
        (json!({"cluster": {"replicas": 2}}), "cluster.database.urlSecretRef.name"),
        (json!({"cluster": {"database": {"caSecretRef": {"name": "a"}}}}), "SQLite has no TLS"),
        (json!({"cluster": {"compat": ["amqp"]}}), "/cluster/compat/0"),
        (json!({"cluster": {"allowOrigins": ["*"]}}), "/cluster/allowOrigins/0"),
        (json!({"cluster": scaled}), "keep only one"),
        (json!({"image": {"repository": "rowmq:1.0"}}), "/image/repository"),
        (json!({"image": {"pullPolicy": "Sometimes"}}), "/image/pullPolicy"),
        (json!({"operator": {"namespaces": ["a,b"]}}), "/operator/namespaces/0"),
        (json!({"operator": {"driftInterval": "soon"}}), "/operator/driftInterval"),
        (json!({"operator": {"podLabels": {"tier": 1}}}), "/operator/podLabels/tier"),
        (json!({"networkPolicy": {"brokerClients": [{}]}}), "/networkPolicy/brokerClients/0"),
        (json!({"ingress": {"enabled": true}}), "ingress.host"),
    ] {
        let complaint = try_render("rowmq", "messaging", &values).await.expect_err(blamed);
        assert!(complaint.contains(blamed), "{values}: {complaint}");
    }
}

async fn one_value_moves_the_cluster_to_a_database() {
    let spec = async |values| find(&render(values).await, "BrokerCluster", "rowmq")["spec"].clone();
    assert_eq!(spec(json!({})).await["database"], json!({"storage": {"size": "8Gi"}}));
    let moved = spec(json!({"cluster": {"database": {"urlSecretRef": {"name": "db"}}}})).await;
    assert_eq!(moved["database"], json!({"urlSecretRef": {"name": "db", "key": "url"}}));
    assert_eq!(moved.get("replicas"), None, "the count is left to whoever scales");
}

async fn channels_and_remotes_reach_the_cluster() {
    let remotes =
        json!([{"name": "eu", "url": "https://eu.test", "groupPrefix": "us", "topics": ["*"]}]);
    let cluster = json!({"alerts": {"interval": "1m"}, "remotes": remotes});
    let objects = render(json!({"cluster": cluster})).await;
    let spec = &find(&objects, "BrokerCluster", "rowmq")["spec"];
    assert_eq!(json!({"alerts": spec["alerts"], "remotes": spec["remotes"]}), cluster);
}

async fn protocols_origins_and_the_databases_authority_reach_the_cluster() {
    let objects = render(everything()).await;
    let spec = &find(&objects, "BrokerCluster", "rowmq")["spec"];
    assert_eq!(spec["database"]["caSecretRef"], json!({"name": "roots", "key": "ca.crt"}));
    for field in ["compat", "allowOrigins"] {
        assert_eq!(spec[field], everything()["cluster"][field]);
    }
}

/// The longest release name shows that every name made from it fits.
async fn the_api_server_accepts_every_optional_object() {
    let kube = Namespace::new().await;
    let objects = try_render(&"n".repeat(53), kube.namespace(), &everything()).await.unwrap();
    let (monitoring, known): (Vec<_>, Vec<_>) =
        objects.into_iter().partition(|o| o["apiVersion"] == "monitoring.coreos.com/v1");
    let folder = temp_dir();
    let file = folder.path().join("objects.json");
    let all = json!({"apiVersion": "v1", "kind": "List", "items": known});
    fs::write(&file, all.to_string()).unwrap();
    let accepted = kube.run(&["create", "--dry-run=server", "-f", file.to_str().unwrap()]).await;
    for kind in ["ingress.", "networkpolicy.", "job.", "brokercluster.", "configmap/"] {
        assert!(accepted.contains(kind), "{kind} is not among {accepted}");
    }

    let service = find(&known, "Service", "");
    let monitor = find(&monitoring, "ServiceMonitor", "operator");
    for (label, value) in monitor["spec"]["selector"]["matchLabels"].as_object().unwrap() {
        assert_eq!(&service["metadata"]["labels"][label], value);
    }
    assert_eq!(monitor["spec"]["endpoints"][0]["port"], service["spec"]["ports"][0]["name"]);
    assert_eq!(monitoring.len(), 3);
    assert!(
        monitoring.iter().all(|object| object["metadata"]["labels"]["release"] == "prometheus")
    );
}

async fn the_dashboard_and_the_alerts_use_what_the_monitor_scrapes() {
    let objects = render(everything()).await;
    let (monitor, policy) =
        (find(&objects, "ServiceMonitor", "brokers"), find(&objects, "NetworkPolicy", "brokers"));
    assert_eq!(monitor["spec"]["selector"], policy["spec"]["podSelector"]);
    let peers = list(&policy["spec"]["ingress"][0]["from"]);
    assert!(peers.contains(&everything()["networkPolicy"]["metricsClients"][0]));
    let endpoint = &monitor["spec"]["endpoints"][0];
    let credentials = json!({"name": "rowmq-admin", "key": "token"});
    assert_eq!(endpoint["authorization"]["credentials"], credentials);
    let authority = json!({"secret": {"name": "tls", "key": "ca.crt"}});
    assert_eq!(
        endpoint["tlsConfig"],
        json!({"ca": authority, "serverName": "rowmq.messaging.svc"})
    );

    let database = Database::new(Dialect::Postgres).await;
    let broker = guarded_broker(&database).await;
    broker.http().put("/v1/topics/orders", json!({})).await.ok();
    broker.http().put("/v1/groups/a", json!({"subscriptions": [{"topic": "orders"}]})).await.ok();
    let page = eventually_some("a scrape reads the database", async || {
        let page = broker.http().get(text(&endpoint["path"])).await.text;
        page.contains("rowmq_database_up 1").then_some(page)
    });
    let page = page.await;

    let rules = find(&objects, "PrometheusRule", "");
    let dashboard = text(&find(&objects, "ConfigMap", "dashboard")["data"]["rowmq.json"]);
    let dashboard: Value = serde_json::from_str(dashboard).unwrap();
    let targets = list(&dashboard["panels"]).iter().flat_map(|panel| list(&panel["targets"]));
    let queries = targets.chain(list(&rules["spec"]["groups"][1]["rules"])).map(|it| &it["expr"]);
    let variables = list(&dashboard["templating"]["list"])[1..].iter().map(|it| &it["query"]);
    for query in queries.chain(variables).map(text) {
        let words = query.split(|it: char| !it.is_alphanumeric() && it != '_');
        let (names, others): (Vec<_>, Vec<_>) = words.partition(|word| word.starts_with("rowmq_"));
        assert!(!names.is_empty(), "{query}");
        // Prometheus itself adds the namespace, the service and the pod.
        let labels = others.iter().filter(|word| ["topic", "group", "code", "le"].contains(word));
        let labels: Vec<_> = labels.map(|label| format!("{label}=\"")).collect();
        for name in names {
            let mut series =
                page.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
            let is_served = series.any(|line| labels.iter().all(|label| line.contains(label)));
            assert!(is_served, "{name} with {labels:?} is not in\n{page}");
        }
    }
}

async fn a_users_text_stays_text() {
    let awkward = "{{ fail \"run\" }} \"a\": 'b' # c\\\n---\nkind: Secret\n\t- é";
    let notes = json!({"note": awkward, "number": "1e3", "yes": "no"});
    let values = json!({
        "image": {"tag": "1.10", "pullSecrets": ["007"]},
        "operator": {
            "logLevel": awkward, "podAnnotations": notes, "nodeSelector": notes,
            "namespaces": ["no", "123"], "podLabels": {"app.kubernetes.io/name": "mine"},
        },
        "cluster": {"name": "null", "pod": {"annotations": notes}, "allowedNamespaces": ["on"]},
        "ingress": {"enabled": true, "host": "true", "annotations": notes},
    });
    let objects = try_render("true", "1234", &values).await.unwrap();
    for object in &objects {
        assert_ne!(object["kind"], "Secret");
        assert_eq!(object["metadata"]["labels"]["app.kubernetes.io/instance"], "true");
        assert!(object["metadata"].get("namespace").is_none_or(Value::is_string), "{object}");
    }
    let pod = &find(&objects, "Deployment", "")["spec"]["template"];
    assert_eq!((&pod["metadata"]["annotations"], &pod["spec"]["nodeSelector"]), (&notes, &notes));
    assert_eq!(pod["metadata"]["labels"]["app.kubernetes.io/name"], "rowmq");
    assert_eq!(pod["spec"]["containers"][0]["env"][0]["value"], awkward);
    let cluster = &find(&objects, "BrokerCluster", "null")["spec"];
    assert_eq!(
        cluster["pod"],
        json!({"annotations": notes, "imagePullSecrets": [{"name": "007"}]})
    );
    assert_eq!(cluster["image"], "rowmq:1.10");
    assert_eq!(cluster["allowedNamespaces"], json!(["on"]));
    let ingress = find(&objects, "Ingress", "");
    assert_eq!(ingress["metadata"]["annotations"], notes);
    assert_eq!(ingress["spec"]["rules"][0]["host"], "true");
}

async fn network_policies_admit_the_allowed_namespaces() {
    let (own, extra) = (json!({"podSelector": {}}), json!({"ipBlock": {"cidr": "10.0.0.0/8"}}));
    let by_name = json!({"key": "kubernetes.io/metadata.name", "operator": "In", "values": ["a"]});
    let named = json!({"namespaceSelector": {"matchExpressions": [by_name]}});
    for (allowed, peers) in [
        (json!([]), json!([own, extra])),
        (json!(["a"]), json!([own, named, extra])),
        (json!(["a", "*"]), json!([own, {"namespaceSelector": {}}, extra])),
    ] {
        let policy = json!({"enabled": true, "brokerClients": [extra]});
        let values = json!({"cluster": {"allowedNamespaces": allowed}, "networkPolicy": policy});
        let objects = render(values).await;
        assert_eq!(find(&objects, "NetworkPolicy", "brokers")["spec"]["ingress"][0]["from"], peers);
    }
}

async fn only_the_hook_may_change_crds_and_no_role_has_a_wildcard() {
    let objects = render(everything()).await;
    let hook = find(&objects, "ClusterRole", "upgrade-crds");
    for role in objects.iter().filter(|object| text(&object["kind"]).ends_with("Role")) {
        let rules = role["rules"].to_string();
        assert!(!rules.contains('*') && !rules.contains("rbac."), "{role}");
        assert_eq!(rules.contains("customresourcedefinitions"), role == hook, "{role}");
    }
    let named = list(&hook["rules"][0]["resourceNames"]).iter().map(text);
    let crds = generated_crds().await;
    let generated = crds.iter().map(|crd| text(&crd["metadata"]["name"]));
    assert_eq!(named.collect::<BTreeSet<_>>(), generated.collect());
}

/// Helm deletes whatever a template has made, and a CRD takes its resources with it.
async fn there_is_no_webhook_and_no_crd_for_helm_to_delete() {
    for object in render(everything()).await {
        let group = text(&object["apiVersion"]);
        assert!(
            !group.starts_with("admissionregistration.") && !group.starts_with("apiextensions.")
        );
    }
    let mut show = Command::new(tool("helm"));
    show.current_dir(workspace_root()).args(["show", "crds", "charts/rowmq"]);
    let shipped = documents(&run(show).await);
    let generated = generated_crds().await;
    assert_eq!(shipped.len(), generated.len());
    for crd in &generated {
        assert!(shipped.contains(crd), "the chart's {} is not current", crd["metadata"]["name"]);
        assert_eq!(crd["spec"].get("conversion"), None);
    }
}

async fn the_chart_has_the_version_of_the_programs() {
    let image = concat!("rowmq:", env!("CARGO_PKG_VERSION"));
    let objects = render(json!({})).await;
    assert_eq!(find(&objects, "BrokerCluster", "")["spec"]["image"], image);
    for file in ["examples/compose/compose.yaml", "docs/guides/install.md"] {
        assert!(read(file).contains(image), "{file} does not name {image}");
    }
}
