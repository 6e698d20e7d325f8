//! Builds the manifests of a managed cluster's children from its spec.

use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{PersistentVolumeClaim, Secret, Service},
    policy::v1::PodDisruptionBudget,
};
use kube::{Resource, ResourceExt, api::ObjectMeta};
use serde_json::{Map, Value, json};

use super::secrets::{AdminSecret, FINGERPRINT_KEY, TOKEN_KEY};
use crate::{
    kinds::Object,
    resources::cluster::{ClusterSpec, SELECTOR_KEYS, quantity},
    status::{Fault, Reason},
};

pub const PORT: u16 = 7450;
/// Selects the children of every cluster.
pub const CHILDREN_SELECTOR: &str =
    "app.kubernetes.io/name=rowmq,app.kubernetes.io/component=broker";
/// This annotation names the cluster that may use an object without an owner, such as a volume
/// claim that a deleted cluster left behind.
const CLUSTER_ANNOTATION: &str = "rowmq.io/cluster";
const DEFAULT_SIZE: &str = "8Gi";
/// After this long without progress, a rollout counts as failed.
const PROGRESS_SECONDS: u32 = 600;

/// A managed cluster with a valid spec.
pub struct ManagedCluster<'a> {
    cluster: &'a Object<ClusterSpec>,
    pub name: String,
    pub spec: &'a ClusterSpec,
    pub default_image: &'a str,
}

impl<'a> ManagedCluster<'a> {
    pub fn new(cluster: &'a Object<ClusterSpec>, default_image: &'a str) -> Result<Self, Fault> {
        let (name, spec) = (cluster.name_any(), cluster.valid_spec()?);
        if name.len() > 63 || name.contains('.') || !name.starts_with(char::is_alphabetic) {
            let message = "metadata.name: also names a Service, so it must start with a letter \
                           and have no dot and at most 63 characters; create another BrokerCluster";
            return Err(Fault::new(Reason::INVALID_SPEC, message));
        }
        Ok(Self { cluster, name, spec, default_image })
    }

    pub fn namespace(&self) -> &str {
        self.cluster.own_namespace()
    }

    pub fn admin_secret_name(&self) -> String {
        admin_secret_name(&self.name)
    }

    pub fn claim_name(&self) -> String {
        claim_name(&self.name)
    }

    pub fn is_on_sqlite(&self) -> bool {
        self.spec.database_ref().is_none()
    }

