//! The brokers that a client knows, and whose turn it is.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use rowmq_api::Invalid;
use tokio::time::Instant;
use url::{Host, Url};

use crate::dialing::Dialing;

const FIRST_REST: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(15);

/// Locks state that no panic can leave half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Reads a broker's URL. The errors do not quote it, as a mistaken one may hold a password.
pub(crate) fn parse_url(text: &str) -> Result<Url, Invalid> {
    let refuse = |reason: &str| Invalid::new("url", format!("{reason}; write http://HOST:PORT"));
    if !text.contains("://") {
        return Err(refuse("has no scheme"));
    }
    let url = Url::parse(text).map_err(|error| refuse(&error.to_string()))?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err(refuse("is not an http or https URL"));
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err(refuse("has credentials, where a token is needed"));
    }
    if url.query().is_some() || url.fragment().is_some() {
        return Err(refuse("has a query or a fragment"));
    }
    Ok(url)
}

/// Whether `url` leads to this machine.
pub(crate) fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => {
            name.trim_end_matches('.').rsplit('.').next() == Some("localhost")
        }
        Some(Host::Ipv4(ip)) => ip.is_loopback() || ip.is_unspecified(),
        Some(Host::Ipv6(ip)) => ip.to_canonical().is_loopback() || ip.is_unspecified(),
        None => false,
    }
}

/// One address, with its own connections, which close when it is forgotten.
pub(crate) struct Broker {
    pub address: Url,
    /// The address without a final slash, ready for a path.
    pub url: String,
    pub http: reqwest::Client,
    /// Until when it is passed over after a failure, and how long that rest is.
    rest: Mutex<Option<(Instant, Duration)>>,
}

impl Broker {
    fn new(address: Url, dialing: &Dialing) -> Result<Self, Invalid> {
        let http = dialing.client_for(&address)?;
        let url = address.as_str().trim_end_matches('/').to_owned();
        Ok(Self { address, url, http, rest: Mutex::new(None) })
    }

    pub fn answered(&self) {
        *lock(&self.rest) = None;
    }

    /// Starts a rest, twice as long as the last. Requests that fail together count once.
    pub fn failed(&self, now: Instant) {
        let mut rest = lock(&self.rest);
        let length = match *rest {
            Some((until, _)) if now < until => return,
            Some((_, last)) => (last * 2).min(LONGEST_REST),
            None => FIRST_REST,
        };
        *rest = Some((now + length, length));
    }

    fn rests(&self, now: Instant) -> bool {
        lock(&self.rest).is_some_and(|(until, _)| now < until)
    }
}

/// The innermost reason, such as "Connection refused". The outer ones only repeat the URL.
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

pub(crate) struct Brokers {
    /// Never forgotten: they are the way back in when every other broker has been replaced.
    given: Vec<Arc<Broker>>,
    found: Mutex<Vec<Arc<Broker>>>,
    dialing: Dialing,
}

impl Brokers {
    pub fn new(urls: Vec<Url>, dialing: Dialing) -> Result<Self, Invalid> {
        if urls.is_empty() {
            return Err(Invalid::new("url", "is missing; name at least one broker"));
        }
        let given = urls.into_iter().map(|url| Broker::new(url, &dialing).map(Arc::new));
        Ok(Self { given: given.collect::<Result<_, _>>()?, found: Mutex::default(), dialing })
    }

    pub fn given(&self) -> &[Arc<Broker>] {
        &self.given
    }

    pub fn all(&self) -> Vec<Arc<Broker>> {
        self.given.iter().chain(lock(&self.found).iter()).cloned().collect()
    }

    /// A broker that takes no traffic until it is [added](Self::add).
    pub fn candidate(&self, url: Url) -> Result<Broker, Invalid> {
        Broker::new(url, &self.dialing)
    }

    pub fn add(&self, broker: Broker) {
        lock(&self.found).push(Arc::new(broker));
    }

    /// Forgets the brokers that were found earlier and are not among `advertised`.
    pub fn keep_only(&self, advertised: &[Url]) {
        lock(&self.found).retain(|broker| advertised.contains(&broker.address));
    }

    /// Every broker, in the order in which to try them: at random, and the resting ones last.
    ///
    /// Taking turns instead would tie a loop of two calls to one broker each.
    pub fn in_order(&self, now: Instant) -> Vec<Arc<Broker>> {
        let mut all = self.all();
        all.sort_by_cached_key(|broker| (broker.rests(now), rand::random::<u32>()));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_url_is_refused_without_being_quoted() {
        for url in ["hunter2:7450", "postgres://u:hunter2@db", "http://u:hunter2@mq", "http://"] {
            assert!(!parse_url(url).unwrap_err().to_string().contains("hunter2"), "{url}");
        }
    }

    #[test]
    fn every_spelling_of_this_machine_is_local() {
        for host in ["localhost", "mq.localhost.", "127.1.2.3", "[::1]", "[::ffff:127.0.0.1]"] {
            assert!(is_local(&parse_url(&format!("http://{host}:1")).unwrap()), "{host}");
        }
        for host in ["localhost.example.com", "notlocalhost", "192.0.2.1"] {
            assert!(!is_local(&parse_url(&format!("http://{host}:1")).unwrap()), "{host}");
        }
    }

    #[test]
    fn a_failed_broker_comes_last_for_a_rest_that_doubles() {
        let urls = ["http://localhost:1", "http://localhost:2"].map(|url| parse_url(url).unwrap());
        let brokers = Brokers::new(urls.into(), Dialing::default()).unwrap();
        let (failing, start) = (&brokers.given()[0], Instant::now());
        failing.failed(start);
        failing.failed(start);
        assert!((0..50).all(|_| brokers.in_order(start)[1].url == failing.url));
        assert!(!failing.rests(start + FIRST_REST));
        failing.failed(start + FIRST_REST);
        assert!(failing.rests(start + FIRST_REST * 2) && !failing.rests(start + FIRST_REST * 3));
        failing.answered();
        assert!(!failing.rests(start));
    }
}
