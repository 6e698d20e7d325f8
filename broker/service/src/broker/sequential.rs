//! Serving [sequential](rowmq_engine::Turn) consumers, which have no receipts and extend no lease.
//! Their requests do not come through a route that names the group, so they are authorised here.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Instant,
};

use rowmq_api::{Code, Delivery, MessageId, Name, Outcome, Problem, Registration, Span};
use rowmq_commit::{Failure, Poll, Report, Result, Target, Work, transact};
use rowmq_engine::{Patience, Verdict};
use rowmq_store::{ConsumerRow, Group};

use super::{Broker, Caller, Right};

/// Expiring costs a broadcast's member its backlog, so a short `lease` does not bring that about
/// between two heartbeats.
const MEMBER_TTL: Span = Span::from_secs(40);

/// A sequential consumer, with the topics that one of its requests names.
pub struct SequentialConsumer {
    pub group: Name,
    pub name: Name,
    pub topics: Vec<Name>,
}

/// What became of one message, which is named by its id and not by a receipt.
pub struct Settlement {
    pub id: MessageId,
    pub topic: Option<Name>,
    /// Who says so. Without it, the settlement counts only if one sequential consumer holds the message.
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
            // It only publishes, so it must get no share of the work.
            self.authorize(caller, Right::Connect).await?;
            return Ok(Vec::new());
        }
        let (group, stored) = self.admit(caller, consumer).await?;
        let (topics, strangers) = subscribed(&group, &consumer.topics);
        let registration = registration(&group, topics);
        match stored {
            // Writing only the time cannot undo a retirement that has come in between.
            Some(row) if row.is_retired() || row.registration == registration => {
                transact!(self.storage, |tx| {
                    let row = ConsumerRow { seen_at: tx.moment().await?.now, ..row.clone() };
                    Ok(tx.renew(&[(group.id, row)]).await?)
                })
                .await?
            }
            _ if registration.topics.is_empty() => {}
            _ => {
                self.store_registration(&group.name, &consumer.name, registration, true).await?;
            }
        }
        Ok(strangers)
    }

    /// Leases up to `max` messages of each topic, without waiting.
    pub async fn receive_sequential(
        &self,
        caller: &Caller,
        consumer: &SequentialConsumer,
        max: u32,
    ) -> Result<Vec<Delivery>> {
        let (group, stored) = self.admit(caller, consumer).await?;
        let (topics, _) = subscribed(&group, &consumer.topics);
        if topics.is_empty() {
            let detail =
                format!("group {} subscribes to none of these topics; add them to it", group.name);
            return Err(Problem::new(Code::NotFound, detail).into());
        }
        if stored.as_ref().is_some_and(ConsumerRow::is_retired) {
            return Ok(Vec::new());
        }
        // A pull leaves out the topics that are busy, so it only ever adds to a registration.
        let known = stored.map(|row| row.registration.topics).unwrap_or_default();
        if topics.iter().any(|topic| !known.contains(topic)) {
            let (all, _) = subscribed(&group, &[known.as_slice(), &topics].concat());
            self.store_registration(&group.name, &consumer.name, registration(&group, all), true)
                .await?;
        }
        let poll = Poll {
            consumer: Some(consumer.name.clone()),
            max,
            lease: Some(Patience::new(group.spec.lease).silence()),
            topics: topics.into(),
            acks: Arc::default(),
            until: Instant::now(),
            sequential: true,
        };
        Ok(self.poll(caller, &group.name, poll).await?.messages)
    }

    /// The consumer is stopping. It gets nothing more, however long it goes on asking.
    pub async fn retire_sequential(
        &self,
        caller: &Caller,
        consumer: &SequentialConsumer,
    ) -> Result<()> {
        self.authorize(caller, Right::Connect).await?;
        let (mut session, snapshot) = self.storage.read().await?;
        let Ok(group) = snapshot.group(&consumer.group) else { return Ok(()) };
        let names = std::slice::from_ref(&consumer.name);
        if consumer.topics.is_empty() && session.presence(group.id, names).await?.is_empty() {
            return Ok(());
        }
        drop(session);
        caller.check(&snapshot.catalog, Right::Consume(&group.name))?;
        let retire = Work::Retire(consumer.name.clone());
        self.dispatcher.submit(Target::Group(group.name.clone()), retire).await?;
        Ok(())
    }

    /// Settles the messages that are held by whoever reports them. Repeats change nothing.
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
            self.submit_report(caller, report(consumer, settlements)).await?;
        }
        Ok(())
    }

    /// A report does not name its group, but its consumer is registered there.
    async fn submit_report(&self, caller: &Caller, report: Report) -> Result<()> {
        let (mut session, snapshot) = self.storage.read().await?;
        let is_concerned = |group: &&Arc<Group>| group.feeds.iter().any(|it| report.concerns(it));
        let mut groups: Vec<_> = snapshot.catalog.groups.values().filter(is_concerned).collect();
        let ids = groups.iter().map(|group| group.id).collect();
        let own = session.groups_of_sequential(&report.consumer, ids).await?;
        drop(session);
        groups.retain(|group| own.contains(&group.id));
        let check = |group: &Group| caller.check(&snapshot.catalog, Right::Consume(&group.name));
        let (allowed, barred): (Vec<_>, Vec<_>) =
            groups.into_iter().partition(|it| check(it).is_ok());
        if let ([], Some(group)) = (allowed.as_slice(), barred.first()) {
            check(group)?;
        }
        let work = Work::Report(Arc::new(report));
        for group in allowed {
            self.dispatcher.submit(Target::Group(group.name.clone()), work.clone()).await?;
        }
        Ok(())
    }

    /// The sequential consumer that holds a message, if the caller's groups have exactly one.
    async fn sole_holder(&self, caller: &Caller, id: MessageId) -> Result<Option<Name>> {
        let attempts = match self.message(&Caller::Broker, id).await {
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
                holders.extend(session.sequential_consumers(group.id, name).await?);
            }
        }
        Ok(holders.pop().filter(|_| holders.is_empty()).map(|row| row.name))
    }

    /// Authorises a consumer, and subscribes its group to its topics where that is allowed.
    /// Returns the group, and the consumer's registration if it has one.
    async fn admit(
        &self,
        caller: &Caller,
        consumer: &SequentialConsumer,
    ) -> Result<(Arc<Group>, Option<ConsumerRow>)> {
        let SequentialConsumer { group, name, topics } = consumer;
        let (mut session, mut snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        let is_lacking = |group: &Arc<Group>| {
            group.manager.is_none() && topics.iter().any(|it| group.spec.subscription(it).is_none())
        };
        if self.may_create_group(caller, topics)
            && snapshot.group(group).ok().is_none_or(is_lacking)
        {
            drop(session);
            // A group that cannot take a new topic still serves its old ones.
            let subscribed = self.subscribe(group, topics).await;
            (session, snapshot) = self.storage.read().await?;
            if snapshot.group(group).is_err() {
                subscribed?;
            }
        }
        let group = snapshot.group(group)?.clone();
        let stored =
            session.sequential_consumers(group.id, std::slice::from_ref(name)).await?.pop();
        Ok((group, stored))
    }
}

/// Those of `topics` that `group` subscribes to, and the others. Both are sorted.
fn subscribed(group: &Group, topics: &[Name]) -> (Vec<Name>, Vec<Name>) {
    let topics = BTreeSet::from_iter(topics).into_iter().cloned();
    topics.partition(|topic| group.spec.subscription(topic).is_some())
}

fn registration(group: &Group, topics: Vec<Name>) -> Registration {
    let mut registration = Registration::default();
    registration.ttl = Patience::new(group.spec.lease).silence();
    if group.broadcasts_any(|topic| topics.contains(topic)) {
        registration.ttl = registration.ttl.max(MEMBER_TTL);
    }
    registration.topics = topics;
    registration
}

fn report(consumer: Name, settlements: Vec<Settlement>) -> Report {
    let topics: Option<BTreeSet<_>> = settlements.iter().map(|it| it.topic.clone()).collect();
    // Last first, so that the first word on a message stands.
    let verdicts = settlements.into_iter().rev().map(|it| (it.id, it.verdict)).collect();
    Report { consumer, topics: topics.into_iter().flatten().collect(), verdicts, sequential: true }
}
