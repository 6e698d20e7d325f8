//! etcd, kube-apiserver and kube-controller-manager on loopback.

use std::{
    fs::{self, File},
    io::Write,
    net::IpAddr,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::json;
use tempfile::TempDir;
use tokio::sync::Mutex;

use super::{
    Kubectl,
    kubelet::{Kubelet, Subnets},
    permissions,
};
use rowmq_tests::{Port, Process, binary, eventually, temp_dir, tool, workspace_root};

const OPERATOR: &str = "rowmq-operator";

/// Only those that RowMQ relies on, as each costs processor time.
const CONTROLLERS: [&str; 11] = [
    "deployment",
    "disruption",
    "garbage-collector",
    "job",
    "namespace",
    "persistentvolumeclaim-protection",
    "replicaset",
    "root-ca-certificate-publisher",
    "serviceaccount",
    "serviceaccount-token",
    "statefulset",
];

/// A running control plane, with one node whose Pods are local processes. It is stopped on drop.
#[derive(Debug)]
pub struct ControlPlane {
    // Fields drop in this order: the servers, then their ports and files.
    kubelet: Kubelet,
    controllers: Option<Process>,
    _servers: [Process; 2],
    admin_config: PathBuf,
    operator_config: PathBuf,
    _ports: [Port; 3],
    folder: TempDir,
}

impl ControlPlane {
    /// Starts an empty one and waits until it is ready.
    pub async fn start() -> Self {
        Self::start_api().await.with_controllers()
    }

    /// Starts one that serves RowMQ's kinds. Its garbage collector knows them from the start,
    /// whereas it takes up to 30 s to notice those that come later.
    pub async fn start_with_crds() -> Self {
        let plane = Self::start_api().await;
        plane.install_crds().await;
        plane.with_controllers()
    }

    fn with_controllers(mut self) -> Self {
        let mut command = controller_manager(self.folder.path(), &self.admin_config);
        self.controllers = Some(Process::spawn("kube-controller-manager", &mut command));
        self
    }

    async fn start_api() -> Self {
        // Starting is what takes the processor, so side by side each start would run out of time.
        static STARTING: Mutex<()> = Mutex::const_new(());
        let _turn = STARTING.lock().await;
        // A Pod that had to wait for cargo would fail its probes.
        let built = tokio::task::spawn_blocking(|| ["rowmq", OPERATOR].map(binary));
        built.await.expect("building the programs");

        let (folder, ports) = (temp_dir(), [(); 3].map(|()| Port::reserve()));
        let [api, etcd_clients, etcd_peers] = &ports;
        let admin_config = add_user(folder.path(), api, "admin", "system:masters");
        let operator_config = add_user(folder.path(), api, OPERATOR, "operators");
        let mut etcd = Process::spawn("etcd", &mut etcd(folder.path(), etcd_clients, etcd_peers));
        let mut api_server =
            Process::spawn("kube-apiserver", &mut api_server(folder.path(), api, etcd_clients));
        let kubectl = Kubectl::new(admin_config.clone(), "default");
        eventually("the API server is ready", async || {
            etcd.assert_running();
            api_server.assert_running();
            kubectl.attempt(&["get", "--raw", "/readyz"]).await.is_ok()
        })
        .await;
        let plane = Self {
            kubelet: Kubelet::start(&admin_config, Subnets::of(api)),
            controllers: None,
            _servers: [api_server, etcd],
            admin_config,
            operator_config,
            _ports: ports,
            folder,
        };
        permissions::grant(&kubectl, OPERATOR).await;
        eventually("the operator has its permissions", async || {
            let question = ["auth", "can-i", "watch", "secrets", "--as", OPERATOR];
            kubectl.attempt(&question).await.is_ok()
        })
        .await;
        plane
    }

    /// The administrator's `kubectl`, set to `namespace`.
    pub fn kubectl(&self, namespace: &str) -> Kubectl {
        Kubectl::new(self.admin_config.clone(), namespace)
    }

    /// Creates a namespace with a name of its own.
    pub async fn new_namespace(&self) -> Kubectl {
        let kubectl = self.kubectl(&format!("test-{:08x}", rand::random::<u32>()));
        kubectl.run(&["create", "namespace", kubectl.namespace()]).await;
        kubectl
    }

    /// All that the namespace's Pods whose names start with `prefix` have written, past ones too.
    pub fn pod_logs(&self, namespace: &str, prefix: &str) -> String {
        self.kubelet.processes().logs(namespace, prefix)
    }

    /// How many of the present Pods have had a connection from `caller` through a Service.
    pub fn pods_reached_from(&self, caller: IpAddr) -> usize {
        self.kubelet.network().pods_reached_from(caller)
    }

    /// Kills the namespace's Pods for good. Their logs are shown if the test is failing.
    pub(super) fn close(&self, namespace: &str) {
        self.kubelet.processes().close(namespace);
    }

    /// Applies `crds/`, on which the API server must have no remark, and waits until it is served.
    pub async fn install_crds(&self) {
        let (kubectl, crds) = (self.kubectl("default"), workspace_root().join("crds"));
        let crds = crds.to_str().expect("a path in UTF-8");
        kubectl.run(&["apply", "--server-side", "--warnings-as-errors", "-f", crds]).await;
        eventually("every kind is served", async || {
            let kinds =
                kubectl.attempt(&["api-resources", "--api-group=rowmq.io", "-o=name"]).await;
            let expected = fs::read_dir(crds).expect("reading crds/").count();
            kinds.is_ok_and(|kinds| kinds.lines().count() == expected)
        })
        .await;
    }

    /// A command that runs the operator against this control plane and no other.
    pub fn operator(&self, drift_interval: &str) -> Command {
        let mut command = Command::new(binary("rowmq-operator"));
        command.env_clear().env("KUBECONFIG", &self.operator_config);
        command.args(["run", "--drift-interval", drift_interval]);
        command
    }
}

/// Adds a user to the API server's token file, and returns the path of a kubeconfig for it.
fn add_user(folder: &Path, api: &Port, user: &str, group: &str) -> PathBuf {
    let token = format!("{:032x}", rand::random::<u128>());
    let tokens = File::options().create(true).append(true).open(folder.join("tokens.csv"));
    let written = tokens.and_then(|mut file| writeln!(file, "{token},{user},{user},{group}"));
    written.expect("writing the token file");
    let authority = folder.join("apiserver.crt");
    let cluster = json!({"server": format!("https://{api}"), "certificate-authority": authority});
    let config = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": user, "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": user}}],
    });
    let path = folder.join(format!("{user}.kubeconfig"));
    fs::write(&path, config.to_string()).expect("writing the kubeconfig");
    path
}

