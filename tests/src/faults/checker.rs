//! Holds a [`History`] against the promises. It knows only when each request was sent and answered,
//! so it blames the broker only where no timing in between would explain what was seen.

mod rules;
mod shown;
mod stalls;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fmt::Display,
};

use self::rules::Timeline;
use super::history::*;

/// The database's clock is read in whole milliseconds.
const ROUNDING: Micros = 1000;
const EXAMPLES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    /// A request was confirmed while there was no database to commit it.
    ConfirmedWithoutCommit,
    /// A confirmed message was neither acked nor dead-lettered in the end, and no rule excuses it.
    Lost,
    /// Only a part of a batch was stored.
    Torn,
    /// A message came that was refused, rolled back, changed or never sent.
    Invented,
    /// A message came under another id than its own, or two came under one.
    StoredTwice,
    TwoHolders,
    /// A message was delivered, acked or dead-lettered after its ack.
    AfterItsAck,
    Reordered,
    /// A message came before its delay, its commit or its retry's wait.
    Early,
    /// A good request was refused for good, or a bad one was not.
    WrongAnswer,
    /// A message came that no filter or subscription since its publish lets through.
    Unwanted,
    /// A message came from before its group or its subscription was made anew.
    Inherited,
    /// A message came that was older than its topic's TTL.
    Expired,
    /// A group was served although it was paused, unsubscribed or deleted, or was wrongly missing.
    ChangeIgnored,
    /// More was delivered than `maxInFlight` or `rateLimit` allows.
    OverLimit,
    /// A group kept answering that it had nothing, while a message waited.
    Stalled,
    WrongFigure,
    WrongReadiness,
}

/// For each kind of violation, how many there are and the first few.
#[derive(Debug, Default)]
pub struct Findings(pub BTreeMap<Violation, (usize, Vec<String>)>);

impl Findings {
    fn add(&mut self, violation: Violation, example: impl Display) {
        let (count, examples) = self.0.entry(violation).or_default();
        *count += 1;
        if examples.len() < EXAMPLES {
            examples.push(example.to_string());
        }
    }
}

/// A delivery, by its receive and its place in that.
#[derive(Clone, Copy)]
struct Seen<'a> {
    receive: &'a Receive,
    place: usize,
}

impl Seen<'_> {
    fn delivery(&self) -> &Delivery {
        &self.receive.deliveries[self.place]
    }

    fn applied(&self) -> Option<Settlement> {
        self.delivery().settlement.filter(|it| it.effect == Effect::Applied)
    }

    fn ack(&self) -> Option<Settlement> {
        self.applied().filter(|it| it.verdict == Verdict::Ack)
    }

    /// The earliest at which it can have been settled for good.
    fn ended(&self) -> Option<Micros> {
        let is_final = |it: &Settlement| matches!(it.verdict, Verdict::Ack | Verdict::Dead);
        let settlement = self.delivery().settlement.filter(is_final)?;
        (settlement.effect != Effect::Stale).then_some(settlement.sent)
    }

    /// Whether no lapse or verdict can have ended it by then. Giving back an earlier one may
    /// withdraw it.
    fn is_held_until(&self, moment: Micros, history: &History) -> bool {
        let settlements =
            self.receive.deliveries[..=self.place].iter().flat_map(|it| it.settlement);
        history.longest_elapsed(self.receive.sent, moment) < history.lease - ROUNDING
            && settlements.filter(|it| it.verdict != Verdict::Ack).all(|it| moment < it.sent)
    }
}

impl Display for Seen<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Receive { reader, sent, answered, .. } = self.receive;
        write!(f, "{:?} to reader {reader} within {sent}..{answered}", self.delivery())
    }
}

/// All that concerns one reader.
struct Queue<'a> {
    history: &'a History,
    index: usize,
    reader: Reader,
    timeline: Timeline,
    /// Those that may be stored, in the order of their answers.
    batches: Vec<&'a Batch>,
    /// In the order of their answers.
    receives: Vec<&'a Receive>,
    deliveries: HashMap<Number, Vec<Seen<'a>>>,
    dead: HashSet<Number>,
    /// For a message that has not ended, when a later one of its key was first known to be acked.
    overtaken: HashMap<Number, Micros>,
}

/// A message with its deliveries, if it has had any.
#[derive(Clone, Copy)]
struct Delivered<'a> {
    batch: &'a Batch,
    message: &'a Message,
    all: &'a [Seen<'a>],
}

