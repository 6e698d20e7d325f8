use rowmq_api::{GroupSpec, TopicSpec};
use rowmq_store::{Catalog, Group, GroupId, Topic, TopicId};
use tokio::sync::oneshot;

use super::{batches::SHARE_WEIGHT, queue::QUEUE_TIMEOUT, *};
use crate::{Publication, PublishKind, ReceiveRequest, job::Reply};

struct Fixture {
    queues: Queues,
    now: Instant,
}

impl Fixture {
    fn new() -> Self {
        Self { queues: Queues::new(1, 1 << 20), now: Instant::now() }
    }

    fn submit(&mut self, group: &str, work: Work) -> oneshot::Receiver<Reply> {
        let (sender, receiver) = oneshot::channel();
        let job = Job::new(Target::Group(group.parse().unwrap()), work);
        self.queues.push(Job { reply: Some(sender), ..job }).unwrap();
        receiver
    }

    fn deregister(&mut self, group: &str) -> oneshot::Receiver<Reply> {
        self.submit(group, Work::Deregister("c".parse().unwrap()))
    }

    /// A receive that waits for a minute, identified by its `max`.
    fn receive(&mut self, max: u32) -> oneshot::Receiver<Reply> {
        let (consumer, lease, topics, acks) = Default::default();
        let until = self.now + Duration::from_secs(60);
        let receive = ReceiveRequest {
            consumer,
            max,
            lease,
            topics,
            acks,
            wait_until: until,
            sequential: false,
            token: None,
        };
        self.submit("g", Work::Receive(receive))
    }

    fn next(&mut self) -> Option<Batch> {
        self.queues.next_batch(&Catalog::default(), self.now)
    }

    fn commit(&mut self, batch: Batch, next: fn() -> Next) {
        let outcomes =
            batch.jobs.iter().map(|_| Outcome { next: next(), ..Outcome::default() }).collect();
        self.queues.finish(
            batch,
            Ok(CommittedBatch { outcomes, ..CommittedBatch::default() }),
            self.now,
        );
    }

    fn fail(&mut self, batch: Batch, error: fn(String) -> StoreError) {
        self.queues.finish(batch, Err(error(String::new())), self.now);
    }
}

fn wait() -> Next {
    Next::Wait { wake_at: Millis::NEVER }
}

#[test]
fn jobs_that_arrive_during_a_batch_share_the_next_batch() {
    let mut fixture = Fixture::new();
    let mut first = fixture.deregister("a");
    let batch = fixture.next().unwrap();
    let _later = ["a", "b", "b"].map(|group| fixture.deregister(group));
    assert!(fixture.next().is_none() && first.try_recv().is_err());

    fixture.commit(batch, Next::default);
    assert!(first.try_recv().unwrap().is_ok());
    let batch = fixture.next().unwrap();
    assert_eq!(batch.jobs.len(), 3);
    fixture.commit(batch, Next::default);
    assert!(fixture.queues.is_idle());
}

#[test]
fn a_publish_that_is_queued_too_long_is_refused() {
    let (topics, messages, idempotency) = Default::default();
    let publication = Publication {
        kind: PublishKind::Plain,
        topics,
        messages,
        idempotency,
        origin: Default::default(),
        token: None,
    };
    let (mut fixture, publish) = (Fixture::new(), Work::Publish(publication.into()));
    let mut running = fixture.submit("a", publish.clone());
    let batch = fixture.next().unwrap();
    let (mut queued, _other_work) = (fixture.submit("a", publish), fixture.deregister("a"));

    fixture.now = Instant::now() + QUEUE_TIMEOUT;
    fixture.commit(batch, Next::default);
    assert!(running.try_recv().unwrap().is_ok());
    assert_eq!(queued.try_recv().unwrap().unwrap_err().code, Code::Overloaded);
    assert_eq!(fixture.next().unwrap().jobs.len(), 1);
}