fn etcd(folder: &Path, clients: &Port, peers: &Port) -> Command {
    let mut command = Command::new(tool("etcd"));
    command.env_clear().current_dir(folder).args(["--unsafe-no-fsync", "--log-level=warn"]).args([
        format!("--listen-client-urls=http://{clients}"),
        format!("--advertise-client-urls=http://{clients}"),
        format!("--listen-peer-urls=http://{peers}"),
        format!("--initial-advertise-peer-urls=http://{peers}"),
        format!("--initial-cluster=default=http://{peers}"),
    ]);
    command
}

fn api_server(folder: &Path, port: &Port, etcd: &Port) -> Command {
    let mut command = Command::new(tool("kube-apiserver"));
    command.env_clear().current_dir(folder).args([
        &format!("--etcd-servers=http://{etcd}"),
        &format!("--secure-port={}", port.number()),
        "--bind-address=127.0.0.1",
        "--advertise-address=127.0.0.1",
        "--endpoint-reconciler-type=none",
        &format!("--service-cluster-ip-range={}", Subnets::of(port).service_range()),
        "--cert-dir=.",
        "--token-auth-file=tokens.csv",
        "--authorization-mode=RBAC",
        "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
        "--service-account-issuer=https://127.0.0.1",
        // The server makes this key for its certificate before it reads these two flags.
        "--service-account-key-file=apiserver.key",
        "--service-account-signing-key-file=apiserver.key",
    ]);
    command
}

fn controller_manager(folder: &Path, kubeconfig: &Path) -> Command {
    let mut command = Command::new(tool("kube-controller-manager"));
    let controllers = CONTROLLERS.map(|name| format!("{name}-controller")).join(",");
    command.env_clear().current_dir(folder).arg("--kubeconfig").arg(kubeconfig).args([
        &format!("--controllers={controllers}"),
        "--leader-elect=false",
        "--secure-port=0",
        "--kube-api-qps=200",
        "--kube-api-burst=400",
        "--root-ca-file=apiserver.crt",
        "--service-account-private-key-file=apiserver.key",
    ]);
    command
}
