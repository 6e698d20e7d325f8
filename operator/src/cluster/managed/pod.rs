//! The brokers' pod template.

use serde_json::{Value, json};

use super::{
    manifests::{ManagedCluster, PORT, merged},
    outbound::Outbound,
    secrets::{TLS_AUTHORITY, TLS_CERT, TLS_KEY, TOKEN_KEY},
};

/// The user and group of the image.
const NON_ROOT: u32 = 65532;
const DATA: &str = "/var/lib/rowmq";
const TLS: &str = "/etc/rowmq/tls";
const DATABASE_CA: &str = "/etc/rowmq/database";
/// The shutdown delay, the 15 s that a broker gives running requests, and a margin.
const GRACE_SECONDS: u32 = 45;
/// This annotation changes when a Secret is rotated, which starts a rollout.
const FINGERPRINT: &str = "rowmq.io/secrets";

impl ManagedCluster<'_> {
    pub(super) fn pod_template(&self, fingerprint: &str) -> Value {
        let pod = self.spec.pod.clone().unwrap_or_default();
        let (volumes, mounts) = self.volumes();
        let security = json!({
            "runAsNonRoot": true,
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        let identity = json!({
            "runAsUser": NON_ROOT,
            "runAsGroup": NON_ROOT,
            "fsGroup": NON_ROOT,
            "fsGroupChangePolicy": "OnRootMismatch",
        });
        let identity = pod.security_context.map_or(identity, |own| json!(own));
        let spread = ["kubernetes.io/hostname", "topology.kubernetes.io/zone"].map(|key| {
            json!({
                "topologyKey": key,
                "maxSkew": 1,
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": {"matchLabels": self.labels()},
            })
        });
        json!({
            "metadata": {
                "labels": merged(json!(pod.labels), self.labels()),
                "annotations": merged(json!(pod.annotations), json!({FINGERPRINT: fingerprint})),
            },
            "spec": {
                "containers": [self.container(mounts)],
                "volumes": volumes,
                "terminationGracePeriodSeconds": GRACE_SECONDS,
                "securityContext": merged(security, identity),
                "automountServiceAccountToken": false,
                // With service links, a Service called rowmq would add its own ROWMQ_* variables.
                "enableServiceLinks": false,
                "topologySpreadConstraints":
                    pod.topology_spread_constraints.map_or(json!(spread), |own| json!(own)),
                "nodeSelector": pod.node_selector,
                "tolerations": pod.tolerations,
                "affinity": pod.affinity,
                "imagePullSecrets": pod.image_pull_secrets,
                "serviceAccountName": pod.service_account_name,
                "priorityClassName": pod.priority_class_name,
            },
        })
    }

    fn container(&self, mounts: Vec<Value>) -> Value {
        let scheme = self.scheme().to_uppercase();
        let probe = |path: &str, period: u32, failures: u32| {
            json!({
                "httpGet": {"path": path, "port": "http", "scheme": scheme},
                "periodSeconds": period,
                "timeoutSeconds": 5,
                "failureThreshold": failures,
            })
        };
        let resources = self.spec.pod.as_ref().and_then(|pod| pod.resources.as_ref());
        let default_resources = json!({"requests": {"cpu": "100m", "memory": "128Mi"}});
        json!({
            "name": "rowmq",
            "image": self.spec.image.as_deref().unwrap_or(self.default_image),
            "imagePullPolicy": self.spec.image_pull_policy,
            "command": ["rowmq", "serve"],
            "env": self.env(),
            "ports": [{"name": "http", "containerPort": PORT, "protocol": "TCP"}],
            // The limit is long, because a broker listens only after it has migrated the tables.
            "startupProbe": probe("/healthz", 1, 600),
            // Liveness ignores the database, because a restart would not bring the database back.
            "livenessProbe": probe("/healthz", 10, 3),
            "readinessProbe": probe("/readyz", 2, 3),
            "resources": resources.map_or(default_resources, |own| json!(own)),
            "volumeMounts": mounts,
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
        })
    }

    fn env(&self) -> Vec<Value> {
        let plain = |name: &str, value: &str| json!({"name": name, "value": value});
        let secret = |name: &str, secret: &str, key: &str| json!({"name": name, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}});
        let mut env = vec![
            plain("ROWMQ_LISTEN", &format!("0.0.0.0:{PORT}")),
            secret("ROWMQ_ADMIN_TOKEN", &self.admin_secret_name(), TOKEN_KEY),
            plain("ROWMQ_AUTO_CREATE", "false"),
            plain("ROWMQ_LOG_FORMAT", "json"),
            plain("ROWMQ_SHUTDOWN_DELAY", "5s"),
            plain("ROWMQ_MAX_CONNECTION_AGE", "30s"),
        ];
        match self.spec.database_ref() {
            Some(url) => env.push(secret("ROWMQ_DATABASE", &url.name, &url.key)),
            None => env.extend([
                plain("ROWMQ_DATABASE", &format!("sqlite://{DATA}/rowmq.db")),
                // No other directory is writable.
                plain("SQLITE_TMPDIR", DATA),
            ]),
        }
        if self.spec.database_ca_ref().is_some() {
            env.push(plain("ROWMQ_DATABASE_CA", &format!("{DATABASE_CA}/{TLS_AUTHORITY}")));
        }
        let compat = self.spec.compat.iter().flatten().map(ToString::to_string).collect();
        let origins = self.spec.allow_origins.clone().unwrap_or_default();
        let lists: [(_, Vec<_>); 2] = [("ROWMQ_COMPAT", compat), ("ROWMQ_ALLOW_ORIGINS", origins)];
        let lists = lists.iter().filter(|(_, entries)| !entries.is_empty());
        env.extend(lists.map(|(name, entries)| plain(name, &entries.join(","))));
        env.push(
            json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}),
        );
        // No certificate names a pod's IP, so with TLS all clients go through the Service. Only
        // other brokers use the IP then, and they find the certificate in the registry.
        env.extend(match self.spec.tls_secret_name {
            Some(_) => vec![
                plain("ROWMQ_TLS_CERT", &format!("{TLS}/{TLS_CERT}")),
                plain("ROWMQ_TLS_KEY", &format!("{TLS}/{TLS_KEY}")),
                plain("ROWMQ_PEER_URL", &format!("https://$(POD_IP):{PORT}")),
            ],
            None => vec![plain("ROWMQ_ADVERTISE", &format!("http://$(POD_IP):{PORT}"))],
        });
        let Outbound { settings, secrets } = Outbound::of(self.spec);
        env.extend(secrets.iter().map(|(name, from)| secret(name, &from.name, &from.key)));
        env.extend(settings.iter().map(|(name, json)| plain(name, json)));
        // An apply refuses a duplicate name, so a later variable replaces an earlier variable.
        for own in self.spec.pod.iter().flat_map(|pod| pod.env.iter().flatten()) {
            env.retain(|variable| variable["name"] != *own.name);
            env.push(json!(own));
        }
        env
    }

    /// The volumes, and their mounts.
    fn volumes(&self) -> (Vec<Value>, Vec<Value>) {
        let data = self.is_on_sqlite().then(|| {
            let claim = json!({"claimName": self.claim_name()});
            let volume = json!({"name": "data", "persistentVolumeClaim": claim});
            (volume, json!({"name": "data", "mountPath": DATA}))
        });
        let tls = self.spec.tls_secret_name.as_ref().map(|name| {
            let volume = json!({"name": "tls", "secret": {"secretName": name}});
            (volume, json!({"name": "tls", "mountPath": TLS, "readOnly": true}))
        });
        // Mount only this key, because the Secret may also hold the authority's private key.
        let authority = self.spec.database_ca_ref().map(|from| {
            let items = json!([{"key": from.key, "path": TLS_AUTHORITY}]);
            let secret = json!({"secretName": from.name, "items": items});
            let mount = json!({"name": "database-ca", "mountPath": DATABASE_CA, "readOnly": true});
            (json!({"name": "database-ca", "secret": secret}), mount)
        });
        data.into_iter().chain(tls).chain(authority).unzip()
    }
}
