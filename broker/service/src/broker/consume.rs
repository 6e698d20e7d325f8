//! Receiving and settling.

use std::time::Instant;

use rowmq_api::{
    Ack, Code, Delivery, Extend, Nack, Name, Origin, Receipt, Receive, Received, Registration,
    Settled, Span,
};
use rowmq_commit::{
    Answer, Idempotency, Leased, Occasion, Poll, Publication, Result, Target, Work,
};
use rowmq_engine::Verdict;
use rowmq_store::Stored;

use super::{
    Broker, Caller, Right,
    publish::{Draft, digest},
    receipt,
};
use crate::time::timestamp;

impl Broker {
    pub async fn receive(
        &self,
        caller: &Caller,
        group: &Name,
        request: Receive,
    ) -> Result<Received> {
        let poll = Poll {
            acks: receipt::decode_all("ack", &request.ack)?.into(),
            consumer: request.consumer,
            max: request.max,
            lease: request.lease,
            topics: request.topics.into(),
            until: Instant::now() + request.wait.duration(),
            sequential: false,
        };
        self.poll(caller, group, poll).await
    }

    pub(super) async fn poll(&self, caller: &Caller, group: &Name, poll: Poll) -> Result<Received> {
        let submit =
            || self.dispatcher.submit(Target::Group(group.clone()), Work::Receive(poll.clone()));
        let mut answer = match submit().await {
            Err(problem)
                if problem.code == Code::NotFound
                    && self.may_create_group(caller, &poll.topics) =>
            {
                self.create_group(group, &poll.topics).await?;
                submit().await?
            }
            answer => answer?,
        };
        if let Some(name) = poll.consumer.as_ref().filter(|_| answer.must_join) {
            self.join(group, name, &Registration::default()).await?;
            let stale = answer.stale;
            answer = Answer { stale, ..submit().await? };
        }
        // The token may have been revoked during the wait, and the round has just read the catalog.
        let allowed = caller.check(&self.storage.cached_catalog(), Right::Consume(group));
        let bytes = answer.messages.iter().map(|it| it.message.record.bytes().len()).sum();
        if let Err(problem) = allowed.and_then(|()| (self.response_limit)(bytes)) {
            let claims = answer.messages.into_iter().map(|leased| leased.claim()).collect();
            let release = Work::Settle { claims, verdict: Verdict::Release };
            self.dispatcher.submit(Target::Group(group.clone()), release).await?;
            return Err(problem.into());
        }
        let mut received = Received::default();
        received.messages.reserve_exact(answer.messages.len());
        for leased in answer.messages {
            received.messages.push(delivery(leased)?);
        }
        received.stale = receipt::encode_all(answer.stale);
        received.lease = answer.lease;
        Ok(received)
    }

    pub async fn ack(
        &self,
        caller: &Caller,
        group: &Name,
        ack: Ack,
        origin: &Origin,
    ) -> Result<Settled> {
        if ack.publish.is_empty() {
            return self.settle(group, &ack.receipts, Verdict::Ack { note: ack.note }).await;
        }
        let publication = self.draft_ack(caller, group, ack, origin).await?;
        let mut settled = Settled::default();
        settled.ids = self.submit(Target::Group(group.clone()), publication).await?;
        Ok(settled)
    }

    /// For an ack that publishes.
    pub(super) async fn draft_ack(
        &self,
        caller: &Caller,
        group: &Name,
        ack: Ack,
        origin: &Origin,
    ) -> Result<Publication> {
        let verdict = Verdict::Ack { note: ack.note };
        self.authorize_messages(caller, "publish", &ack.publish).await?;
        let mut claims = receipt::decode_all("receipts", &ack.receipts)?;
        claims.sort_unstable_by_key(|claim| (claim.cursor, claim.handle));
        claims.dedup();
        // A delivery is acked once, so the receipts are the request's own idempotency key.
        let key: String = claims.iter().map(|claim| receipt::encode(*claim).0).collect();
        let draft = Draft::addressed(self, origin, "publish", &ack.publish)?;
        let digest = digest(&[b"ack", group.as_bytes(), key.as_bytes()]);
        let idempotency = Idempotency { digest, content: draft.fingerprint(&[]) };
        Ok(draft.finish(Occasion::Ack { claims, verdict }, Some(idempotency)))
    }

    pub async fn nack(&self, group: &Name, nack: Nack) -> Result<Settled> {
        let Nack { receipts, reason, delay, dead, .. } = nack;
        self.settle(group, &receipts, Verdict::Nack { reason, delay, dead }).await
    }

    pub async fn extend(&self, group: &Name, extend: Extend) -> Result<Settled> {
        self.settle(group, &extend.receipts, self.extension(group, extend.lease).await?).await
    }

    /// The verdict that extends by `lease`, or else by the group's.
    pub(super) async fn extension(&self, group: &Name, lease: Option<Span>) -> Result<Verdict> {
        let lease = match lease {
            Some(lease) => lease,
            None => self.snapshot().await?.group(group)?.spec.lease,
        };
        Ok(Verdict::Extend { lease })
    }

    pub async fn settle(
        &self,
        group: &Name,
        receipts: &[Receipt],
        verdict: Verdict,
    ) -> Result<Settled> {
        let claims = receipt::decode_all("receipts", receipts)?.into();
        let answer = self
            .dispatcher
            .submit(Target::Group(group.clone()), Work::Settle { claims, verdict })
            .await?;
        Ok(Settled::new(receipt::encode_all(answer.stale)))
    }

    /// A token that could create its group could read any topic through it.
    pub(super) fn may_create_group(&self, caller: &Caller, topics: &[Name]) -> bool {
        let is_admin = || caller.check(&self.storage.cached_catalog(), Right::Administer).is_ok();
        self.auto_create && !topics.is_empty() && is_admin()
    }
}

fn delivery(leased: Leased) -> Result<Delivery> {
    let receipt = receipt::encode(leased.claim());
    let Leased { topic, cursor, granted, message: Stored { id, published_at, record } } = leased;
    let mut delivery = Delivery::new(id, topic, record.decode()?, timestamp(published_at), receipt);
    delivery.attempt = granted.ticket.failures.saturating_add(1);
    // The same key in two topics is two orders.
    delivery.order_key = granted.key.map(|key| format!("{:x}", key.get() ^ cursor));
    delivery.timeout = granted.timeout;
    Ok(delivery)
}
