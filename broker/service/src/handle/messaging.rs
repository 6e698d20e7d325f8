//! Publishing, receiving and settling.

use rowmq_api::{
    Ack, Extend, Invalid, Nack, Name, Publish, Published, Receipts, Receive, Received, Settled,
    Validate, limits,
    stream::{Done, Settle, Subscribe},
};
use rowmq_engine::Verdict;

use super::Handle;
use crate::{
    Result,
    broker::{Command, CommandSender, FlowControl, RequestId, Right, Subscriber},
};

impl Handle {
    /// Publishes all the messages or none. A repeat with the same `idempotency_key` stores nothing,
    /// and gets the first result.
    pub async fn publish(
        &self,
        topic: &Name,
        mut publish: Publish,
        idempotency_key: Option<&[u8]>,
    ) -> Result<Published> {
        let broker = self.accept_job(Right::Publish(topic), &publish).await?;
        publish.messages.iter_mut().for_each(|message| self.propagate_trace(message));
        let request_id = self.request_id(idempotency_key)?;
        Ok(broker.publish(&self.caller, topic, publish, &self.origin(), request_id).await?)
    }

    /// Leases messages, and waits for them if the request says so. It is safe to cancel.
    pub async fn receive(&self, group: &Name, request: Receive) -> Result<Received> {
        let broker = self.accept_job(Right::Consume(group), &request).await?;
        Ok(broker.receive(&self.caller, group, request).await?)
    }

    /// An ack that also publishes needs the right to each of those topics.
    pub async fn ack(&self, group: &Name, mut ack: Ack) -> Result<Settled> {
        let broker = self.accept_job(Right::Consume(group), &ack).await?;
        ack.publish.iter_mut().for_each(|it| self.propagate_trace(&mut it.message));
        Ok(broker.ack(&self.caller, group, ack, &self.origin()).await?)
    }

    pub async fn nack(&self, group: &Name, nack: Nack) -> Result<Settled> {
        let broker = self.accept_job(Right::Consume(group), &nack).await?;
        Ok(broker.nack(&self.caller, group, nack).await?)
    }

    /// Gives messages back at no cost in attempts.
    pub async fn release(&self, group: &Name, release: Receipts) -> Result<Settled> {
        let broker = self.accept_job(Right::Consume(group), &release).await?;
        Ok(broker.settle(&self.caller, group, &release.receipts, Verdict::Release).await?)
    }

    pub async fn extend(&self, group: &Name, extend: Extend) -> Result<Settled> {
        let broker = self.accept_job(Right::Consume(group), &extend).await?;
        Ok(broker.extend(&self.caller, group, extend).await?)
    }

    /// Creates a subscriber, which is sent messages as they arrive. This call does not read the
    /// database. The subscriber checks the caller's right before each receive and each ack.
    pub fn subscribe(
        &self,
        group: Name,
        request: Subscribe,
        flow: FlowControl,
    ) -> Result<Subscriber> {
        request.validate()?;
        Ok(Subscriber::new(
            self.service.broker().clone(),
            self.caller.clone(),
            group,
            request,
            flow,
        ))
    }

    /// Runs commands so that those for the same topic or group take effect in the given order, and
    /// returns a result for each. A refused command does not stop the later commands.
    pub async fn run_in_order(&self, commands: Vec<Command>) -> Vec<Result<Done>> {
        let is_presumed = |command| {
            self.broker().presumes(&self.caller, right_for(command)) && validate(command).is_ok()
        };
        let commands = if commands.iter().all(is_presumed) {
            commands.into_iter().map(Ok).collect()
        } else {
            let catalog = self.catalog().await;
            let accept = |command: Command| {
                self.caller.check(catalog.as_ref().map_err(Clone::clone)?, right_for(&command))?;
                validate(&command)?;
                Ok(command)
            };
            commands.into_iter().map(accept).collect()
        };
        let sender =
            CommandSender { caller: &self.caller, token: &self.token, origin: &self.origin() };
        self.broker().run_in_order(&sender, commands).await
    }

    pub(super) fn request_id<'a>(
        &'a self,
        key: Option<&'a [u8]>,
    ) -> Result<Option<RequestId<'a>>, Invalid> {
        key.map(|key| check_idempotency_key(key).map(|()| RequestId { caller: &self.token, key }))
            .transpose()
    }
}

fn right_for(command: &Command) -> Right<'_> {
    match command {
        Command::Publish { topic, .. } => Right::Publish(topic),
        Command::Settle { group, .. } => Right::Consume(group),
    }
}

fn validate(command: &Command) -> Result<(), Invalid> {
    match command {
        Command::Publish { publish, idempotency_key, .. } => {
            publish.validate()?;
            idempotency_key.iter().try_for_each(|key| check_idempotency_key(key.as_bytes()))
        }
        Command::Settle { settle: Settle::Ack(ack), .. } => ack.validate(),
        Command::Settle { settle: Settle::Nack(nack), .. } => nack.validate(),
        Command::Settle { settle: Settle::Release(release), .. } => release.validate(),
        Command::Settle { settle: Settle::Extend(extend), .. } => extend.validate(),
    }
}

fn check_idempotency_key(key: &[u8]) -> Result<(), Invalid> {
    if (1..=limits::KEY_BYTES).contains(&key.len()) {
        return Ok(());
    }
    Err(Invalid::new("Idempotency-Key", format!("must have from 1 to {} bytes", limits::KEY_BYTES)))
}
