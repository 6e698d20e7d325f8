//! Messages that arrive again after their ack, or at two consumers.

use futures::future::join_all;
use rowmq_tests::{Dialect, on_each_database};
use serde_json::json;

use super::{broker_for, consume_together, more_brokers};
use crate::{
    rig::*,
    transactions::{Producer, ids, order},
};

on_each_database!(
    acks_with_many_holes_survive_a_kill,
    a_half_message_that_is_committed_twice_exists_once,
    competing_consumers_get_each_message_once,
    both_ways_to_ack_move_a_group_forward,
);

async fn acks_with_many_holes_survive_a_kill(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let consumers = (0..50_000).step_by(5000).map(|first| (first, format!("picky-{first}")));
    for (first, consumer) in consumers.clone() {
        topic.publish(numbered(first..first + 5000)).await;
        let mut held = group.take_with(5000, json!({"consumer": consumer})).await;
        held.retain(|message| integer(&message["body"]).is_multiple_of(2));
        group.ack(&held).await;
    }
    rig.broker.restart().await;
    assert_eq!(group.counts().await, Counts { in_flight: 25_000, ..Counts::NONE });

    for (_, consumer) in consumers {
        group.deregister(&consumer).await;
    }
    assert_eq!(numbers(&group.consume(25_000).await), Vec::from_iter((1..50_000).step_by(2)));
    group.assert_drained().await;
}

async fn a_half_message_that_is_committed_twice_exists_once(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let others = more_brokers(&rig, 2).await;
    let producers = [0, 1].map(|node| Producer::at(broker_for(node, &rig, &others)));
    for body in 0..10 {
        let prepared = producers[0].prepare(order(body)).await;
        let mut answers = join_all(producers.iter().map(|it| it.commit(&prepared))).await;
        answers.push(producers[1].commit(&prepared).await);
        answers.iter().for_each(|answer| assert_eq!(answer.ok(), prepared));
        assert_eq!(texts(&group.consume(1).await, "id"), ids(&prepared));
    }
    group.assert_drained().await;
}

async fn competing_consumers_get_each_message_once(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let others = more_brokers(&rig, 2).await;
    for first in (0..10_000).step_by(500) {
        topic.publish(numbered(first..first + 500)).await;
    }
    let consumers = (0..16).map(|consumer| group.via(broker_for(consumer, &rig, &others)));
    assert_eq!(numbers(&consume_together(consumers, 23, 10_000).await), Vec::from_iter(0..10_000));
    group.assert_drained().await;
}

async fn both_ways_to_ack_move_a_group_forward(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    rig.topic("orders").publish(numbered(0..20)).await;
    for (name, inside_receive) in [("separately", false), ("inside-receive", true)] {
        let (group, mut ack) = (rig.group(name), Vec::new());
        for expected in [0..10, 10..20, 20..20] {
            let batch = group.receive(json!({"topics": ["orders"], "max": 10, "ack": ack})).await;
            assert_eq!(numbers(&batch), Vec::from_iter(expected));
            if inside_receive {
                ack = texts(&batch, "receipt");
            } else {
                group.ack(&batch).await;
            }
        }
        group.assert_drained().await;
    }
}