impl<'a> Queue<'a> {
    fn of(history: &'a History, index: usize) -> Self {
        let reader = history.readers[index];
        let is_own = |it: &&Batch| it.topic == reader.topic && it.outcome != Outcome::Refused;
        let mut batches = Vec::from_iter(history.batches.iter().filter(is_own));
        batches.sort_by_key(|it| it.answered);
        let mut receives = Vec::from_iter(history.receives.iter().filter(|it| it.reader == index));
        receives.sort_by_key(|it| it.answered);
        let mut deliveries = HashMap::<_, Vec<_>>::new();
        for &receive in &receives {
            for (place, delivery) in receive.deliveries.iter().enumerate() {
                deliveries.entry(delivery.number).or_default().push(Seen { receive, place });
            }
        }
        let dead = history.dead.iter().filter(|it| it.0 == index).map(|it| it.1).collect();
        let (timeline, overtaken) = (Timeline::of(history, index), HashMap::new());
        let mut queue = Self {
            history,
            index,
            reader,
            timeline,
            batches,
            receives,
            deliveries,
            dead,
            overtaken,
        };
        if reader.order != Order::None {
            queue.overtaken = queue.find_overtaken();
        }
        queue
    }

    fn messages(&self) -> impl DoubleEndedIterator<Item = Delivered<'_>> {
        self.batches.iter().flat_map(move |&batch| {
            batch.messages.iter().map(move |message| {
                let all = self.deliveries.get(&message.number).map_or(&[][..], Vec::as_slice);
                Delivered { batch, message, all }
            })
        })
    }

    fn has_ended(&self, number: Number, all: &[Seen]) -> bool {
        all.iter().any(|seen| seen.ack().is_some()) || self.dead.contains(&number)
    }

    /// If the broker has dropped a message, it has done so by then.
    fn gone_by(&self, number: Number) -> Micros {
        self.overtaken.get(&number).copied().unwrap_or(self.history.end)
    }

    fn find_overtaken(&self) -> HashMap<Number, Micros> {
        // For each key from its last message backwards: its batch, its ack, and the first ack from there on.
        let mut keys = HashMap::<u32, Vec<(&Batch, Micros, Micros)>>::new();
        let mut overtaken = HashMap::new();
        let is_placed = |it: &Delivered| it.batch.is_confirmed() && it.message.delay == 0;
        for Delivered { batch, message, all } in self.messages().rev().filter(is_placed) {
            let later = keys.entry(message.key).or_default();
            if !self.has_ended(message.number, all) {
                let mut first = Micros::MAX;
                for &(other, own_ack, first_ack) in later.iter().rev() {
                    if first_ack >= first {
                        break;
                    }
                    if batch.precedes(other) {
                        first = first.min(own_ack);
                    }
                }
                overtaken.extend((first < Micros::MAX).then_some((message.number, first)));
            }
            if let Some(ack) = all.iter().find_map(Seen::ack) {
                let first_ack = later.last().map_or(ack.answered, |it| it.2.min(ack.answered));
                later.push((batch, ack.answered, first_ack));
            }
        }
        overtaken
    }
}

impl Batch {
    /// Whether a message of this batch comes before those that follow it in `other`.
    fn precedes(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.answered < other.sent
    }
}

pub fn check(history: &History) -> Findings {
    let mut findings = Findings::default();
    history.surprises.iter().for_each(|it| findings.add(Violation::WrongAnswer, it));
    check_outages(history, &mut findings);
    shown::check_readiness(history, &mut findings);
    for queue in (0..history.readers.len()).map(|index| Queue::of(history, index)) {
        check_origins(&queue, &mut findings);
        check_ends(&queue, &mut findings);
        queue.deliveries.values().for_each(|seen| check_holders(history, seen, &mut findings));
        if queue.reader.order != Order::None {
            check_order(&queue, &mut findings);
        }
        rules::check_deliveries(&queue, &mut findings);
        rules::check_receives(&queue, &mut findings);
        stalls::check_stalls(&queue, &mut findings);
        shown::check_figures(&queue, &mut findings);
    }
    findings
}

fn check_outages(history: &History, findings: &mut Findings) {
    let publishes = history.batches.iter().filter(|it| it.is_confirmed());
    let deliveries = history.receives.iter().flat_map(|it| &it.deliveries);
    let settlements = deliveries.flat_map(|it| it.settlement).map(|it| (it.sent, it.answered));
    for (sent, answered) in publishes.map(|it| (it.sent, it.answered)).chain(settlements) {
        let latest = history.outages.partition_point(|outage| outage.start <= sent).checked_sub(1);
        if latest.is_some_and(|index| answered < history.outages[index].end) {
            findings.add(Violation::ConfirmedWithoutCommit, format_args!("{sent}..{answered}"));
        }
    }
}

/// Whatever came was sent, came under one id, and waited for its time.
fn check_origins(queue: &Queue, findings: &mut Findings) {
    let Queue { history, batches, deliveries, .. } = queue;
    let (mut explained, mut ids) = (HashSet::new(), HashSet::new());
    for batch in batches {
        for (place, message) in batch.messages.iter().enumerate() {
            let Some(all) = deliveries.get(&message.number) else { continue };
            explained.insert(message.number);
            let id = match &batch.outcome {
                Outcome::Confirmed(ids) => ids[place],
                _ => all[0].delivery().id,
            };
            if !ids.insert(id) {
                findings.add(Violation::StoredTwice, all[0]);
            }
            for seen in all {
                if seen.delivery().id != id {
                    findings.add(Violation::StoredTwice, seen);
                }
                if history.longest_elapsed(batch.sent, seen.receive.answered) < message.delay {
                    findings.add(Violation::Early, seen);
                }
            }
        }
    }
    for (_, all) in deliveries.iter().filter(|(number, _)| !explained.contains(*number)) {
        findings.add(Violation::Invented, all[0]);
    }
}

