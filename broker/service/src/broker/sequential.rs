//! Operations for sequential consumers.
//!
//! A [sequential consumer](rowmq_engine::SequentialDelivery) takes a list of messages, works
//! through it in order, and settles by message id. It has no receipts, and keeps its leases by
//! renewing its registration.
//!
//! These operations check the caller's right themselves. They read the catalog anyway, and a
//! settlement does not name its group.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Instant,
};

use rowmq_api::{Code, Delivery, MessageId, Name, Outcome, Problem, Registration, Span};
use rowmq_commit::{Failure, ReceiveRequest, Result, SettleById, Target, Work, transact};
use rowmq_engine::{SequentialTimeouts, Verdict};
use rowmq_store::{ConsumerRow, Group};

use super::{Broker, Caller, Right};

/// The shortest `ttl` of a registration that receives a broadcast. A member that expires loses its
/// backlog, so a short `lease` must not make it expire between two heartbeats.
const MIN_MEMBER_TTL: Span = Span::from_secs(40);

/// A sequential consumer, with the topics that one of its requests names.
pub struct SequentialConsumer {
    pub group: Name,
    pub name: Name,
    pub topics: Vec<Name>,
}

/// The verdict on one message, which is named by its id and not by a receipt.
pub struct Settlement {
    pub id: MessageId,
    /// The message's topic, if the consumer knows it.
    pub topic: Option<Name>,
    /// The consumer that settles the message. If this is `None`, the settlement applies only if
    /// exactly one sequential consumer holds the message.
    pub consumer: Option<Name>,
    pub verdict: Verdict,
}

impl Broker {
    /// Registers or renews a consumer. Returns the topics that its group does not subscribe to.
    pub async fn renew_sequential(
        &self,
        caller: &Caller,
        consumer: &SequentialConsumer,
    ) -> Result<Vec<Name>> {
        if consumer.topics.is_empty() {
            // A consumer without topics is not registered, so that no partition is assigned to it.
            self.authorize(caller, Right::Connect).await?;
            return Ok(Vec::new());
        }
        let (group, stored) = self.authorize_and_subscribe(caller, consumer).await?;
        let (topics, unsubscribed) = split_by_subscription(&group, &consumer.topics);
        let registration = registration(&group, topics);
        match stored {
            // Write only the heartbeat. Writing the registration too could undo a retirement that
            // has committed since the read.
            Some(row) if row.is_retired() || row.registration == registration => {
                transact!(self.storage, |tx| {
                    let row = ConsumerRow { seen_at: tx.read_clock().await?.now, ..row.clone() };
                    Ok(tx.renew_consumers(&[(group.id, row)]).await?)
                })
                .await?
            }
            _ if registration.topics.is_empty() => {}
            _ => {
                self.store_registration(&group.name, &consumer.name, registration, true).await?;
            }
        }
        Ok(unsubscribed)
    }

    /// Leases up to `max` messages of each topic, without waiting.
    pub async fn receive_sequential(
        &self,
        caller: &Caller,
        consumer: &SequentialConsumer,
        max: u32,
    ) -> Result<Vec<Delivery>> {
        let (group, stored) = self.authorize_and_subscribe(caller, consumer).await?;
        let (topics, _) = split_by_subscription(&group, &consumer.topics);
        if topics.is_empty() {
            let detail =
                format!("group {} subscribes to none of these topics; add them to it", group.name);
            return Err(Problem::new(Code::NotFound, detail).into());
        }
        if stored.as_ref().is_some_and(ConsumerRow::is_retired) {
            return Ok(Vec::new());
        }
        // A receive may name only some of the consumer's topics, such as those for which it has no
        // work left. So a receive adds topics to the registration, and never removes any.
        let known = stored.map(|row| row.registration.topics).unwrap_or_default();
        if topics.iter().any(|topic| !known.contains(topic)) {
            let (all, _) = split_by_subscription(&group, &[known.as_slice(), &topics].concat());
            self.store_registration(&group.name, &consumer.name, registration(&group, all), true)
                .await?;
        }
        let request = ReceiveRequest {
            consumer: Some(consumer.name.clone()),
            max,
            lease: Some(SequentialTimeouts::new(group.spec.lease).heartbeat()),
            topics: topics.into(),
            acks: Arc::default(),
            wait_until: Instant::now(),
            sequential: true,
            token: caller.token(),
        };
        Ok(self.run_receive(caller, &group.name, request).await?.messages)
    }

    /// Marks the consumer as stopping. It gets no more messages, even if it continues to receive.
    pub async fn retire_sequential(
        &self,
        caller: &Caller,
        consumer: &SequentialConsumer,
    ) -> Result<()> {
        self.authorize(caller, Right::Connect).await?;
        let (mut session, snapshot) = self.storage.read().await?;
        let Ok(group) = snapshot.group(&consumer.group) else { return Ok(()) };
        let names = std::slice::from_ref(&consumer.name);
        if consumer.topics.is_empty()
            && session.list_consumer_liveness(group.id, names).await?.is_empty()
        {
            return Ok(());
        }
        drop(session);
        caller.check(&snapshot.catalog, Right::Consume(&group.name))?;
        let retire = Work::Retire(consumer.name.clone());
        self.forwarder.submit(Target::Group(group.name.clone()), retire).await?;
        Ok(())
    }

