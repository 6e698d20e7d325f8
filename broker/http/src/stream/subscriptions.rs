//! A stream's subscriptions, by group.

use std::{collections::HashMap, sync::Arc};

use futures::future::join_all;
use rowmq_api::{
    Code, Invalid, Name, Problem,
    stream::{Event, SUBSCRIPTIONS, Subscribe},
};
use rowmq_net::socket::DisconnectSignal;
use rowmq_service::{EndReason, FlowControl, Handle, Right, Subscriber};
use tokio_util::task::AbortOnDropHandle;

use super::SharedWriter;

pub(super) struct Subscriptions {
    writer: SharedWriter,
    disconnect_signal: DisconnectSignal,
    by_group: HashMap<Name, Subscription>,
}

struct Subscription {
    subscriber: Arc<Subscriber>,
    /// `None` until the reply to the subscribe has been sent, so that no message arrives before
    /// that reply.
    push_task: Option<AbortOnDropHandle<()>>,
}

impl Subscriptions {
    pub fn new(writer: SharedWriter, disconnect_signal: DisconnectSignal) -> Self {
        Self { writer, disconnect_signal, by_group: HashMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.by_group.is_empty()
    }

    pub fn get(&self, group: &Name) -> Result<&Subscriber, Problem> {
        let subscriber = self.by_group.get(group).map(|it| &*it.subscriber);
        subscriber.filter(|it| !it.has_ended()).ok_or_else(|| not_subscribed(group))
    }

    pub async fn add(
        &mut self,
        handle: &Handle,
        group: Name,
        request: Subscribe,
    ) -> Result<(), Problem> {
        handle.authorize(Right::Consume(&group)).await?;
        self.by_group.retain(|_, it| !it.subscriber.has_ended());
        if self.by_group.contains_key(&group) {
            let fault = Invalid::new("group", "is subscribed to already; unsubscribe first");
            return Err(Problem::of_field(Code::Conflict, fault));
        }
        if self.by_group.len() >= SUBSCRIPTIONS {
            let detail = format!("the connection has {SUBSCRIPTIONS} subscriptions; open another");
            return Err(Problem::new(Code::Conflict, detail));
        }
        let subscriber = handle.subscribe(group.clone(), request, FlowControl::Credit)?;
        subscriber.announce().await?;
        self.by_group
            .insert(group, Subscription { subscriber: subscriber.into(), push_task: None });
        Ok(())
    }

    pub fn start_pushing(&mut self) {
        for (group, Subscription { subscriber, push_task }) in &mut self.by_group {
            push_task.get_or_insert_with(|| {
                let writer = self.writer.clone();
                let disconnect_signal = self.disconnect_signal.clone();
                let push = push(group.clone(), subscriber.clone(), writer, disconnect_signal);
                AbortOnDropHandle::new(tokio::spawn(push))
            });
        }
    }

    pub async fn remove(&mut self, group: &Name) -> Result<(), Problem> {
        self.by_group
            .remove(group)
            .ok_or_else(|| not_subscribed(group))?
            .end(EndReason::ConsumerLeft)
            .await
    }

    /// Ends every subscription. A message that cannot be released now is delivered again when its
    /// lease expires.
    pub async fn end_all(&mut self, reason: EndReason) {
        join_all(self.by_group.drain().map(|(_, subscription)| subscription.end(reason))).await;
    }
}

impl Subscription {
    async fn end(self, reason: EndReason) -> Result<(), Problem> {
        if let Some(push_task) = self.push_task {
            push_task.abort();
            let _ = push_task.await;
        }
        self.subscriber.end(reason).await
    }
}

async fn push(
    group: Name,
    subscriber: Arc<Subscriber>,
    writer: SharedWriter,
    disconnect_signal: DisconnectSignal,
) {
    let problem = loop {
        let (messages, lease) = match disconnect_signal.while_connected(subscriber.next()).await {
            Ok(received) => (received.messages, received.lease),
            Err(problem) => break problem,
        };
        writer.send(&[Event::Messages { group: group.clone(), messages, lease }]).await;
    };
    let _ = subscriber.end(EndReason::BrokerClosed).await;
    writer.send(&[Event::Ended { group, problem }]).await;
}

fn not_subscribed(group: &Name) -> Problem {
    Problem::new(
        Code::NotFound,
        format!("the connection has no subscription to {group}; subscribe"),
    )
}