#[test]
fn a_blocked_target_is_isolated() {
    let mut fixture = Fixture::new();
    let _replies = ["blocked", "free"].map(|group| fixture.deregister(group));
    let batch = fixture.next().unwrap();
    fixture.fail(batch, StoreError::Contended);

    let (blocked, free) = (fixture.next().unwrap(), fixture.next().unwrap());
    assert_eq!((blocked.targets, free.targets), (1, 1));
    fixture.commit(free, Next::default);
    let _replies = ["blocked", "free", "other"].map(|group| fixture.deregister(group));
    assert_eq!(fixture.next().unwrap().targets, 2);
}

#[test]
fn a_job_that_the_database_refuses_fails_alone() {
    let mut fixture = Fixture::new();
    let mut replies =
        [fixture.deregister("a"), fixture.receive(13), fixture.receive(1), fixture.deregister("g")];
    while let Some(batch) = fixture.next() {
        match batch.jobs.iter().any(|job| job.receive().is_some_and(|receive| receive.max == 13)) {
            true => fixture.fail(batch, StoreError::Refused),
            false => fixture.commit(batch, Next::default),
        }
    }
    let codes =
        replies.each_mut().map(|reply| reply.try_recv().unwrap().err().map(|problem| problem.code));
    assert_eq!(codes, [None, Some(Code::Internal), None, None]);
}

#[test]
fn an_unconfirmed_commit_is_reported_and_not_repeated() {
    let mut fixture = Fixture::new();
    let mut reply = fixture.deregister("a");
    let batch = fixture.next().unwrap();
    fixture.fail(batch, StoreError::OutcomeUnknown);
    assert_eq!(reply.try_recv().unwrap().unwrap_err().code, Code::OutcomeUnknown);
    assert!(fixture.next().is_none());
}

#[test]
fn parked_receives_keep_their_order_until_their_wait_is_over() {
    let mut fixture = Fixture::new();
    let mut replies = [fixture.receive(1), fixture.receive(2)];
    let batch = fixture.next().unwrap();
    fixture.commit(batch, wait);
    assert!(fixture.next().is_none());

    let _newcomer = fixture.receive(3);
    let batch = fixture.next().unwrap();
    let order: Vec<_> =
        batch.jobs.iter().filter_map(Job::receive).map(|receive| receive.max).collect();
    assert_eq!(order, [1, 2, 3]);
    fixture.commit(batch, wait);

    fixture.queues.tick(fixture.now);
    assert_eq!(fixture.queues.waiting_groups().len(), 1);
    fixture.queues.tick(fixture.now + Duration::from_secs(60));
    assert!(replies.iter_mut().all(|reply| reply.try_recv().unwrap().unwrap().messages.is_empty()));
    assert!(fixture.queues.is_idle());
}

#[test]
fn a_parked_receive_wakes_at_its_wake_time_and_no_sooner() {
    let mut fixture = Fixture::new();
    fixture.queues.tick(fixture.now);
    let _reply = fixture.receive(1);
    let batch = fixture.next().unwrap();
    fixture.commit(batch, || Next::Wait { wake_at: Millis(100) });
    for (millis, is_woken) in [(99, false), (100, true)] {
        fixture.queues.tick(fixture.now + Duration::from_millis(millis));
        assert_eq!(fixture.next().is_some(), is_woken);
    }
}

#[test]
fn a_wake_up_during_a_batch_is_not_lost() {
    let mut fixture = Fixture::new();
    let _reply = fixture.receive(1);
    let batch = fixture.next().unwrap();
    fixture.queues.wake_receivers("g".parse().unwrap());
    fixture.commit(batch, wait);
    assert!(fixture.next().is_some());
}

#[test]
fn a_full_queue_refuses_only_its_own_target() {
    let mut queues = Queues::new(1, 1);
    let mut push = |group: &str| {
        let name: Name = group.parse().unwrap();
        queues
            .push(Job::new(Target::Group(name.clone()), Work::Deregister(name)))
            .map_err(|problem| problem.status)
    };
    assert_eq!([push("a"), push("a"), push("b")], [Ok(()), Err(429), Ok(())]);
}

#[test]
fn a_receive_that_is_still_searching_replies_when_its_wait_is_over() {
    let mut fixture = Fixture::new();
    let mut receive = fixture.receive(1);
    for (seconds, has_replied) in [(59, false), (1, true)] {
        let batch = fixture.next().unwrap();
        fixture.now += Duration::from_secs(seconds);
        fixture.commit(batch, || Next::ContinueSearch);
        assert_eq!(receive.try_recv().is_ok(), has_replied);
    }
}

