//! Compares the engine's counts and stored rows with the model.

use rowmq_engine::{Millis, Offset, Progress};

use crate::{
    model::{Message, Model, State},
    storage::Storage,
};

/// What must hold whenever the model knows which droppable messages are left.
pub fn counters(model: &Model, progress: &Progress, head: Offset) {
    let (mut waiting, mut retrying, mut in_flight, mut settled_bytes) = (0, 0, 0, 0);
    let (mut dead, totals) = (model.detached, model.totals);
    for message in &model.messages {
        match message.state {
            State::Waiting { retry_at: None } => waiting += 1,
            State::Waiting { retry_at: Some(_) } => retrying += 1,
            State::Held(_) => in_flight += 1,
            State::Dead { .. } => dead += 1,
            State::Settled => {}
        }
        if !message.is_unsettled() {
            settled_bytes += i64::from(message.entry.size);
        }
    }
    let expected = Progress { in_flight, retrying, dead, totals, settled_bytes, ..*progress };
    assert_eq!(*progress, expected);
    assert_eq!(progress.backlog(head), waiting + retrying + in_flight, "{progress:?}");
}

/// What must hold after every commit and every rollback.
pub fn stored(model: &Model, storage: &Storage, now: Millis) {
    counters(model, &storage.progress, storage.head());
    assert_eq!(storage.state.delivered(), model.delivered);
    assert_eq!(storage.progress.in_lanes, storage.pending_messages().count() as i64);
    assert_eq!(storage.progress.dismissed, storage.dismissals.values().flatten().count() as i64);
    storage.lease_index.audit(&storage.leases, &storage.state);
    wake_ups(model, storage, now);
    retention(model, storage);
    dead_letters(model, storage);
}

/// What must hold once every message is settled.
pub fn nothing_left(storage: &Storage) {
    let Progress { dead, totals, settled_bytes, .. } = storage.progress;
    let idle = Progress { dead, totals, ..Progress::starting_at(storage.head(), settled_bytes) };
    assert_eq!(storage.progress, idle);
    assert_eq!((storage.lanes.len(), storage.pages.len(), storage.replays.len()), (0, 0, 0));
    assert_eq!(storage.leases.values().find(|lease| lease.closed_at() == Millis::NEVER), None);
    storage.lease_index.audit(&storage.leases, &storage.state);
}

/// A broker that sleeps until the stored times misses nothing.
fn wake_ups(model: &Model, storage: &Storage, now: Millis) {
    let progress = &storage.progress;
    let deadlines = model.messages.iter().filter_map(Message::delivery).map(|held| held.deadline);
    let lease_expiry_at = deadlines.min().unwrap_or(Millis::NEVER);
    assert_eq!(progress.lease_expiry_at, lease_expiry_at);
    assert!(lease_expiry_at == Millis::NEVER || progress.has_work(storage.head(), lease_expiry_at));
    for (message, from) in model.next_in_line(now) {
        let from = from.max(now);
        let in_log = message.offset >= progress.next && !message.replayed;
        let announced = in_log || progress.due_at <= from;
        assert!(
            announced && progress.has_work(storage.head(), from),
            "{progress:?} hides {message:?}"
        );
    }
}

/// The log keeps each unsettled message that has no copy, and a settled one pins no lease's floor.
fn retention(model: &Model, storage: &Storage) {
    let mut pinned = model.messages.iter().filter(|it| it.is_unsettled() && !it.replayed);
    let (floor, next) = (storage.floor(), storage.progress.next);
    assert!(floor <= pinned.clone().next().map_or(next, |first| first.offset), "floor {floor}");
    let first_held = pinned.find(|message| message.delivery().is_some());
    assert_eq!(storage.progress.floor, first_held.map_or(next, |message| message.offset));
}

fn dead_letters(model: &Model, storage: &Storage) {
    let expected = model.messages.iter().filter_map(|message| match &message.state {
        State::Dead { reason } => Some((message.offset, message.failures, reason)),
        _ => None,
    });
    let stored = storage
        .dead
        .iter()
        .map(|(at, dead_letter)| (*at, dead_letter.message.failures, &dead_letter.reason));
    assert_eq!(stored.collect::<Vec<_>>(), expected.collect::<Vec<_>>());

    let replays = model.messages.iter().filter(|it| it.replayed && it.is_unsettled());
    assert_eq!(storage.replays, replays.map(|message| message.offset).collect());
}
