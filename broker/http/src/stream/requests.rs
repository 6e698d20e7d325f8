//! Runs the requests in the frames that have arrived together.

use bytes::Bytes;
use rowmq_api::{
    Code, Name, Problem, Receipt, Span,
    stream::{Done, Event, Frame, Request, Settle},
};
use rowmq_net::socket::CloseReason;
use rowmq_service::{Command, Handle, Right};

use super::Subscriptions;

/// The result of one frame's request.
struct FrameResult {
    id: Option<u64>,
    result: Result<Done, Problem>,
}

/// The state of one WebSocket.
pub(super) struct Stream {
    pub handle: Handle,
    pub subscriptions: Subscriptions,
}

/// The frames since the last subscribe or unsubscribe. Their commands run together.
#[derive(Default)]
struct PendingFrames {
    commands: Vec<Command>,
    frames: Vec<(Option<u64>, FollowUp)>,
}

/// What is left to do for a frame once the commands have run.
enum FollowUp {
    Refuse(Problem),
    Credit { group: Name, credit: u32 },
    Published,
    Ended { group: Name, receipts: Vec<Receipt> },
    Extended { group: Name, receipts: Vec<Receipt>, lease: Option<Span> },
}

impl FollowUp {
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

impl Stream {
    /// Runs the requests, and returns the replies in the order of the frames.
    pub async fn handle_frames(&mut self, frames: Vec<Bytes>) -> Result<Vec<Event>, CloseReason> {
        let frames: Vec<_> = frames.into_iter().map(|frame| Frame::decode(&frame)).collect();
        if !frames.iter().all(is_checked_in_a_batch) {
            let (handle, outage) = self.authorize().await?;
            let replies = self.run_frames(&handle, frames, outage).await;
            return Ok(replies.into_iter().filter_map(into_event).collect());
        }
        let replies = self.run_frames(&self.handle.clone(), frames, None).await;
        // Closing would lose the replies to committed frames, so that waits for the next frames.
        if replies.iter().all(|it| it.result.is_err())
            && replies.iter().any(|it| it.result.as_ref().is_err_and(|it| !it.is_transient()))
        {
            self.authorize().await?;
        }
        Ok(replies.into_iter().filter_map(into_event).collect())
    }

    /// A revoked token closes the connection. A database outage is returned beside the handle,
    /// because it only fails the frames at hand.
    async fn authorize(&self) -> Result<(Handle, Option<Problem>), CloseReason> {
        match self.handle.authorize(Right::Connect).await {
            Ok(handle) => Ok((handle, None)),
            Err(revoked) if revoked.code == Code::Unauthorized => Err(revoked.into()),
            Err(problem) => Ok((self.handle.clone(), Some(problem))),
        }
    }

    async fn run_frames(
        &mut self,
        handle: &Handle,
        frames: Vec<Frame>,
        outage: Option<Problem>,
    ) -> Vec<FrameResult> {
        let mut replies = Vec::new();
        let mut pending = PendingFrames::default();
        for Frame { id, request, .. } in frames {
            let follow_up = match request
                .map_err(Problem::from)
                .and_then(|it| fail_during_outage(it, outage.as_ref()))
            {
                Err(problem) => FollowUp::Refuse(problem),
                Ok(Request::Credit { group, credit }) => FollowUp::Credit { group, credit },
                Ok(Request::Publish { topic, publish, idempotency_key }) => {
                    pending.commands.push(Command::Publish { topic, publish, idempotency_key });
                    FollowUp::Published
                }
                Ok(Request::Settle { group, settle }) => {
                    let follow_up = FollowUp::of_settle(group.clone(), &settle);
                    pending.commands.push(Command::Settle { group, settle });
                    follow_up
                }
                Ok(Request::Subscribe { group, subscribe }) => {
                    replies.extend(self.run(handle, std::mem::take(&mut pending)).await);
                    let added = self.subscriptions.add(handle, group, subscribe).await;
                    replies.push(FrameResult { id, result: added.map(|()| Done::Nothing {}) });
                    continue;
                }
                Ok(Request::Unsubscribe { group }) => {
                    replies.extend(self.run(handle, std::mem::take(&mut pending)).await);
                    let removed = self.subscriptions.remove(&group).await;
                    replies.push(FrameResult { id, result: removed.map(|()| Done::Nothing {}) });
                    continue;
                }
            };
            pending.frames.push((id, follow_up));
        }
        replies.extend(self.run(handle, pending).await);
        replies
    }

    async fn run(
        &self,
        handle: &Handle,
        PendingFrames { commands, frames }: PendingFrames,
    ) -> Vec<FrameResult> {
        let mut results = handle.run_in_order(commands).await.into_iter();
        let finish = |(id, follow_up)| {
            Some(FrameResult { id, result: self.finish(follow_up, &mut results)? })
        };
        frames.into_iter().filter_map(finish).collect()
    }

    /// Finishes one frame, and takes the next of `results` if the frame was a command. Credit is
    /// granted only here, so that the messages it allows are chosen after the earlier frames have
    /// taken effect.
    fn finish(
        &self,
        follow_up: FollowUp,
        results: &mut impl Iterator<Item = Result<Done, Problem>>,
    ) -> Option<Result<Done, Problem>> {
        let result = match &follow_up {
            FollowUp::Refuse(problem) => Err(problem.clone()),
            FollowUp::Credit { group, credit } => {
                self.subscriptions.get(group).map(|it| it.grant(*credit)).map(|()| Done::Nothing {})
            }
            _ => results.next()?,
        };
        // The receipts may come from another connection, so this connection may have no
        // subscription to the group.
        match (follow_up, &result) {
            (FollowUp::Ended { group, receipts }, Ok(_)) => {
                if let Ok(subscriber) = self.subscriptions.get(&group) {
                    subscriber.forget(&receipts);
                }
            }
            (FollowUp::Extended { group, receipts, lease }, Ok(Done::Settled(settled))) => {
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

/// Whether the frame gets nothing but through a batch, which checks the token.
fn is_checked_in_a_batch(frame: &Frame) -> bool {
    match frame.request {
        Ok(Request::Publish { .. } | Request::Settle { .. }) => true,
        // Credit with an id is confirmed without a batch.
        Ok(Request::Credit { .. }) => frame.id.is_none(),
        _ => false,
    }
}

fn fail_during_outage(request: Request, outage: Option<&Problem>) -> Result<Request, Problem> {
    match (&request, outage) {
        // A subscription authorises each receive itself, and credit must not be lost in an outage.
        (Request::Credit { .. } | Request::Unsubscribe { .. }, _) | (_, None) => Ok(request),
        (_, Some(problem)) => Err(problem.clone()),
    }
}

fn into_event(FrameResult { id, result }: FrameResult) -> Option<Event> {
    match result {
        Ok(result) => Some(Event::Done { id: id?, result }),
        Err(problem) => Some(Event::Refused { id, problem }),
    }
}