#[test]
fn an_overloaded_broker_shares_its_batches_by_priority() {
    let (mut queues, mut catalog) = (Queues::new(2, usize::MAX), Catalog::default());
    for priority in [1, 3, 5] {
        let (name, mut spec): (Name, _) =
            (format!("p{priority}").parse().unwrap(), TopicSpec::default());
        spec.priority = priority;
        let topic = Topic {
            id: TopicId(0),
            revision: 0,
            name: name.clone(),
            spec,
            manager: None,
            rerouted: None,
        };
        catalog.topics.insert(name.clone(), topic.into());
        for _ in 0..100 {
            let job = Job::new(Target::Topic(name.clone()), Work::Deregister(name.clone()));
            queues.push(Job { weight: SHARE_WEIGHT, ..job }).unwrap();
        }
    }
    let batch = queues.next_batch(&catalog, Instant::now()).unwrap();
    let shares = batch.jobs.chunk_by(|one, next| one.target == next.target).map(<[Job]>::len);
    assert_eq!(Vec::from_iter(shares), [1, 4, 16]);
}

impl Fixture {
    fn with_two_slots() -> Self {
        Self { queues: Queues::new(2, 1 << 20), ..Self::new() }
    }

    fn push(&mut self, target: Target, payload: usize) {
        let job = Job::new(target, Work::Deregister("c".parse().unwrap()));
        self.queues.push(Job { weight: job.weight + payload, ..job }).unwrap();
    }
}

fn group(name: &str) -> Target {
    Target::Group(name.parse().unwrap())
}

#[test]
fn only_a_large_batch_leaves_targets_to_a_second_batch() {
    for (payload, targets) in [(100, vec![3]), (4000, vec![1, 2])] {
        let mut fixture = Fixture::with_two_slots();
        ["a", "b", "c"].repeat(10).into_iter().for_each(|name| fixture.push(group(name), payload));
        let batches = std::iter::from_fn(|| fixture.next());
        assert_eq!(batches.map(|batch| batch.targets).collect::<Vec<_>>(), targets);
    }
}

#[test]
fn small_work_waits_a_moment_for_a_small_batch_on_its_topic() {
    let (mut catalog, name) = (Catalog::default(), "billing".parse::<Name>().unwrap());
    let spec = GroupSpec::new(["orders".parse().unwrap()]);
    catalog.groups.insert(name.clone(), Group::new(GroupId(1), name, spec, None).into());
    let starts = |target, payload, after| {
        let Fixture { queues, now } = &mut Fixture::with_two_slots();
        let publish = Job::new(Target::Topic("orders".parse().unwrap()), Work::ProcessTimers);
        queues.push(publish).unwrap();
        queues.next_batch(&catalog, *now).unwrap();
        let job = Job::new(target, Work::ProcessTimers);
        queues.push(Job { weight: job.weight + payload, ..job }).unwrap();
        queues.next_batch(&catalog, *now + Duration::from_millis(after)).is_some()
    };
    assert!(!starts(group("billing"), 100, 1));
    assert!(starts(group("billing"), 100, 25) && starts(group("billing"), 50_000, 1));
    assert!(starts(group("unrelated"), 100, 1));
}

#[test]
fn only_one_isolated_target_waits_for_locks_and_the_others_back_off() {
    let mut fixture = Fixture::new();
    ["a", "b", "c"].into_iter().for_each(|name| fixture.push(group(name), 0));
    let shared = fixture.next().unwrap();
    fixture.fail(shared, StoreError::Contended);
    assert_eq!(fixture.next().unwrap().lock_wait, LockWait::Wait);
    for name in ["b", "c"] {
        let batch = fixture.next().unwrap();
        assert_eq!((&batch.jobs[0].target, batch.lock_wait), (&group(name), LockWait::NoWait));
        fixture.fail(batch, StoreError::Contended);
    }
    assert!(fixture.next().is_none());
    fixture.now += Duration::from_millis(5);
    assert_eq!(fixture.next().unwrap().jobs[0].target, group("b"));
}
