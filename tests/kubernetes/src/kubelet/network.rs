//! The addresses of Pods, and a proxy on each Service's cluster IP.

use std::{
    collections::{BTreeMap, BTreeSet},
    future::pending,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use k8s_openapi::{
    api::core::v1::{Pod, Service, ServicePort},
    apimachinery::pkg::util::intstr::IntOrString,
};
use kube::ResourceExt;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};

use super::node::Updates;
use rowmq_tests::Port;

/// Two blocks of loopback addresses that belong to one control plane.
#[derive(Clone, Copy, Debug)]
pub struct Subnets([u8; 2]);

impl Subnets {
    /// They are spelt by the port's number, so no other test has them while it is reserved.
    pub fn of(port: &Port) -> Self {
        Self(port.number().to_be_bytes())
    }

    pub fn service_range(self) -> String {
        format!("127.{}.{}.0/24", self.0[0], self.0[1])
    }

    /// Reserved ports are below 32,768, which leaves the upper half of loopback to Pods.
    fn pod(self, host: u8) -> Ipv4Addr {
        Ipv4Addr::new(127, self.0[0] | 0x80, self.0[1], host)
    }
}

#[derive(Debug)]
pub struct Network {
    subnets: Subnets,
    table: Mutex<Table>,
}

#[derive(Debug, Default)]
struct Table {
    hosts: BTreeMap<Ipv4Addr, Host>,
    latest_host: u8,
    connections: usize,
}

#[derive(Debug)]
struct Host {
    pod: Arc<Pod>,
    ready: bool,
    /// The addresses whose connections a Service has sent here.
    callers: BTreeSet<IpAddr>,
}

impl Network {
    pub fn new(subnets: Subnets) -> Self {
        Self { subnets, table: Mutex::default() }
    }

    /// Gives the Pod an address. They are taken in turn, so that none is soon used again.
    pub fn attach(&self, pod: Arc<Pod>) -> Ipv4Addr {
        let mut table = self.table.lock();
        let mut hosts = (table.latest_host + 1..u8::MAX).chain(1..=table.latest_host);
        let free = hosts.find(|&host| !table.hosts.contains_key(&self.subnets.pod(host)));
        table.latest_host = free.expect("at most 254 Pods");
        let address = self.subnets.pod(table.latest_host);
        table.hosts.insert(address, Host { pod, ready: false, callers: BTreeSet::new() });
        address
    }

    pub fn detach(&self, address: Ipv4Addr) {
        self.table.lock().hosts.remove(&address);
    }

    /// Decides whether the Pod gets new connections. Those that are open stay so.
    pub fn set_ready(&self, address: Ipv4Addr, ready: bool) {
        self.table.lock().hosts.entry(address).and_modify(|host| host.ready = ready);
    }

    pub fn pods_reached_from(&self, caller: IpAddr) -> usize {
        self.table.lock().hosts.values().filter(|host| host.callers.contains(&caller)).count()
    }

    /// Listens on the Service's ports for as long as it exists.
    pub async fn serve(&self, mut updates: Updates<Service>) {
        loop {
            let service = updates.borrow_and_update().clone();
            let ports = service.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
            let listen = async {
                join_all(ports.map(|port| self.listen(&service, port))).await;
                pending().await
            };
            tokio::select! {
                () = listen => {}
                change = updates.wait_for(|latest| latest.spec != service.spec) => {
                    if change.is_err() {
                        return;
                    }
                }
            }
        }
    }

    async fn listen(&self, service: &Service, port: &ServicePort) {
        let Some(address) = front(service, port) else { return };
        let listener = loop {
            match TcpListener::bind(address).await {
                Ok(listener) => break listener,
                Err(error) => eprintln!("Service {} on {address}: {error}", service.name_any()),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        loop {
            if let Ok((client, from)) = listener.accept().await
                && let Some(target) = self.pick(service, port, from.ip())
            {
                tokio::spawn(relay(client, target));
            }
        }
    }

    /// The next of the Service's ready Pods, in turn.
    fn pick(&self, service: &Service, port: &ServicePort, from: IpAddr) -> Option<SocketAddr> {
        let (selector, target) = (service.spec.as_ref()?.selector.as_ref()?, &port.target_port);
        let mut table = self.table.lock();
        let targets: Vec<_> = (table.hosts.iter())
            .filter(|(_, host)| host.ready && host.pod.namespace() == service.namespace())
            .filter(|(_, host)| selector.iter().all(|(k, v)| host.pod.labels().get(k) == Some(v)))
            .filter_map(|(&ip, host)| Some((ip, port_of(&host.pod, target.as_ref()?)?)))
            .collect();
        table.connections += 1;
        let (ip, number) = targets[table.connections.checked_rem(targets.len())?];
        table.hosts.get_mut(&ip)?.callers.insert(from);
        Some((ip, number).into())
    }
}

/// Where clients connect. There is no such place for a headless Service, or one with no selector.
fn front(service: &Service, port: &ServicePort) -> Option<SocketAddr> {
    let spec = service.spec.as_ref().filter(|spec| spec.selector.is_some())?;
    Some(SocketAddr::new(spec.cluster_ip.as_ref()?.parse().ok()?, port.port.try_into().ok()?))
}

/// The number of a port that a probe or a Service may give by name.
pub fn port_of(pod: &Pod, port: &IntOrString) -> Option<u16> {
    let number = match port {
        IntOrString::Int(number) => *number,
        IntOrString::String(name) => {
            let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
            let mut ports = containers.flat_map(|container| container.ports.iter().flatten());
            ports.find(|port| port.name.as_ref() == Some(name))?.container_port
        }
    };
    number.try_into().ok()
}

/// Tries no second Pod, so the client sees it if this one has stopped listening.
async fn relay(mut client: TcpStream, target: SocketAddr) -> std::io::Result<()> {
    let mut pod = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    pod.set_nodelay(true)?;
    tokio::io::copy_bidirectional(&mut client, &mut pod).await.map(drop)
}
