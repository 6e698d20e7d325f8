//! HTTP, HTTPS and TCP probes. A container that has none is taken to pass.

use std::{future::pending, net::Ipv4Addr, time::Duration};

use k8s_openapi::api::core::v1::{Pod, Probe};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};

use super::network::port_of;

/// Replaces the period while a probe has yet to pass, so that tests need not sit it out.
const EAGER_PERIOD: Duration = Duration::from_millis(250);
/// Replaces `timeoutSeconds`, which a busy machine misses through no fault of the Pod.
const ANSWER_TIME: Duration = Duration::from_secs(15);

pub struct Prober<'a> {
    pod: &'a Pod,
    address: Ipv4Addr,
    http: reqwest::Client,
}

impl<'a> Prober<'a> {
    pub fn new(pod: &'a Pod, address: Ipv4Addr) -> Self {
        // A real kubelet checks no certificate either, and connects anew each time.
        let http = reqwest::Client::builder().tls_danger_accept_invalid_certs(true);
        let http = http.no_proxy().pool_max_idle_per_host(0).timeout(ANSWER_TIME);
        let http = http.redirect(reqwest::redirect::Policy::none());
        Self { pod, address, http: http.build().expect("a client") }
    }

    pub async fn until_it_passes(&self, probe: Option<&Probe>) {
        let Some(probe) = probe else { return };
        while self.passes(probe).await != Some(true) {
            sleep(EAGER_PERIOD).await;
        }
    }

    /// Whether a startup probe passes before it has used up its failures.
    pub async fn passes_in_time(&self, probe: Option<&Probe>) -> bool {
        let Some(probe) = probe else { return true };
        let allowed = seconds(probe.period_seconds) * threshold(probe);
        let allowed = seconds(probe.initial_delay_seconds) + allowed;
        timeout(allowed, self.until_it_passes(Some(probe))).await.is_ok()
    }

    pub async fn until_it_fails(&self, probe: Option<&Probe>) {
        let Some(probe) = probe else { return pending().await };
        sleep(seconds(probe.initial_delay_seconds)).await;
        let mut failures = 0;
        while failures < threshold(probe) {
            sleep(seconds(probe.period_seconds)).await;
            failures = if self.passes(probe).await == Some(true) { 0 } else { failures + 1 };
        }
    }

    /// `None` if the probe cannot be made, or gets no answer.
    async fn passes(&self, probe: &Probe) -> Option<bool> {
        if let Some(tcp) = &probe.tcp_socket {
            let port = port_of(self.pod, &tcp.port)?;
            return Some(TcpStream::connect((self.address, port)).await.is_ok());
        }
        let get = probe.http_get.as_ref()?;
        let (scheme, port) = (get.scheme.as_ref()?, port_of(self.pod, &get.port)?);
        let path = get.path.as_ref()?.trim_start_matches('/');
        let mut request = self.http.get(format!("{scheme}://{}:{port}/{path}", self.address));
        for header in get.http_headers.iter().flatten() {
            request = request.header(&header.name, &header.value);
        }
        Some((200..400).contains(&request.send().await.ok()?.status().as_u16()))
    }
}

fn seconds(count: Option<i32>) -> Duration {
    Duration::from_secs(count.unwrap_or_default().unsigned_abs().into())
}

fn threshold(probe: &Probe) -> u32 {
    probe.failure_threshold.unwrap_or(3).unsigned_abs()
}