/// Whatever was stored has ended as its consumer said, unless a rule lets the broker drop it.
fn check_ends(queue: &Queue, findings: &mut Findings) {
    let Queue { history, reader, timeline, deliveries, dead, .. } = queue;
    for Delivered { batch, message, all } in queue.messages() {
        let number = message.number;
        let is_acked = all.iter().any(|seen| seen.ack().is_some());
        let may_have = |verdict| {
            let mut settlements = all.iter().flat_map(|seen| seen.delivery().settlement);
            settlements.any(|it| it.verdict == verdict && it.effect != Effect::Stale)
        };
        let has_come = |message: &Message| deliveries.contains_key(&message.number);
        let violation = match (is_acked, dead.contains(&number)) {
            (true, true) => Violation::AfterItsAck,
            (true, false) => continue,
            (false, true) if may_have(Verdict::Dead) => continue,
            (false, false) if may_have(Verdict::Ack) => continue,
            (false, false) if timeline.may_drop(history, batch, message, queue.gone_by(number)) => {
                continue;
            }
            _ if batch.is_confirmed() => Violation::Lost,
            _ if batch.messages.iter().any(has_come) => Violation::Torn,
            _ => continue,
        };
        findings.add(violation, format_args!("{message:?} of {reader:?}, sent at {}", batch.sent));
    }
}

/// Compares each two deliveries of one message to one reader.
fn check_holders(history: &History, all: &[Seen], findings: &mut Findings) {
    for (index, one) in all.iter().enumerate() {
        for (other_index, other) in all.iter().enumerate().filter(|it| it.0 != index) {
            let pair = format_args!("{one} and {other}");
            let is_later = other.delivery().attempt > one.delivery().attempt;
            match one.applied() {
                Some(Settlement { verdict: Verdict::Ack, answered, .. })
                    if is_later || other.receive.sent > answered || other.ack().is_some() =>
                {
                    findings.add(Violation::AfterItsAck, pair)
                }
                Some(Settlement { verdict: Verdict::Retry { delay }, sent, .. })
                    if is_later
                        && history.longest_elapsed(sent, other.receive.answered) < delay =>
                {
                    findings.add(Violation::Early, pair)
                }
                _ => {}
            }
            if index < other_index
                && one.is_held_until(other.receive.answered, history)
                && other.is_held_until(one.receive.answered, history)
            {
                findings.add(Violation::TwoHolders, pair);
            }
        }
    }
}

/// A confirmed message that was not delayed, among those that it has an order with.
struct Queued<'a> {
    batch: &'a Batch,
    all: &'a [Seen<'a>],
    ended: Micros,
    /// The latest `ended` of it and all before it.
    all_ended: Micros,
}

/// A message follows those of its own batch, and those that were confirmed before it was sent. It
/// comes only once they have ended, or behind them in one receive, and is acked only after them.
fn check_order(queue: &Queue, findings: &mut Findings) {
    let mut keys = HashMap::<_, Vec<Queued>>::new();
    // One that never ended was dropped or counts as lost, and not against all that follow it.
    let is_bound = |Delivered { batch, message, all }: &Delivered| {
        batch.is_confirmed() && message.delay == 0 && queue.has_ended(message.number, all)
    };
    for Delivered { batch, message, all } in queue.messages().filter(is_bound) {
        let Some(ended) = all.iter().filter_map(Seen::ended).min() else { continue };
        let key =
            keys.entry((queue.reader.order == Order::ByKey).then_some(message.key)).or_default();
        for seen in all {
            let open = &key[key.partition_point(|it| it.all_ended <= seen.receive.answered)..];
            if let Some(passed) = open.iter().find(|earlier| earlier.is_passed_by(batch, seen)) {
                findings.add(Violation::Reordered, format_args!("{seen} passed {}", passed.all[0]));
            }
        }
        let all_ended = key.last().map_or(ended, |last| last.all_ended.max(ended));
        key.push(Queued { batch, all, ended, all_ended });
    }
}

impl Queued<'_> {
    fn is_passed_by(&self, batch: &Batch, later: &Seen) -> bool {
        let is_ahead =
            |own: &Seen| std::ptr::eq(own.receive, later.receive) && own.place < later.place;
        let deadline = match self.all.iter().any(is_ahead) {
            true => later.ack().map_or(Micros::MAX, |ack| ack.answered),
            false => later.receive.answered,
        };
        self.batch.precedes(batch) && self.ended > deadline
    }
}

#[cfg(test)]
mod tests;