    /// Applies each settlement whose consumer still holds the message. A repeat changes nothing.
    pub async fn settle_by_id(&self, caller: &Caller, settlements: Vec<Settlement>) -> Result<()> {
        self.authorize(caller, Right::Connect).await?;
        let mut by_consumer = BTreeMap::<Name, Vec<Settlement>>::new();
        for settlement in settlements {
            let consumer = match &settlement.consumer {
                Some(name) => Some(name.clone()),
                None => self.sole_holder(caller, settlement.id).await?,
            };
            if let Some(consumer) = consumer {
                by_consumer.entry(consumer).or_default().push(settlement);
            }
        }
        for (consumer, settlements) in by_consumer {
            self.submit_to_groups(caller, settle_request(consumer, settlements)).await?;
        }
        Ok(())
    }

    /// Submits the request to each group in which its consumer is registered, because the request
    /// names no group. Groups that the caller may not consume as are skipped. If that leaves no
    /// group, the caller is refused.
    async fn submit_to_groups(&self, caller: &Caller, request: SettleById) -> Result<()> {
        let (mut session, snapshot) = self.storage.read().await?;
        let is_covered = |group: &&Arc<Group>| group.feeds.iter().any(|it| request.covers(it));
        let mut groups: Vec<_> = snapshot.catalog.groups.values().filter(is_covered).collect();
        let ids = groups.iter().map(|group| group.id).collect();
        let registered_in =
            session.list_groups_of_sequential_consumer(&request.consumer, ids).await?;
        drop(session);
        groups.retain(|group| registered_in.contains(&group.id));
        let check = |group: &Group| caller.check(&snapshot.catalog, Right::Consume(&group.name));
        let (allowed, forbidden): (Vec<_>, Vec<_>) =
            groups.into_iter().partition(|it| check(it).is_ok());
        if let ([], Some(group)) = (allowed.as_slice(), forbidden.first()) {
            check(group)?;
        }
        let work = Work::SettleById(Arc::new(request));
        for group in allowed {
            self.forwarder.submit(Target::Group(group.name.clone()), work.clone()).await?;
        }
        Ok(())
    }

    /// The sequential consumer that holds the message, if there is exactly one such consumer in the
    /// caller's groups.
    async fn sole_holder(&self, caller: &Caller, id: MessageId) -> Result<Option<Name>> {
        let attempts = match self.get_message(&Caller::Broker, id, None).await {
            Err(Failure::Refused(Problem { code: Code::NotFound, .. })) => return Ok(None),
            message => message?.trace.map(|trace| trace.attempts).unwrap_or_default(),
        };
        let (mut session, snapshot) = self.storage.read().await?;
        let mut holders = Vec::new();
        for attempt in attempts.into_iter().filter(|it| it.outcome == Outcome::InFlight) {
            if let Ok(group) = snapshot.group(&attempt.group)
                && caller.check(&snapshot.catalog, Right::Consume(&group.name)).is_ok()
            {
                let name = attempt.consumer.as_slice();
                holders.extend(session.list_sequential_consumers(group.id, name).await?);
            }
        }
        Ok(holders.pop().filter(|_| holders.is_empty()).map(|row| row.name))
    }

    /// Authorises a consumer, and subscribes its group to its topics where that is allowed.
    /// Returns the group, and the consumer's registration if it has one.
    async fn authorize_and_subscribe(
        &self,
        caller: &Caller,
        consumer: &SequentialConsumer,
    ) -> Result<(Arc<Group>, Option<ConsumerRow>)> {
        let SequentialConsumer { group, name, topics } = consumer;
        let (mut session, mut snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        let needs_subscription = |group: &Arc<Group>| {
            group.manager.is_none() && topics.iter().any(|it| group.spec.subscription(it).is_none())
        };
        if self.may_create_group(caller, topics)
            && snapshot.group(group).ok().is_none_or(needs_subscription)
        {
            // Free the connection first, because subscribing needs connections of its own.
            drop(session);
            // Ignore an error if the group exists, so that it still serves the topics that it has.
            let subscribed = self.subscribe(group, topics).await;
            (session, snapshot) = self.storage.read().await?;
            if snapshot.group(group).is_err() {
                subscribed?;
            }
        }
        let group = snapshot.group(group)?.clone();
        let stored =
            session.list_sequential_consumers(group.id, std::slice::from_ref(name)).await?.pop();
        Ok((group, stored))
    }
}

/// Splits `topics` into those that `group` subscribes to and the others. Both lists are sorted.
fn split_by_subscription(group: &Group, topics: &[Name]) -> (Vec<Name>, Vec<Name>) {
    let topics = BTreeSet::from_iter(topics).into_iter().cloned();
    topics.partition(|topic| group.spec.subscription(topic).is_some())
}

fn registration(group: &Group, topics: Vec<Name>) -> Registration {
    let mut registration = Registration::default();
    registration.ttl = SequentialTimeouts::new(group.spec.lease).heartbeat();
    if group.broadcasts_any(|topic| topics.contains(topic)) {
        registration.ttl = registration.ttl.max(MIN_MEMBER_TTL);
    }
    registration.topics = topics;
    registration
}

fn settle_request(consumer: Name, settlements: Vec<Settlement>) -> SettleById {
    let topics: Option<BTreeSet<_>> = settlements.iter().map(|it| it.topic.clone()).collect();
    // The map keeps the last verdict for an id. Reverse, so that the consumer's first verdict wins.
    let verdicts = settlements.into_iter().rev().map(|it| (it.id, it.verdict)).collect();
    SettleById {
        consumer,
        topics: topics.into_iter().flatten().collect(),
        verdicts,
        sequential: true,
    }
}
