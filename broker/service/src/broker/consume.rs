//! Receiving and settling.

use std::time::Instant;

use rowmq_api::{
    Ack, Code, Delivery, Extend, Nack, Name, Origin, Receipt, Receive, Received, Registration,
    Settled, Span,
};
use rowmq_commit::{
    Idempotency, JobResult, LeasedMessage, Publication, PublishKind, ReceiveRequest, Result,
    Target, Work,
};
use rowmq_engine::{Verdict, timestamp};
use rowmq_store::StoredMessage;

use super::{
    Broker, Caller, Right,
    publish::{PublicationBuilder, digest},
    receipt,
};

impl Broker {
    pub async fn receive(
        &self,
        caller: &Caller,
        group: &Name,
        request: Receive,
    ) -> Result<Received> {
        let request = ReceiveRequest {
            acks: receipt::decode_all("ack", &request.ack)?.into(),
            consumer: request.consumer,
            max: request.max,
            lease: request.lease,
            topics: request.topics.into(),
            wait_until: Instant::now() + request.wait.duration(),
            sequential: false,
            token: caller.token(),
        };
        self.run_receive(caller, group, request).await
    }

    /// Runs a receive. If need be, it creates the group, or makes the consumer a member of a
    /// broadcast, and then tries again.
    pub(super) async fn run_receive(
        &self,
        caller: &Caller,
        group: &Name,
        request: ReceiveRequest,
    ) -> Result<Received> {
        let submit =
            || self.forwarder.submit(Target::Group(group.clone()), Work::Receive(request.clone()));
        let mut result = match submit().await {
            Err(problem)
                if problem.code == Code::NotFound
                    && self.may_create_group(caller, &request.topics) =>
            {
                Box::pin(self.create_group(group, &request.topics)).await?;
                submit().await?
            }
            result => result?,
        };
        if let Some(name) = request.consumer.as_ref().filter(|_| result.must_join) {
            Box::pin(self.join_broadcast(group, name, &Registration::default())).await?;
            // The first try has applied the acks, so only its list of stale receipts is right.
            let stale = result.stale;
            result = JobResult { stale, ..submit().await? };
        }
        // A batch checks only tokens, and a wait can end without a batch. So look for a right that
        // was lost meanwhile.
        let allowed = match caller.check(&self.storage.cached_catalog(), Right::Consume(group)) {
            Ok(()) => Ok(()),
            Err(_) => self.authorize(caller, Right::Consume(group)).await,
        };
        let bytes = result.messages.iter().map(|it| it.message.record.bytes().len()).sum();
        if let Err(failure) = allowed.and_then(|()| Ok((self.response_limit)(bytes)?)) {
            // The caller will not get these messages, so release them at no cost in attempts.
            let receipts = result.messages.into_iter().map(|leased| leased.receipt()).collect();
            let release = Work::Settle { receipts, verdict: Verdict::Release, token: None };
            self.forwarder.submit(Target::Group(group.clone()), release).await?;
            return Err(failure);
        }
        let mut received = Received::default();
        received.messages.reserve_exact(result.messages.len());
        for leased in result.messages {
            received.messages.push(delivery(leased)?);
        }
        received.stale = receipt::encode_all(result.stale);
        received.lease = result.lease;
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
            return self
                .settle(caller, group, &ack.receipts, Verdict::Ack { note: ack.note })
                .await;
        }
        let publication = self.build_ack_publication(caller, group, ack, origin).await?;
        let mut settled = Settled::default();
        settled.ids = self.submit_publication(Target::Group(group.clone()), publication).await?;
        Ok(settled)
    }

    /// Builds the publication of an ack that also publishes.
    pub(super) async fn build_ack_publication(
        &self,
        caller: &Caller,
        group: &Name,
        ack: Ack,
        origin: &Origin,
    ) -> Result<Publication> {
        let verdict = Verdict::Ack { note: ack.note };
        self.authorize_messages(caller, "publish", &ack.publish).await?;
        let mut receipts = receipt::decode_all("receipts", &ack.receipts)?;
        receipts.sort_unstable_by_key(|it| (it.cursor, it.delivery_id));
        receipts.dedup();
        // A delivery can be acked only once, so the sorted receipts serve as the idempotency key.
        let key: String = receipts.iter().map(|it| receipt::encode(*it).0).collect();
        let builder = PublicationBuilder::addressed(self, origin, "publish", &ack.publish)?;
        let digest = digest(&[b"ack", group.as_bytes(), key.as_bytes()]);
        let idempotency = Idempotency { digest, content_hash: builder.fingerprint(&[]) };
        Ok(builder.finish(
            PublishKind::Ack { receipts, verdict },
            Some(idempotency),
            caller.token(),
        ))
    }

    pub async fn nack(&self, caller: &Caller, group: &Name, nack: Nack) -> Result<Settled> {
        let Nack { receipts, reason, delay, dead, .. } = nack;
        self.settle(caller, group, &receipts, Verdict::Nack { reason, delay, dead }).await
    }

    pub async fn extend(&self, caller: &Caller, group: &Name, extend: Extend) -> Result<Settled> {
        let verdict = self.extend_verdict(caller, group, extend.lease).await?;
        self.settle(caller, group, &extend.receipts, verdict).await
    }

    /// The verdict that extends a lease by `lease`, or by the group's lease time if that is `None`.
    pub(super) async fn extend_verdict(
        &self,
        caller: &Caller,
        group: &Name,
        lease: Option<Span>,
    ) -> Result<Verdict> {
        if let Some(lease) = lease {
            return Ok(Verdict::Extend { lease });
        }
        let snapshot = Box::pin(self.snapshot()).await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        Ok(Verdict::Extend { lease: snapshot.group(group)?.spec.lease })
    }

    pub async fn settle(
        &self,
        caller: &Caller,
        group: &Name,
        receipts: &[Receipt],
        verdict: Verdict,
    ) -> Result<Settled> {
        let receipts = receipt::decode_all("receipts", receipts)?.into();
        let result = self
            .forwarder
            .submit(
                Target::Group(group.clone()),
                Work::Settle { receipts, verdict, token: caller.token() },
            )
            .await?;
        Ok(Settled::new(receipt::encode_all(result.stale)))
    }

    /// Whether a missing group is created for this caller. Only an admin qualifies: a token that
    /// could create its group could read any topic through that group.
    pub(super) fn may_create_group(&self, caller: &Caller, topics: &[Name]) -> bool {
        let is_admin = || caller.check(&self.storage.cached_catalog(), Right::Administer).is_ok();
        self.auto_create && !topics.is_empty() && is_admin()
    }
}

fn delivery(leased: LeasedMessage) -> Result<Delivery> {
    let receipt = receipt::encode(leased.receipt());
    let LeasedMessage {
        topic,
        cursor,
        granted,
        message: StoredMessage { id, published_at, record },
    } = leased;
    let mut delivery = Delivery::new(id, topic, record.decode()?, timestamp(published_at), receipt);
    delivery.attempt = granted.message.failures.saturating_add(1);
    // Equal keys in different topics are ordered independently, so mix in the cursor.
    delivery.order_key = granted.key.map(|key| format!("{:x}", key.get() ^ cursor.0));
    delivery.timeout = granted.timeout;
    Ok(delivery)
}
