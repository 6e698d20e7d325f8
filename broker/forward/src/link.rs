//! The opening side of a link: the jobs that wait for their results, and the watched groups.

use std::{collections::HashMap, time::Instant};

use parking_lot::Mutex;
use rowmq_api::{Name, affinity::BrokerHash};
use rowmq_commit::{DecodedReceipt, Target, Work};
use rowmq_store::Group;
use tokio::sync::oneshot;

use crate::{
    stream::Outgoing,
    wire::{Reply, Request, Status, WireTarget, WireWork},
};

/// While this much waits for a peer's results, further jobs run on this broker.
const MAX_PENDING_BYTES: usize = 64 << 20;
/// About the memory that a request takes beside its frame.
const REQUEST_BYTES: usize = 1024;
/// The receives of further groups are woken only by the slow poll.
pub(crate) const MAX_WATCHED_GROUPS: usize = 100_000;

/// What has become of the jobs of one request.
pub(crate) enum Answer {
    Ran(Results),
    NotStarted,
    /// The jobs may have run, or may still run.
    Unknown,
}

type Release = Box<dyn FnOnce(Vec<DecodedReceipt>) + Send + Sync>;

/// A peer's results. If they are dropped before they are taken, their messages are released.
pub(crate) struct Results {
    pub catalog_revision: i64,
    pub replies: Vec<Reply>,
    pub release: Option<Release>,
}

impl Results {
    pub fn take(mut self) -> Vec<Reply> {
        self.release = None;
        std::mem::take(&mut self.replies)
    }
}

impl Drop for Results {
    fn drop(&mut self) {
        if let Some(release) = self.release.take() {
            release(leased_receipts(&self.replies).collect());
        }
    }
}

pub(crate) fn leased_receipts(replies: &[Reply]) -> impl Iterator<Item = DecodedReceipt> {
    replies.iter().flatten().flat_map(|result| &result.messages).map(|leased| leased.receipt())
}

pub(crate) struct Link {
    pub peer_id: String,
    pub peer_hash: BrokerHash,
    pub outgoing: Outgoing,
    state: Mutex<State>,
}

struct State {
    peer_status: Status,
    /// The peer is in the registry.
    is_listed: bool,
    /// No job will be sent any more.
    is_shut: bool,
    last_id: u64,
    pending: HashMap<u64, Pending>,
    pending_bytes: usize,
    watched: HashMap<Name, Watched>,
}

impl State {
    fn takes_jobs(&self) -> bool {
        self.peer_status == Status::Accepting && self.is_listed && !self.is_shut
    }
}

/// A request that has no response yet.
pub(crate) struct Pending {
    pub target: Target,
    pub jobs: usize,
    is_receive: bool,
    position: u64,
    bytes: usize,
    /// `None` once the receive has been cancelled.
    caller: Option<oneshot::Sender<Answer>>,
}

impl Pending {
    pub fn answer(self, answer: Answer) {
        if let Some(caller) = self.caller {
            let _ = caller.send(answer);
        }
    }
}

struct Watched {
    revision: i64,
    /// A receive has waited since the last call of [`Link::unwatch_unused`].
    is_used: bool,
}

impl Link {
    pub fn new(peer_id: String) -> Self {
        let state = State {
            peer_status: Status::Unready,
            is_listed: true,
            is_shut: false,
            last_id: 0,
            pending: HashMap::new(),
            pending_bytes: 0,
            watched: HashMap::new(),
        };
        let peer_hash = BrokerHash::of(&peer_id);
        Self { peer_id, peer_hash, outgoing: Outgoing::default(), state: Mutex::new(state) }
    }

    pub fn takes_jobs(&self) -> bool {
        self.state.lock().takes_jobs()
    }

    /// Sends the jobs, and waits for their results. Dropping the future cancels a receive.
    pub async fn run(&self, target: &Target, works: &[Work]) -> Answer {
        let is_receive = matches!(works, [Work::Receive(_)]);
        let Some((id, answer)) = self.send(target, works, is_receive) else {
            return Answer::NotStarted;
        };
        let _cancel = is_receive.then(|| CancelOnDrop { link: self, id });
        answer.await.unwrap_or(Answer::Unknown)
    }

