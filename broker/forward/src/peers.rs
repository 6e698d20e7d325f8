//! Follows the registry, and keeps a link open to each peer in it.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_api::Span;
use rowmq_store::Announcement;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{dial::dial, local::Local, outbound, wire::VERSION};

/// How often the registry is read. A new peer need not wait for this, because it connects first.
const READ_EVERY: Duration = Duration::from_secs(5);
/// The same while receives wait, which depend on polling if a broker without a link has started.
const READ_EVERY_WHILE_WAITING: Duration = Duration::from_secs(1);
/// The shortest time between two reads.
const READ_PAUSE: Duration = Duration::from_millis(50);
/// A group stays watched for between one and two of these after its last receive has waited.
const UNWATCH_EVERY: Duration = Duration::from_secs(5);
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// The most links that a broker opens.
pub(crate) const MAX_PEERS: usize = 128;

/// Which of the other brokers this broker opens links to.
pub(crate) struct PeerFilter {
    pub own_url: Option<String>,
    pub has_tls: bool,
}

impl PeerFilter {
    /// A broker that serves TLS sends nothing in clear text. Another broker with this broker's own
    /// address has crashed, or cannot be reached there.
    fn allows(&self, peer: &Announcement) -> bool {
        peer.version == VERSION
            && peer.certificate.is_some() == self.has_tls
            && self.own_url.as_ref() != Some(&peer.url)
    }
}

pub(crate) struct Peers {
    local: Arc<Local>,
    /// `None` if this broker opens no links.
    filter: Option<PeerFilter>,
    state: Mutex<State>,
    pub stop: CancellationToken,
}

#[derive(Default)]
struct State {
    /// The other live brokers, each with its announcement if it is a peer.
    others: BTreeMap<String, Option<Announcement>>,
    /// The brokers for which `keep_linked` runs.
    dialled: HashSet<String>,
}

impl Peers {
    pub fn new(local: Arc<Local>, filter: Option<PeerFilter>) -> Arc<Self> {
        Arc::new(Self { local, filter, state: Mutex::default(), stop: CancellationToken::new() })
    }

    /// How many other live brokers have no link, and so report none of their commits.
    pub fn count_unlinked(&self) -> usize {
        let (state, links) = (self.state.lock(), self.local.links.read());
        state.others.keys().filter(|id| links.iter().all(|link| link.peer_id != **id)).count()
    }

    /// Reads the registry again and again. A broker is live for `ttl` after its last heartbeat.
    pub async fn follow(self: Arc<Self>, own_id: String, ttl: Span) {
        let mut unwatched_at = Instant::now();
        loop {
            // Other background jobs report an outage, and meanwhile the last reading holds.
            if let Ok(mut session) = self.local.storage.store.read().await
                && let Ok(mut live) = session.list_announcements(ttl).await
            {
                live.retain(|(id, _)| *id != own_id);
                self.apply(live);
            }
            if unwatched_at.elapsed() >= UNWATCH_EVERY {
                self.local.links.read().iter().for_each(|link| link.unwatch_unused());
                unwatched_at = Instant::now();
            }
            self.wait_for_next_read().await;
        }
    }

    async fn wait_for_next_read(&self) {
        let read_at = Instant::now();
        sleep(READ_PAUSE).await;
        while timeout(READ_EVERY_WHILE_WAITING, self.local.must_read_registry.notified())
            .await
            .is_err()
            && read_at.elapsed() < READ_EVERY
            && !self.local.dispatcher.has_waiting_receives()
        {}
    }

    fn apply(self: &Arc<Self>, live: Vec<(String, Option<Announcement>)>) {
        let State { others, dialled } = &mut *self.state.lock();
        let allows = |peer: &Announcement| self.filter.as_ref().is_some_and(|it| it.allows(peer));
        *others = live.into_iter().map(|(id, announced)| (id, announced.filter(allows))).collect();
        for link in self.local.links.read().iter() {
            link.set_listed(others.contains_key(&link.peer_id));
        }
        for (id, _) in others.iter().filter(|(_, announced)| announced.is_some()) {
            if dialled.len() < MAX_PEERS && dialled.insert(id.clone()) {
                self.local.tasks.spawn(self.clone().keep_linked(id.clone()));
            }
        }
    }

    /// Runs until the peer has left the registry and its link has ended, or this broker stops.
    async fn keep_linked(self: Arc<Self>, id: String) {
        let (mut backoff, mut is_reported) = (FIRST_BACKOFF, false);
        while let Some(peer) = self.announcement_or_forget(&id)
            && let Some(dialled) = self.stop.run_until_cancelled(dial(&peer)).await
        {
            let result = match dialled {
                Ok(connection) => {
                    tracing::info!(broker = id, url = peer.url, "linked to another broker");
                    (backoff, is_reported) = (FIRST_BACKOFF, false);
                    outbound::serve(&self.local, &id, connection).await
                }
                Err(error) => Err(error),
            };
            match result {
                Ok(()) => {
                    (backoff, is_reported) = (MAX_BACKOFF, true);
                    self.local.must_read_registry.notify_one();
                }
                Err(error) if !std::mem::replace(&mut is_reported, true) => tracing::warn!(
                    broker = id,
                    url = peer.url,
                    error = error.to_string(),
                    "there is no link to another broker, so nothing is forwarded to it"
                ),
                Err(_) => {}
            }
            self.stop.run_until_cancelled(sleep(backoff)).await;
            backoff = (backoff * 2).min(MAX_BACKOFF);
        }
    }

    fn announcement_or_forget(&self, id: &str) -> Option<Announcement> {
        let mut state = self.state.lock();
        let announcement = state.others.get(id).cloned().flatten();
        if announcement.is_none() {
            state.dialled.remove(id);
        }
        announcement
    }
}
