//! Carrying out the frames of one wave.

use bytes::Bytes;
use rowmq_api::{
    Name, Problem, Receipt, Span,
    stream::{Done, Event, Frame, Request, Settle},
};

use super::Subscriptions;
use crate::{
    http::socket::End,
    service::{Broker, Client, Command, Right, Rights},
};

type Answer = (Option<u64>, Result<Done, Problem>);

pub(super) struct Conversation<'a> {
    pub broker: &'a Broker,
    pub client: Client<'a>,
    pub subscriptions: Subscriptions,
}

/// The frames since the last one that subscribed or unsubscribed.
#[derive(Default)]
struct Pending {
    commands: Vec<Command>,
    frames: Vec<(Option<u64>, Conclusion)>,
}

/// What is left to do for a frame once the commands have run.
enum Conclusion {
    Refuse(Problem),
    Credit { group: Name, credit: u32 },
    Published,
    Ended { group: Name, receipts: Vec<Receipt> },
    Extended { group: Name, receipts: Vec<Receipt>, lease: Option<Span> },
}

impl Conclusion {
    fn of_settle(group: Name, settle: &Settle) -> Self {
        match settle {
            Settle::Ack(it) => Self::Ended { group, receipts: it.receipts.clone() },
            Settle::Nack(it) => Self::Ended { group, receipts: it.receipts.clone() },
            Settle::Release(it) => Self::Ended { group, receipts: it.receipts.clone() },
            Settle::Extend(it) => {
                Self::Extended { group, receipts: it.receipts.clone(), lease: it.lease }
            }
        }
    }
}

impl Conversation<'_> {
    /// The answers, in the order of the frames.
    pub async fn answer(&mut self, wave: Vec<Bytes>) -> Result<Vec<Event>, End> {
        let rights = self.broker.rights(self.client.caller).await;
        if let Ok(Err(revoked)) = rights.as_ref().map(|rights| rights.check(Right::Connect)) {
            return Err(revoked.into());
        }
        let (mut answers, mut pending) = (Vec::new(), Pending::default());
        for frame in wave {
            let Frame { id, request, .. } = Frame::decode(&frame);
            let conclusion = match request.map_err(Problem::from).and_then(|it| allow(&rights, it))
            {
                Err(problem) => Conclusion::Refuse(problem),
                Ok(Request::Credit { group, credit }) => Conclusion::Credit { group, credit },
                Ok(Request::Publish { topic, publish, idempotency_key }) => {
                    pending.commands.push(Command::Publish { topic, publish, idempotency_key });
                    Conclusion::Published
                }
                Ok(Request::Settle { group, settle }) => {
                    let conclusion = Conclusion::of_settle(group.clone(), &settle);
                    pending.commands.push(Command::Settle { group, settle });
                    conclusion
                }
                Ok(Request::Subscribe { group, subscribe }) => {
                    answers.extend(self.run(std::mem::take(&mut pending)).await);
                    let added = self.subscriptions.add(group, subscribe).await;
                    answers.push((id, added.map(|()| Done::Nothing {})));
                    continue;
                }
                Ok(Request::Unsubscribe { group }) => {
                    answers.extend(self.run(std::mem::take(&mut pending)).await);
                    let removed = self.subscriptions.remove(&group).await;
                    answers.push((id, removed.map(|()| Done::Nothing {})));
                    continue;
                }
            };
            pending.frames.push((id, conclusion));
        }
        answers.extend(self.run(pending).await);
        Ok(answers.into_iter().filter_map(event).collect())
    }

    async fn run(&self, Pending { commands, frames }: Pending) -> Vec<Answer> {
        let mut results = self.broker.run_in_order(&self.client, commands).await.into_iter();
        let conclude = |(id, conclusion)| Some((id, self.conclude(conclusion, &mut results)?));
        frames.into_iter().filter_map(conclude).collect()
    }

    /// Takes the next of `results` if the frame was a command. Credit is given only now, so that
    /// what it brings is chosen after the frames before it have taken effect.
    fn conclude(
        &self,
        conclusion: Conclusion,
        results: &mut impl Iterator<Item = Result<Done, Problem>>,
    ) -> Option<Result<Done, Problem>> {
        let result = match &conclusion {
            Conclusion::Refuse(problem) => Err(problem.clone()),
            Conclusion::Credit { group, credit } => {
                self.subscriptions.get(group).map(|it| it.grant(*credit)).map(|()| Done::Nothing {})
            }
            _ => results.next()?,
        };
        // The receipts need not be of this connection, so neither need the group be subscribed to.
        match (conclusion, &result) {
            (Conclusion::Ended { group, receipts }, Ok(_)) => {
                if let Ok(subscriber) = self.subscriptions.get(&group) {
                    subscriber.forget(&receipts);
                }
            }
            (Conclusion::Extended { group, receipts, lease }, Ok(Done::Settled(settled))) => {
                if let Ok(subscriber) = self.subscriptions.get(&group) {
                    subscriber.note_extended(&receipts, lease);
                    subscriber.forget(&settled.stale);
                }
            }
            _ => {}
        }
        Some(result)
    }
}

fn allow(rights: &Result<Rights, Problem>, request: Request) -> Result<Request, Problem> {
    let right = match &request {
        // A subscription checks each receive itself, and credit must not be lost to an outage.
        Request::Credit { .. } | Request::Unsubscribe { .. } => return Ok(request),
        Request::Publish { topic, .. } => Right::Publish(topic),
        Request::Subscribe { group, .. } | Request::Settle { group, .. } => Right::Consume(group),
    };
    rights.as_ref().map_err(Problem::clone)?.check(right).map(|()| request)
}

fn event((id, answer): Answer) -> Option<Event> {
    match answer {
        Ok(result) => Some(Event::Done { id: id?, result }),
        Err(problem) => Some(Event::Refused { id, problem }),
    }
}
