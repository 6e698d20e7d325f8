//! Gives back the messages of a receive that is dropped between its commit and its answer.

use std::pin::Pin;

use futures::{FutureExt, future::Fuse};
use rowmq_api::{Name, Problem};
use rowmq_engine::Verdict;
use tokio::{runtime::Handle, task::unconstrained};

use super::Broker;
use crate::commit::{Answer, Leased, Poll, Target, Work};

impl Broker {
    /// Queues a receive and waits for its answer. It is safe to cancel.
    pub(super) async fn submit_receive(&self, group: &Name, poll: Poll) -> Result<Answer, Problem> {
        let answer = self.dispatcher.submit(Target::Group(group.clone()), Work::Receive(poll));
        let mut waiting = Waiting { broker: self, group, answer: Box::pin(answer.fuse()) };
        waiting.answer.as_mut().await
    }
}

struct Waiting<'a, F: Future<Output = Result<Answer, Problem>>> {
    broker: &'a Broker,
    group: &'a Name,
    answer: Pin<Box<Fuse<F>>>,
}

impl<F: Future<Output = Result<Answer, Problem>>> Drop for Waiting<'_, F> {
    /// The dispatcher releases what it cannot hand over. This covers an answer that it has handed
    /// over, and that nobody has read.
    fn drop(&mut self) {
        let Some(Ok(answer)) = unconstrained(self.answer.as_mut()).now_or_never() else { return };
        let Ok(runtime) = Handle::try_current() else { return };
        if !answer.messages.is_empty() {
            let claims = answer.messages.iter().map(Leased::claim).collect();
            let release = Work::Settle { claims, verdict: Verdict::Release };
            let (dispatcher, group) = (self.broker.dispatcher.clone(), self.group.clone());
            // If this fails, the leases lapse.
            runtime
                .spawn(async move { drop(dispatcher.submit(Target::Group(group), release).await) });
        }
    }
}
