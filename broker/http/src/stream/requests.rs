//! Carrying out the frames of one wave.

use bytes::Bytes;
use rowmq_api::{
    Code, Name, Problem, Receipt, Span,
    stream::{Done, Event, Frame, Request, Settle},
};
use rowmq_net::socket::End;
use rowmq_service::{Command, Handle, Right};

use super::Subscriptions;

type Answer = (Option<u64>, Result<Done, Problem>);

pub(super) struct Conversation {
    pub handle: Handle,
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

impl Conversation {
    /// The answers, in the order of the frames.
    pub async fn answer(&mut self, wave: Vec<Bytes>) -> Result<Vec<Event>, End> {
        // A revoked token ends the connection. An outage only refuses the frames of this wave.
        let (handle, outage) = match self.handle.authorize(Right::Connect).await {
            Ok(handle) => (handle, None),
            Err(revoked) if revoked.code == Code::Unauthorized => return Err(revoked.into()),
            Err(problem) => (self.handle.clone(), Some(problem)),
        };
        let (mut answers, mut pending) = (Vec::new(), Pending::default());
        for frame in wave {
            let Frame { id, request, .. } = Frame::decode(&frame);
            let conclusion =
                match request.map_err(Problem::from).and_then(|it| admit(it, outage.as_ref())) {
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
                        answers.extend(self.run(&handle, std::mem::take(&mut pending)).await);
                        let added = self.subscriptions.add(&handle, group, subscribe).await;
                        answers.push((id, added.map(|()| Done::Nothing {})));
                        continue;
                    }
                    Ok(Request::Unsubscribe { group }) => {
                        answers.extend(self.run(&handle, std::mem::take(&mut pending)).await);
                        let removed = self.subscriptions.remove(&group).await;
                        answers.push((id, removed.map(|()| Done::Nothing {})));
                        continue;
                    }
                };
            pending.frames.push((id, conclusion));
        }
        answers.extend(self.run(&handle, pending).await);
        Ok(answers.into_iter().filter_map(event).collect())
    }

    async fn run(&self, handle: &Handle, Pending { commands, frames }: Pending) -> Vec<Answer> {
        let mut results = handle.run_in_order(commands).await.into_iter();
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

fn admit(request: Request, outage: Option<&Problem>) -> Result<Request, Problem> {
    match (&request, outage) {
        // A subscription checks each receive itself, and credit must not be lost to an outage.
        (Request::Credit { .. } | Request::Unsubscribe { .. }, _) | (_, None) => Ok(request),
        (_, Some(problem)) => Err(problem.clone()),
    }
}

fn event((id, answer): Answer) -> Option<Event> {
    match answer {
        Ok(result) => Some(Event::Done { id: id?, result }),
        Err(problem) => Some(Event::Refused { id, problem }),
    }
}
