//! Follows the registry, so that added brokers take traffic and removed ones are forgotten.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use rowmq_api::{BrokerInfo, Brokers};
use tokio::{sync::Mutex, time::Instant};
use url::Url;

use crate::{
    Client,
    brokers::{is_local, parse_url},
    transport::{Request, Transport},
};

pub(crate) const REGISTRY: &str = "/v1/registry/brokers";
const MOST_BROKERS: usize = 256;

pub(crate) struct Discovery {
    interval: Option<Duration>,
    /// When the last refresh ended. Locked while one runs.
    refreshed: Arc<Mutex<Option<Instant>>>,
}

impl Discovery {
    pub fn new(interval: Option<Duration>) -> Self {
        Self { interval, refreshed: Arc::default() }
    }
}

impl Client {
    /// Starts a refresh in the background if one is due. Traffic drives this, so an idle client
    /// sends nothing and leaves no task behind.
    pub(crate) fn discover(&self) {
        let Some(interval) = self.discovery.interval else { return };
        let Ok(mut refreshed) = self.discovery.refreshed.clone().try_lock_owned() else { return };
        if refreshed.is_some_and(|last| last.elapsed() < interval) {
            return;
        }
        let transport = self.transport.clone();
        tokio::spawn(async move {
            refresh(&transport).await;
            *refreshed = Some(Instant::now());
        });
    }
}

async fn refresh(transport: &Transport) {
    let live = match transport.call::<Brokers>(Request::get(REGISTRY)).await {
        Ok(registry) => registry.brokers,
        Err(failed) => return tracing::debug!(error = %failed.error, "cannot read the registry"),
    };
    let given: Vec<_> = transport.brokers.given().iter().map(|b| b.address.clone()).collect();
    let advertised = live.iter().filter_map(|broker| broker.url.as_deref());
    let mut advertised = usable(advertised, &given);
    transport.brokers.keep_only(&advertised);
    let known = transport.brokers.all();
    advertised.retain(|url| known.iter().all(|broker| broker.address != *url));
    join_all(advertised.into_iter().map(|url| admit(transport, url, &live))).await;
}

/// Adds a broker once it has answered with the same registry. From outside its network, an
/// advertised address may lead nowhere, or to a broker of another database.
async fn admit(transport: &Transport, url: Url, live: &[BrokerInfo]) {
    let Ok(broker) = transport.brokers.candidate(url) else { return };
    match transport.attempt::<Brokers>(&broker, &Request::get(REGISTRY)).await {
        Ok(seen) if seen.brokers.iter().any(|one| live.iter().any(|it| it.id == one.id)) => {
            tracing::debug!(broker = broker.url, "found a broker");
            transport.brokers.add(broker);
        }
        Ok(_) => tracing::warn!(broker = broker.url, "skipping a broker of another database"),
        Err(miss) => tracing::debug!(error = %miss.error, "skipping an advertised broker"),
    }
}

/// The addresses that may see the token: none without TLS if every given one has it, and none on
/// this machine unless a given one is.
fn usable<'a>(advertised: impl Iterator<Item = &'a str>, given: &[Url]) -> Vec<Url> {
    let allow_plain = given.iter().any(|url| url.scheme() == "http");
    let allow_local = given.iter().any(is_local);
    let mut urls: Vec<_> = advertised
        .filter_map(|url| parse_url(url).ok())
        .filter(|url| (allow_plain || url.scheme() == "https") && (allow_local || !is_local(url)))
        .collect();
    urls.sort();
    urls.dedup();
    urls.truncate(MOST_BROKERS);
    urls
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_advertised_address_is_no_weaker_than_the_given_ones() {
        let advertised = ["http://a", "https://b", "https://b/", "http://127.0.0.1:1", "nonsense"];
        let kept = |given: &str| -> Vec<String> {
            let urls = usable(advertised.into_iter(), &[parse_url(given).unwrap()]);
            urls.into_iter().map(String::from).collect()
        };
        assert_eq!(kept("https://mq"), ["https://b/"]);
        assert_eq!(kept("http://mq"), ["http://a/", "https://b/"]);
        assert_eq!(kept("http://localhost"), ["http://127.0.0.1:1/", "http://a/", "https://b/"]);
    }
}