    pub(super) fn scheme(&self) -> &'static str {
        if self.spec.tls_secret_name.is_some() { "https" } else { "http" }
    }

    pub fn host(&self) -> String {
        format!("{}.{}.svc", self.name, self.namespace())
    }

    pub fn url(&self) -> String {
        format!("{}://{}:{PORT}", self.scheme(), self.host())
    }

    fn label_pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        SELECTOR_KEYS.into_iter().zip(["rowmq", "broker", self.name.as_str()])
    }

    /// The children's labels. The cluster's own labels are not copied, because a GitOps tool would
    /// then treat the children as its own.
    pub(super) fn labels(&self) -> Value {
        self.label_pairs().collect()
    }

    /// The pods' label selector, in the form that `/scale` gives to an autoscaler.
    pub fn selector(&self) -> String {
        self.label_pairs()
            .map(|(key, value)| format!("{key}={value}"))
            .collect::<Vec<_>>()
            .join(",")
    }

    /// Fails if an object has the name of a child, but does not belong to this cluster.
    pub fn check_ownership(&self, kind: &str, live: &ObjectMeta) -> Result<(), Fault> {
        let mut owners = live.owner_references.iter().flatten();
        let controller = owners.find(|owner| owner.controller == Some(true));
        let is_marked = live.annotations.as_ref().and_then(|all| all.get(CLUSTER_ANNOTATION))
            == Some(&self.name);
        let object = format!("{kind} {}", live.name.as_deref().unwrap_or_default());
        match controller {
            Some(owner) if Some(&owner.uid) == self.cluster.metadata.uid.as_ref() => Ok(()),
            None if is_marked => Ok(()),
            Some(_) if is_marked => Err(Fault::new(
                Reason::ROLLING_OUT,
                format!("{object} belongs to a deleted BrokerCluster, and has yet to be removed"),
            )),
            _ => Err(Fault::new(
                Reason::FOREIGN_OBJECT,
                format!(
                    "{object} exists and is not this cluster's; remove it, use another name, or \
                     hand it over with the annotation {CLUSTER_ANNOTATION}={}",
                    self.name
                ),
            )),
        }
    }

    fn manifest<K: Resource<DynamicType = ()>>(&self, name: &str, body: Value) -> Value {
        let owners = self.cluster.controller_owner_ref(&()).map(|owner| [owner]);
        let head = json!({
            "apiVersion": K::api_version(&()),
            "kind": K::kind(&()),
            "metadata": {
                "name": name,
                "labels": self.labels(),
                "annotations": {CLUSTER_ANNOTATION: self.name},
                "ownerReferences": owners,
            },
        });
        without_nulls(merged(head, body))
    }

    pub fn deployment(&self, replicas: u32, fingerprint: &str) -> Value {
        let strategy = if self.is_on_sqlite() {
            json!({"type": "Recreate"})
        } else {
            json!({"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}})
        };
        let spec = json!({
            "replicas": replicas,
            "selector": {"matchLabels": self.labels()},
            "strategy": strategy,
            "progressDeadlineSeconds": PROGRESS_SECONDS,
            // Keep no old ReplicaSets. A return to an old ReplicaSet would not show as a rollout,
            // and would have no progress deadline.
            "revisionHistoryLimit": 0,
            "template": self.pod_template(fingerprint),
        });
        self.manifest::<Deployment>(&self.name, json!({"spec": spec}))
    }

    pub fn service(&self) -> Value {
        let port = json!({"name": "http", "port": PORT, "targetPort": "http", "protocol": "TCP"});
        let spec = json!({"selector": self.labels(), "ports": [port]});
        self.manifest::<Service>(&self.name, json!({"spec": spec}))
    }

    pub fn disruption_budget(&self) -> Value {
        let spec = json!({
            "selector": {"matchLabels": self.labels()},
            "maxUnavailable": 1,
            // Brokers that are not ready because their database is down must not block a node
            // drain.
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
        });
        self.manifest::<PodDisruptionBudget>(&self.name, json!({"spec": spec}))
    }

    pub fn admin_secret(&self, admin: &AdminSecret) -> Value {
        let data = json!({TOKEN_KEY: admin.token, FINGERPRINT_KEY: admin.fingerprint_key});
        self.manifest::<Secret>(&self.admin_secret_name(), json!({"data": data}))
    }

    /// The volume claim has no owner, so that the messages outlive the cluster. An existing claim
    /// cannot shrink or change its access modes and class, so these are taken from `live`.
    pub fn claim(&self, live: Option<&Value>) -> Value {
        let storage = self.spec.database.as_ref().and_then(|it| it.storage.clone());
        let (storage, live) =
            (storage.unwrap_or_default(), live.map_or(&Value::Null, |it| &it["spec"]));
        let live_size = live["resources"]["requests"]["storage"].as_str();
        let sizes = [storage.size.as_deref(), live_size].into_iter().flatten();
        let size = sizes.max_by_key(|size| quantity::millis(size)).unwrap_or(DEFAULT_SIZE);
        let class = storage.storage_class_name.as_deref().or(live["storageClassName"].as_str());
        let spec = json!({
            "accessModes": live.get("accessModes").unwrap_or(&json!(["ReadWriteOnce"])),
            "resources": {"requests": {"storage": size}},
            "storageClassName": class,
        });
        let mut claim =
            self.manifest::<PersistentVolumeClaim>(&self.claim_name(), json!({"spec": spec}));
        let metadata = &mut claim["metadata"];
        metadata["ownerReferences"] = Value::Null;
        // Argo CD may track objects by the instance label, and would prune a claim that has no
        // owner.
        metadata["annotations"]["argocd.argoproj.io/compare-options"] = json!("IgnoreExtraneous");
        metadata["annotations"]["argocd.argoproj.io/sync-options"] =
            json!("Prune=false,Delete=false");
        without_nulls(claim)
    }
}

pub fn admin_secret_name(cluster: &str) -> String {
    format!("{cluster}-admin")
}

pub fn claim_name(cluster: &str) -> String {
    format!("{cluster}-data")
}

/// Merges two objects. A field of `second` replaces the same field of `first`.
pub(super) fn merged(first: Value, second: Value) -> Value {
    let fields = |value| if let Value::Object(fields) = value { fields } else { Map::new() };
    fields(first).into_iter().chain(fields(second)).collect()
}

/// Removes null fields, because a server-side apply would take ownership of them.
fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => {
            let set = fields.into_iter().filter(|(_, value)| !value.is_null());
            set.map(|(key, value)| (key, without_nulls(value))).collect()
        }
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kinds::fixture;

    fn built<T>(spec: Value, build: impl FnOnce(ManagedCluster) -> T) -> T {
        build(ManagedCluster::new(&fixture("mq", spec), "rowmq:test").unwrap())
    }

    fn deployment(spec: Value) -> Value {
        built(spec, |managed| managed.deployment(1, "print")["spec"].take())
    }

    fn values_of(deployment: &Value, variable: &str) -> Vec<Value> {
        let env = deployment["template"]["spec"]["containers"][0]["env"].as_array().unwrap();
        env.iter().filter(|it| it["name"] == variable).map(|it| it["value"].clone()).collect()
    }

    #[test]
    fn sqlite_is_recreated_and_a_shared_database_loses_no_broker() {
        assert_eq!(deployment(json!({}))["strategy"], json!({"type": "Recreate"}));
        let shared =
            deployment(json!({"database": {"urlSecretRef": {"name": "db", "key": "url"}}}));
        assert_eq!(shared["strategy"]["rollingUpdate"]["maxUnavailable"], 0);
        assert_eq!(shared["template"]["spec"]["volumes"], json!([]));
    }

    #[test]
    fn a_variable_of_the_user_replaces_the_default() {
        let env = json!([{"name": "ROWMQ_LOG_FORMAT", "value": "text"}]);
        assert_eq!(
            values_of(&deployment(json!({"pod": {"env": env}})), "ROWMQ_LOG_FORMAT"),
            ["text"]
        );
    }

    #[test]
    fn a_broker_advertises_its_ip_only_without_tls() {
        let advertised = |spec| values_of(&deployment(spec), "ROWMQ_ADVERTISE");
        assert_eq!(advertised(json!({})), ["http://$(POD_IP):7450"]);
        assert!(advertised(json!({"tlsSecretName": "tls"})).is_empty());
    }

    #[test]
    fn with_tls_a_broker_gives_its_ip_to_other_brokers() {
        let spec = deployment(json!({"tlsSecretName": "tls"}));
        assert_eq!(values_of(&spec, "ROWMQ_PEER_URL"), ["https://$(POD_IP):7450"]);
    }

    #[test]
    fn a_list_is_joined_by_commas_and_an_empty_one_is_unset() {
        let spec = deployment(json!({"compat": ["xxl-mq", "kapokmq"], "allowOrigins": []}));
        assert_eq!(values_of(&spec, "ROWMQ_COMPAT"), ["xxl-mq,kapokmq"]);
        assert!(values_of(&spec, "ROWMQ_ALLOW_ORIGINS").is_empty());
    }

    #[test]
    fn a_claim_grows_but_never_shrinks_or_changes_its_class() {
        let spec =
            json!({"storageClassName": "fast", "resources": {"requests": {"storage": "2Gi"}}});
        let live = json!({"spec": spec});
        for (size, expected) in [(None, "2Gi"), (Some("1Gi"), "2Gi"), (Some("10Gi"), "10Gi")] {
            let spec = json!({"database": {"storage": {"size": size}}});
            let claim = built(spec, |managed| managed.claim(Some(&live)));
            assert_eq!(claim["spec"]["resources"]["requests"]["storage"], expected);
            assert_eq!(claim["spec"]["storageClassName"], "fast");
        }
    }

    #[test]
    fn only_an_owned_or_a_handed_over_object_is_used() {
        let check = |owner: Option<&str>, mark: &str| {
            let owners = owner.map(|uid| {
                json!([{"apiVersion": "v", "kind": "K", "name": "mq", "uid": uid, "controller": true}])
            });
            let live =
                json!({"ownerReferences": owners, "annotations": {CLUSTER_ANNOTATION: mark}});
            let live = serde_json::from_value(live).unwrap();
            built(json!({}), |it| it.check_ownership("Service", &live)).map_err(|it| it.reason)
        };
        assert_eq!([check(Some("mq"), ""), check(None, "mq")], [Ok(()); 2]);
        assert_eq!(
            [check(None, "other"), check(Some("other"), "")],
            [Err(Reason::FOREIGN_OBJECT); 2]
        );
        assert_eq!(check(Some("predecessor"), "mq"), Err(Reason::ROLLING_OUT));
    }

    #[test]
    fn a_name_must_suit_a_service() {
        for name in ["a.b", "1st", &"x".repeat(64)] {
            let refused = ManagedCluster::new(&fixture(name, json!({})), "").err();
            assert!(refused.is_some_and(|fault| fault.message.starts_with("metadata.name: ")));
        }
    }
}
