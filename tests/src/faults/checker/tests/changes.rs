//! The same for changes of configuration, steps of the clock, stalls, figures and readiness.

use super::*;

const LATER: Micros = 10 * SECOND;

fn change(history: &mut History, sent: Micros, rules: Rules) {
    history.changes.push(Change { reader: 0, sent, answered: sent + 5, rules });
}

fn step(history: &mut History, at: Micros, by: Micros) {
    history.steps.push(Step { at: at..at + 1, by });
}

fn without_tag_of(number: Number) -> Rules {
    Rules { tags: Rules::PLAIN.tags & !(1 << tag_of(number)), ..Rules::PLAIN }
}

fn ttl(ttl: Micros) -> Rules {
    Rules { ttl: Some(ttl), ..Rules::PLAIN }
}

fn presence(presence: Presence) -> Rules {
    Rules { presence, ..Rules::PLAIN }
}

/// 5 and 6 are published at `LATER`, and the consumer gets `numbers` of them a second after that.
fn publish_two(history: &mut History, numbers: &[Number]) {
    history.batches.push(batch(&[5, 6], LATER));
    history.receives.push(receive(numbers, 1, LATER + SECOND, Verdict::Ack));
}

/// Expects `expected` if the consumer gets `numbers` of the two under these changes.
#[track_caller]
fn assert_under(expected: &[Violation], numbers: &[Number], changes: &[(Micros, Rules)]) {
    assert_finds(expected, |it| {
        publish_two(it, numbers);
        changes.iter().for_each(|(after, rules)| change(it, LATER + after, *rules));
    });
}

#[test]
fn a_filter_holds_for_what_is_published_after_its_confirmation() {
    let (narrow, wide) = (without_tag_of(5), Rules::PLAIN);
    assert_under(&[], &[6], &[(-100, narrow)]);
    assert_under(&[Unwanted], &[5, 6], &[(-100, narrow)]);
    assert_under(&[Lost], &[6], &[(-200, narrow), (-100, wide)]);
    // The ack of 6 shows that the cursor had passed 5 before the change.
    assert_under(&[Lost], &[6], &[(2 * SECOND, narrow)]);
}

#[test]
fn either_filter_may_apply_to_a_message_that_meets_both() {
    let (narrow, wide) = (without_tag_of(5), Rules::PLAIN);
    for numbers in [&[5, 6][..], &[6]] {
        assert_under(&[], numbers, &[(100, narrow)]);
        assert_under(&[], numbers, &[(-100, narrow), (100, wide)]);
        // The change is answered only after the publish has been sent.
        assert_under(&[], numbers, &[(-100, narrow), (-2, wide)]);
    }
}

#[test]
fn the_present_ttl_holds() {
    let short = ttl(SECOND / 2);
    assert_under(&[], &[], &[(100, short)]);
    assert_under(&[Expired], &[5, 6], &[(100, short)]);
    assert_under(&[], &[5, 6], &[(-100, short), (SECOND - 100, Rules::PLAIN)]);
    assert_under(&[], &[], &[(-100, short), (SECOND - 100, Rules::PLAIN)]);
    assert_under(&[Lost], &[], &[(-100, short), (100, Rules::PLAIN)]);
    assert_under(&[Lost], &[6], &[(-100, ttl(2 * SECOND))]);
}

#[test]
fn a_new_subscription_gets_all_that_follows_and_nothing_else() {
    for gone in [Presence::Unsubscribed, Presence::Deleted].map(presence) {
        assert_under(&[], &[], &[(100, gone), (200, Rules::PLAIN)]);
        assert_under(&[Inherited], &[5, 6], &[(100, gone), (200, Rules::PLAIN)]);
        assert_under(&[Inherited], &[5, 6], &[(-100, gone), (200, Rules::PLAIN)]);
        assert_under(&[Lost], &[], &[(-200, gone), (-100, Rules::PLAIN)]);
        assert_under(&[Lost], &[6], &[(2 * SECOND, gone)]);
    }
}

#[test]
fn a_pause_and_a_deletion_hold() {
    let paused = Rules { is_paused: true, ..Rules::PLAIN };
    assert_under(&[ChangeIgnored], &[5, 6], &[(100, paused)]);
    assert_under(&[], &[5, 6], &[(SECOND + 1, paused)]);
    assert_under(&[ChangeIgnored], &[], &[(100, presence(Presence::Deleted))]);
    assert_finds(&[ChangeIgnored], |it| {
        it.receives.push(Receive { has_found_group: false, ..receive(&[], 1, LATER, Verdict::Ack) })
    });
}

