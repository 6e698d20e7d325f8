//! The checker must pass a sound history, and find each way of breaking it.

mod changes;

use super::{Violation::*, *};

fn batch(numbers: &[Number], sent: Micros) -> Batch {
    let messages = numbers.iter().map(|&number| Message { number, key: 7, delay: 0 }).collect();
    let outcome = Outcome::Confirmed(numbers.iter().map(|number| 100 + number).collect());
    Batch { topic: "orders", messages, sent, answered: sent + 10, outcome }
}

/// The consumer says `verdict` of all, shortly after it has got them.
fn receive(numbers: &[Number], attempt: u32, sent: Micros, verdict: Verdict) -> Receive {
    let settlement =
        Some(Settlement { verdict, sent: sent + 20, answered: sent + 30, effect: Effect::Applied });
    let delivery = |&number: &Number| Delivery { number, id: 100 + number, attempt, settlement };
    Receive {
        reader: 0,
        sent,
        answered: sent + 10,
        has_found_group: true,
        deliveries: numbers.iter().map(delivery).collect(),
    }
}

/// 1 and 2 are acked together, 3 after a retry, and 4 ends as a dead letter.
fn sound() -> History {
    History {
        lease: SECOND,
        readers: vec![Reader { group: "g", member: None, topic: "orders", order: Order::ByKey }],
        batches: vec![batch(&[1, 2], 0), batch(&[3], 100), batch(&[4], 200)],
        receives: vec![
            receive(&[1, 2], 1, 1000, Verdict::Ack),
            receive(&[3], 1, 2000, Verdict::Retry { delay: 500 }),
            receive(&[3], 2, 3000, Verdict::Ack),
            receive(&[4], 1, 4000, Verdict::Dead),
        ],
        dead: vec![(0, 4)],
        outages: std::iter::once(5000..6000).collect(),
        end: 200 * SECOND,
        ..History::default()
    }
}

fn settlement(history: &mut History, receive: usize, place: usize) -> &mut Settlement {
    history.receives[receive].deliveries[place].settlement.as_mut().unwrap()
}

#[track_caller]
fn assert_finds(expected: &[Violation], change: impl FnOnce(&mut History)) {
    let mut history = sound();
    change(&mut history);
    let findings = check(&history);
    assert!(findings.0.keys().eq(expected), "{findings:#?}");
}

#[test]
fn a_sound_history_passes() {
    assert_finds(&[], |_| {});
}

#[test]
fn what_a_fault_excuses_passes() {
    assert_finds(&[], |it| it.batches.push(Batch { outcome: Outcome::Unknown, ..batch(&[5], 0) }));
    assert_finds(&[], |it| it.batches[0].outcome = Outcome::Unknown);
    assert_finds(&[], |it| settlement(it, 3, 0).effect = Effect::Unknown);
    // The lease has lapsed.
    assert_finds(&[], |it| {
        it.receives[1].deliveries[0].settlement = None;
        it.receives[2] = receive(&[3], 2, 2 * SECOND, Verdict::Ack);
        it.receives[3] = receive(&[4], 1, 3 * SECOND, Verdict::Dead);
    });
    // Publishes that overlap have no order.
    assert_finds(&[], |it| (it.batches[2].sent, it.batches[2].answered) = (95, 105));
}

#[test]
fn a_confirmation_in_an_outage_is_found() {
    assert_finds(&[ConfirmedWithoutCommit], |it| it.outages[0] = 90..120);
    assert_finds(&[ConfirmedWithoutCommit], |it| it.outages[0] = 1015..1040);
}

#[test]
fn a_loss_is_found() {
    assert_finds(&[Lost], |it| it.batches.push(batch(&[5], 300)));
    assert_finds(&[Lost], |it| settlement(it, 2, 0).effect = Effect::Stale);
    assert_finds(&[Lost], |it| it.dead.clear());
    assert_finds(&[Lost], |it| it.receives[3].deliveries[0].settlement = None);
    assert_finds(&[Lost], |it| it.readers.push(Reader { group: "other", ..it.readers[0] }));
    assert_finds(&[Torn], |it| {
        it.batches[0] = Batch { outcome: Outcome::Unknown, ..batch(&[1, 2, 5], 0) };
    });
}

#[test]
fn what_should_not_be_stored_is_found() {
    assert_finds(&[Invented], |it| it.batches[1].outcome = Outcome::Refused);
    assert_finds(&[Invented], |it| it.receives.push(receive(&[9], 1, 7000, Verdict::Ack)));
    assert_finds(&[StoredTwice], |it| it.receives[2].deliveries[0].id = 999);
    assert_finds(&[StoredTwice], |it| {
        it.batches[2].outcome = Outcome::Confirmed(vec![101]);
        it.receives[3].deliveries[0].id = 101;
    });
}

#[test]
fn a_second_holder_is_found() {
    assert_finds(&[TwoHolders], |it| it.receives[1].deliveries[0].settlement = None);
}

#[test]
fn an_ack_that_is_not_final_is_found() {
    assert_finds(&[AfterItsAck], |it| {
        it.receives.push(receive(&[1], 1, 2 * SECOND, Verdict::Release))
    });
    assert_finds(&[AfterItsAck], |it| it.dead.push((0, 1)));
    // A superseded receipt has settled the message.
    assert_finds(&[AfterItsAck], |it| {
        it.batches.truncate(2);
        it.receives = vec![it.receives[0].clone(), receive(&[3], 1, 2000, Verdict::Ack)];
        it.receives.push(receive(&[3], 2, 2 * SECOND, Verdict::Release));
        (settlement(it, 1, 0).sent, settlement(it, 1, 0).answered) = (3 * SECOND, 3 * SECOND + 1);
    });
}

#[test]
fn a_reordering_is_found() {
    assert_finds(&[Reordered], |it| it.receives[0].deliveries.reverse());
    assert_finds(&[Reordered], |it| it.receives[3] = receive(&[4], 1, 2500, Verdict::Dead));
    // The later of two in one receive is acked, though the earlier has failed.
    assert_finds(&[Reordered], |it| {
        settlement(it, 0, 0).verdict = Verdict::Release;
        it.receives.push(receive(&[1], 1, 1500, Verdict::Ack));
    });
    let with_another_key = |it: &mut History| {
        it.batches[2].messages[0].key = 8;
        it.receives[3] = receive(&[4], 1, 2500, Verdict::Dead);
    };
    assert_finds(&[], with_another_key);
    assert_finds(&[Reordered], |it| {
        with_another_key(it);
        it.readers[0].order = Order::Total;
    });
}

#[test]
fn an_early_delivery_is_found() {
    assert_finds(&[Early], |it| it.batches[1].messages[0].delay = 2000);
    assert_finds(&[Early], |it| settlement(it, 1, 0).verdict = Verdict::Retry { delay: 1500 });
    // A half message has come before its commit.
    assert_finds(&[Early], |it| it.batches[2] = batch(&[4], 4500));
}

#[test]
fn a_wrong_answer_is_found() {
    assert_finds(&[WrongAnswer], |it| it.surprises.push("a publish gave 500".into()));
}