    fn send(
        &self,
        target: &Target,
        works: &[Work],
        is_receive: bool,
    ) -> Option<(u64, oneshot::Receiver<Answer>)> {
        let (now, jobs) = (Instant::now(), works.len());
        let works = works.iter().map(|work| WireWork::new(work, now)).collect::<Option<_>>()?;
        // The frame is queued under the lock, so that its cancellation cannot overtake it.
        let mut state = self.state.lock();
        if !state.takes_jobs() || state.pending_bytes >= MAX_PENDING_BYTES {
            return None;
        }
        state.last_id += 1;
        let id = state.last_id;
        let frame =
            self.outgoing.push(&Request::Run { id, target: WireTarget::new(target)?, works })?;
        let (position, bytes) = (frame.start, (frame.end - frame.start) as usize + REQUEST_BYTES);
        let (caller, answer) = oneshot::channel();
        let (target, caller) = (target.clone(), Some(caller));
        state.pending.insert(id, Pending { target, jobs, is_receive, position, bytes, caller });
        state.pending_bytes += bytes;
        Some((id, answer))
    }

    /// Removes the request that a response is for.
    pub fn take_pending(&self, id: u64) -> Option<Pending> {
        let mut state = self.state.lock();
        let pending = state.pending.remove(&id)?;
        state.pending_bytes -= pending.bytes;
        Some(pending)
    }

    pub fn peer_status(&self) -> Status {
        self.state.lock().peer_status
    }

    pub fn set_peer_status(&self, status: Status) {
        self.update(|state| state.peer_status = status);
    }

    pub fn set_listed(&self, is_listed: bool) {
        self.update(|state| state.is_listed = is_listed);
    }

    /// Sends no more jobs.
    pub fn shut(&self) {
        self.update(|state| state.is_shut = true);
    }

    /// When a link stops taking jobs, its receives are taken back, because they could wait for
    /// minutes on a broker that will not serve them.
    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        let took_jobs = state.takes_jobs();
        change(&mut state);
        if took_jobs && !state.takes_jobs() {
            let receives = state.pending.iter_mut().filter(|(_, pending)| pending.is_receive);
            receives.for_each(|(id, pending)| self.cancel(*id, pending));
        }
    }

    /// The request stays pending, because its response may still bring messages to release.
    fn cancel(&self, id: u64, pending: &mut Pending) {
        if pending.caller.take().is_some() {
            self.outgoing.push(&Request::Cancel { id });
        }
    }

    pub fn is_idle(&self) -> bool {
        self.state.lock().pending.is_empty()
    }

    /// Answers all pending requests. Call this after the connection has been dropped.
    pub fn end(&self) {
        let mut state = self.state.lock();
        state.is_shut = true;
        for (_, pending) in state.pending.drain() {
            let may_have_started = self.outgoing.may_have_sent(pending.position);
            pending.answer(if may_have_started { Answer::Unknown } else { Answer::NotStarted });
        }
    }

    /// Asks the peer to report its commits for `group`, unless it does so already.
    pub fn watch(&self, group: &Group) {
        let watched = &mut self.state.lock().watched;
        let is_full = watched.len() >= MAX_WATCHED_GROUPS;
        match watched.get_mut(&group.name) {
            Some(known) if known.revision == group.revision => known.is_used = true,
            None if is_full => {}
            _ => {
                let topics = group.spec.subscriptions.iter().map(|it| it.topic.clone()).collect();
                self.outgoing.push(&Request::Watch { group: group.name.clone(), topics });
                watched.insert(
                    group.name.clone(),
                    Watched { revision: group.revision, is_used: true },
                );
            }
        }
    }

    /// Stops watching the groups that have not been watched again since the last call.
    pub fn unwatch_unused(&self) {
        self.state.lock().watched.retain(|group, watched| {
            if !watched.is_used {
                self.outgoing.push(&Request::Unwatch { group: group.clone() });
            }
            std::mem::take(&mut watched.is_used)
        });
    }
}

struct CancelOnDrop<'a> {
    link: &'a Link,
    id: u64,
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(pending) = self.link.state.lock().pending.get_mut(&self.id) {
            self.link.cancel(self.id, pending);
        }
    }
}