#[test]
fn limits_hold() {
    let most = |most| Rules { max_in_flight: Some(most), ..Rules::PLAIN };
    let rate = |rate| Rules { rate: Some(rate), ..Rules::PLAIN };
    for limit in [most, rate] {
        assert_under(&[], &[5, 6], &[(100, limit(2))]);
        assert_under(&[OverLimit], &[5, 6], &[(100, limit(1))]);
    }
    let two_receives = |it: &mut History, rules, apart| {
        it.readers[0].order = Order::None;
        change(it, LATER, rules);
        publish_two(it, &[5]);
        it.receives.push(receive(&[6], 1, LATER + SECOND + apart, Verdict::Ack));
    };
    assert_finds(&[OverLimit], |it| two_receives(it, most(1), 5));
    assert_finds(&[], |it| two_receives(it, most(1), 15));
    assert_finds(&[OverLimit], |it| two_receives(it, rate(1), SECOND / 2));
    assert_finds(&[], |it| two_receives(it, rate(1), SECOND));
    assert_finds(&[], |it| {
        two_receives(it, rate(1), SECOND / 2);
        step(it, LATER + SECOND + 100, SECOND);
    });
}

#[test]
fn only_a_step_forward_ends_a_wait_early() {
    type Wait = (Violation, Micros, fn(&mut History));
    let waits: [Wait; 4] = [
        (TwoHolders, 2500, |it| it.receives[1].deliveries[0].settlement = None),
        (Early, 500, |it| it.batches[1].messages[0].delay = SECOND),
        (Early, 2500, |it| settlement(it, 1, 0).verdict = Verdict::Retry { delay: SECOND }),
        (Lost, LATER + 100, |it| {
            change(it, LATER - 100, ttl(2 * SECOND));
            publish_two(it, &[6]);
        }),
    ];
    for (violation, within, cut_short) in waits {
        let found = [violation];
        for (expected, at, by) in [
            (&[][..], within, 2 * SECOND),
            (&found, within, 100),
            (&found, within, -2 * SECOND),
            (&found, 50, 2 * SECOND),
        ] {
            assert_finds(expected, |it| {
                cut_short(it);
                step(it, at, by);
            });
        }
    }
    assert_finds(&[], |it| {
        change(it, LATER - 100, ttl(SECOND / 2));
        publish_two(it, &[5, 6]);
        step(it, LATER + 100, -SECOND);
    });
}

#[test]
fn a_stall_is_found() {
    let wait = |it: &mut History, published: Micros, every: usize| {
        let empty = |second| receive(&[], 1, LATER + second * SECOND, Verdict::Ack);
        it.receives.extend((0..100).step_by(every).map(empty));
        it.batches.push(batch(&[5], published));
        it.receives.push(receive(&[5], 1, LATER + 100 * SECOND, Verdict::Ack));
    };
    assert_finds(&[Stalled], |it| wait(it, LATER, 1));
    assert_finds(&[], |it| wait(it, LATER + 90 * SECOND, 1));
    // The machine is so slow that few receives are answered.
    assert_finds(&[], |it| wait(it, LATER, 5));
    assert_finds(&[], |it| {
        wait(it, LATER, 1);
        change(it, LATER, Rules { is_paused: true, ..Rules::PLAIN });
        change(it, LATER + 90 * SECOND, Rules::PLAIN);
    });
}

#[test]
fn a_wrong_figure_is_found() {
    let assert_shown = |expected: &[Violation], sent, [backlog, acked, dead]: [usize; 3]| {
        let figures = Figures { reader: 0, sent, answered: sent + 2, backlog, acked, dead };
        assert_finds(expected, |it| it.figures.push(figures));
    };
    assert_shown(&[], 500, [4, 0, 0]);
    assert_shown(&[], LATER, [0, 3, 1]);
    // The first ack is under way.
    assert_shown(&[], 1025, [4, 0, 0]);
    assert_shown(&[], 1025, [2, 2, 0]);
    for wrong in [[3, 0, 0], [5, 0, 0], [4, 1, 0], [4, 0, 1]] {
        assert_shown(&[WrongFigure], 500, wrong);
    }
    for wrong in [[1, 3, 1], [0, 2, 1], [0, 4, 1], [0, 3, 0]] {
        assert_shown(&[WrongFigure], LATER, wrong);
    }
}

#[test]
fn a_wrong_readiness_is_found() {
    let say = |it: &mut History, seconds: i64, is_ready, has_published| {
        let at = |second| Readiness { broker: 0, at: second * SECOND, is_ready, has_published };
        it.readiness.extend((0..seconds).map(at));
    };
    for is_ready in [true, false] {
        assert_finds(&[], |it| say(it, 30, is_ready, is_ready));
        assert_finds(&[], |it| say(it, 15, is_ready, !is_ready));
        assert_finds(&[WrongReadiness], |it| say(it, 30, is_ready, !is_ready));
    }
}
