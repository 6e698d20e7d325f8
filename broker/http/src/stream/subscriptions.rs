//! A stream's subscriptions, by group.

use std::{collections::HashMap, sync::Arc};

use futures::future::join_all;
use rowmq_api::{
    Code, Invalid, Name, Problem,
    stream::{Event, SUBSCRIPTIONS, Subscribe},
};
use rowmq_net::socket::Presence;
use rowmq_service::{EndReason, FlowControl, Handle, Right, Subscriber};
use tokio_util::task::AbortOnDropHandle;

use super::Outlet;

pub(super) struct Subscriptions {
    outlet: Outlet,
    presence: Presence,
    all: HashMap<Name, Subscription>,
}

struct Subscription {
    subscriber: Arc<Subscriber>,
    /// Absent until the subscribe has been answered, so that no message comes before the answer.
    pushing: Option<AbortOnDropHandle<()>>,
}

impl Subscriptions {
    pub fn new(outlet: Outlet, presence: Presence) -> Self {
        Self { outlet, presence, all: HashMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn get(&self, group: &Name) -> Result<&Subscriber, Problem> {
        let subscriber = self.all.get(group).map(|it| &*it.subscriber);
        subscriber.filter(|it| !it.has_ended()).ok_or_else(|| not_subscribed(group))
    }

    pub async fn add(
        &mut self,
        handle: &Handle,
        group: Name,
        terms: Subscribe,
    ) -> Result<(), Problem> {
        handle.authorize(Right::Consume(&group)).await?;
        self.all.retain(|_, it| !it.subscriber.has_ended());
        if self.all.contains_key(&group) {
            let fault = Invalid::new("group", "is subscribed to already; unsubscribe first");
            return Err(Problem::of_field(Code::Conflict, fault));
        }
        if self.all.len() >= SUBSCRIPTIONS {
            let detail = format!("the connection has {SUBSCRIPTIONS} subscriptions; open another");
            return Err(Problem::new(Code::Conflict, detail));
        }
        let subscriber = handle.subscribe(group.clone(), terms, FlowControl::Credit)?;
        subscriber.announce().await?;
        self.all.insert(group, Subscription { subscriber: subscriber.into(), pushing: None });
        Ok(())
    }

    pub fn start_pushing(&mut self) {
        for (group, Subscription { subscriber, pushing }) in &mut self.all {
            pushing.get_or_insert_with(|| {
                let (outlet, presence) = (self.outlet.clone(), self.presence.clone());
                let push = push(group.clone(), subscriber.clone(), outlet, presence);
                AbortOnDropHandle::new(tokio::spawn(push))
            });
        }
    }

    pub async fn remove(&mut self, group: &Name) -> Result<(), Problem> {
        self.all
            .remove(group)
            .ok_or_else(|| not_subscribed(group))?
            .end(EndReason::ConsumerLeft)
            .await
    }

    /// What cannot be given back now comes back when its lease lapses.
    pub async fn end_all(&mut self, reason: EndReason) {
        join_all(self.all.drain().map(|(_, subscription)| subscription.end(reason))).await;
    }
}

impl Subscription {
    async fn end(self, reason: EndReason) -> Result<(), Problem> {
        if let Some(pushing) = self.pushing {
            pushing.abort();
            let _ = pushing.await;
        }
        self.subscriber.end(reason).await
    }
}

async fn push(group: Name, subscriber: Arc<Subscriber>, outlet: Outlet, presence: Presence) {
    let problem = loop {
        let (messages, lease) = match presence.only_while_present(subscriber.next()).await {
            Ok(received) => (received.messages, received.lease),
            Err(problem) => break problem,
        };
        outlet.send(&[Event::Messages { group: group.clone(), messages, lease }]).await;
    };
    let _ = subscriber.end(EndReason::BrokerClosed).await;
    outlet.send(&[Event::Ended { group, problem }]).await;
}

fn not_subscribed(group: &Name) -> Problem {
    Problem::new(
        Code::NotFound,
        format!("the connection has no subscription to {group}; subscribe"),
    )
}
