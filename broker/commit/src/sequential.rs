//! A round's work for [sequential](rowmq_engine::Turn) consumers.

use std::collections::HashMap;

use rowmq_api::Name;
use rowmq_engine::{Millis, Patience, Place, Verdict};
use rowmq_store::{ConsumerRow, Feed, Group, Result};

use crate::{cursors::Locked, job::Report, receive::Own, round::Round};

/// How soon a silent consumer is judged again, while its silence may be due to an outage.
const REVIEW_AGAIN: Millis = 500;

/// Applies the verdicts on those messages that the consumer holds, and ignores the others.
pub(crate) async fn report(
    round: &mut Round<'_>,
    group: &Group,
    cursors: &mut [Own<'_>],
    report: &Report,
) -> Result<()> {
    let (now, patience) = (round.now, Patience::new(group.spec.lease));
    let mut cursors: Vec<_> = cursors.iter_mut().filter(|it| report.concerns(it.0)).collect();
    let mut done = HashMap::<Name, Option<Place>>::new();
    done.extend(report.topics.iter().map(|topic| (topic.clone(), None)));
    for (feed, locked) in cursors.iter_mut().map(|own| &mut **own) {
        let last = settle(round, group, feed, locked, report).await?;
        if last.is_some() && report.sequential {
            let done = done.entry(feed.topic.clone()).or_default();
            *done = last.max(*done);
        }
    }
    // The consumer has one queue for all partitions of a topic.
    for (feed, locked) in cursors {
        let Some(&done) = done.get(&feed.topic) else { continue };
        let timeout = group.timeout(&feed.topic);
        locked
            .run(round, |it| it.advance_turns(&report.consumer, done, patience, timeout, now))
            .await?;
    }
    Ok(())
}

/// Returns the place of the last message that the report names.
async fn settle(
    round: &mut Round<'_>,
    group: &Group,
    feed: &Feed,
    locked: &mut Locked,
    report: &Report,
) -> Result<Option<Place>> {
    let (now, retry, mut last) = (round.now, group.retry(&feed.topic), None);
    let turns = locked.run(round, |cursor| cursor.turns_of(&report.consumer)).await?;
    let tickets: Vec<_> = turns.iter().map(|turn| turn.ticket).collect();
    // Last first, so that few messages are still held behind each failure.
    for (turn, message) in turns.iter().zip(locked.messages(round, &tickets).await?).rev() {
        if let Some(verdict) = report.verdicts.get(&message.id) {
            locked
                .run(round, |cursor| cursor.settle_turn(turn.handle, verdict, retry, now))
                .await?;
            last = last.or(Some(turn.place));
        }
    }
    locked.cursor.restore_order(&turns, now);
    Ok(last)
}

/// The consumer goes on reporting for a moment, so what it holds is not released at once.
pub(crate) async fn retire(
    round: &mut Round<'_>,
    group: &Group,
    cursors: &mut [Own<'_>],
    consumer: &Name,
) -> Result<()> {
    let (now, extend) =
        (round.now, Verdict::Extend { lease: Patience::new(group.spec.lease).grace() });
    for (feed, locked) in cursors {
        let retry = group.retry(&feed.topic);
        locked.run(round, |it| it.settle(&it.held_by(consumer)?, &extend, retry, now)).await?;
    }
    round.tx.register(group.id, &ConsumerRow::retired(consumer.clone(), now)).await
}

/// Renews or releases what is about to lapse. Doing it only now keeps a heartbeat at one small write.
pub(crate) async fn review(
    round: &mut Round<'_>,
    group: &Group,
    feed: &Feed,
    locked: &mut Locked,
) -> Result<()> {
    let (now, retry) = (round.now, group.retry(&feed.topic));
    let silence = Patience::new(group.spec.lease).silence().millis();
    let names = locked.run(round, |cursor| cursor.overdue_consumers(now)).await?;
    let mut turns = Vec::new();
    for row in round.tx.sequential_consumers(group.id, &names).await? {
        turns.extend(locked.run(round, |cursor| cursor.turns_of(&row.name)).await?);
        let mut alive_until = (!row.is_retired()).then_some(row.seen_at + silence);
        if let Some(until) = alive_until.filter(|until| *until <= now) {
            let extended = round.tx.extended_to(group.id, &row.name).await?;
            let until = until.max(extended.unwrap_or_default());
            // Its silence counts only as far as some broker is known to have been listening.
            let is_unproven = until > round.tx.listened_until().await?;
            alive_until = Some(if is_unproven { until.max(now + REVIEW_AGAIN) } else { until });
        }
        locked.run(round, |cursor| cursor.review_turns(&row.name, alive_until, retry, now)).await?;
    }
    if !turns.is_empty() {
        locked.run(round, |cursor| cursor.lapse(retry, now)).await?;
        locked.cursor.restore_order(&turns, now);
    }
    Ok(())
}
