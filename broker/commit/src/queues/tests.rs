use rowmq_api::TopicSpec;
use rowmq_engine::NEVER;
use rowmq_store::{Catalog, Topic};
use tokio::sync::oneshot;

use super::{queue::LONGEST_QUEUE, *};
use crate::{Occasion, Poll, Publication, job::Reply};

struct Bench {
    queues: Queues,
    now: Instant,
}

impl Bench {
    fn new() -> Self {
        Self { queues: Queues::new(1, 1 << 20), now: Instant::now() }
    }

    fn submit(&mut self, group: &str, work: Work) -> oneshot::Receiver<Reply> {
        let (sender, receiver) = oneshot::channel();
        let job = Job::new(Target::Group(group.parse().unwrap()), work);
        self.queues.push(Job { reply: Some(sender), ..job }).unwrap();
        receiver
    }

    fn leave(&mut self, group: &str) -> oneshot::Receiver<Reply> {
        self.submit(group, Work::Leave("c".parse().unwrap()))
    }

    /// A receive that waits for a minute, told from others by its `max`.
    fn receive(&mut self, max: u32) -> oneshot::Receiver<Reply> {
        let (consumer, lease, topics, acks) = Default::default();
        let until = self.now + Duration::from_secs(60);
        let poll = Poll { consumer, max, lease, topics, acks, until, sequential: false };
        self.submit("g", Work::Receive(poll))
    }

    fn next(&mut self) -> Option<Batch> {
        self.queues.next_batch(&Audiences::default())
    }

    fn commit(&mut self, round: Batch, next: fn() -> Next) {
        let outcomes =
            round.jobs.iter().map(|_| Outcome { next: next(), ..Outcome::default() }).collect();
        self.queues.finish(round, Ok(Committed { outcomes, ..Committed::default() }), self.now);
    }

    fn fail(&mut self, round: Batch, error: fn(String) -> StoreError) {
        self.queues.finish(round, Err(error(String::new())), self.now);
    }
}

fn wait() -> Next {
    Next::Wait { wake_at: NEVER }
}

#[test]
fn what_arrives_during_a_round_shares_the_next() {
    let mut bench = Bench::new();
    let mut first = bench.leave("a");
    let round = bench.next().unwrap();
    let _later = ["a", "b", "b"].map(|group| bench.leave(group));
    assert!(bench.next().is_none() && first.try_recv().is_err());

    bench.commit(round, Next::default);
    assert!(first.try_recv().unwrap().is_ok());
    let round = bench.next().unwrap();
    assert_eq!(round.jobs.len(), 3);
    bench.commit(round, Next::default);
    assert!(bench.queues.is_idle());
}

#[test]
fn a_publish_that_finds_no_round_in_time_is_refused() {
    let (topics, messages, idempotency) = Default::default();
    let publication =
        Publication { occasion: Occasion::Plain, topics, messages, idempotency, token: None };
    let (mut bench, publish) = (Bench::new(), Work::Publish(publication.into()));
    let mut running = bench.submit("a", publish.clone());
    let round = bench.next().unwrap();
    let (mut queued, _other_work) = (bench.submit("a", publish), bench.leave("a"));

    bench.now = Instant::now() + LONGEST_QUEUE;
    bench.commit(round, Next::default);
    assert!(running.try_recv().unwrap().is_ok());
    assert_eq!(queued.try_recv().unwrap().unwrap_err().code, Code::Overloaded);
    assert_eq!(bench.next().unwrap().jobs.len(), 1);
}

#[test]
fn a_blocked_target_leaves_the_merge() {
    let mut bench = Bench::new();
    let _replies = ["blocked", "free"].map(|group| bench.leave(group));
    let round = bench.next().unwrap();
    bench.fail(round, StoreError::Contended);

    let (blocked, free) = (bench.next().unwrap(), bench.next().unwrap());
    assert_eq!((blocked.targets, free.targets), (1, 1));
    bench.commit(free, Next::default);
    let _replies = ["blocked", "free", "other"].map(|group| bench.leave(group));
    assert_eq!(bench.next().unwrap().targets, 2);
}

#[test]
fn a_job_that_the_database_refuses_fails_alone() {
    let mut bench = Bench::new();
    let mut replies = [bench.leave("a"), bench.receive(13), bench.receive(1), bench.leave("g")];
    while let Some(round) = bench.next() {
        match round.jobs.iter().any(|job| job.poll().is_some_and(|poll| poll.max == 13)) {
            true => bench.fail(round, StoreError::Refused),
            false => bench.commit(round, Next::default),
        }
    }
    let codes =
        replies.each_mut().map(|reply| reply.try_recv().unwrap().err().map(|problem| problem.code));
    assert_eq!(codes, [None, Some(Code::Internal), None, None]);
}

#[test]
fn an_unconfirmed_commit_is_reported_and_not_repeated() {
    let mut bench = Bench::new();
    let mut reply = bench.leave("a");
    let round = bench.next().unwrap();
    bench.fail(round, StoreError::OutcomeUnknown);
    assert_eq!(reply.try_recv().unwrap().unwrap_err().code, Code::OutcomeUnknown);
    assert!(bench.next().is_none());
}

#[test]
fn parked_receives_keep_their_turn_until_their_time_is_up() {
    let mut bench = Bench::new();
    let mut replies = [bench.receive(1), bench.receive(2)];
    let round = bench.next().unwrap();
    bench.commit(round, wait);
    assert!(bench.next().is_none());

    let _newcomer = bench.receive(3);
    let round = bench.next().unwrap();
    let order: Vec<_> = round.jobs.iter().filter_map(Job::poll).map(|poll| poll.max).collect();
    assert_eq!(order, [1, 2, 3]);
    bench.commit(round, wait);

    bench.queues.tick(bench.now);
    assert_eq!(bench.queues.waiting().len(), 1);
    bench.queues.tick(bench.now + Duration::from_secs(60));
    assert!(replies.iter_mut().all(|reply| reply.try_recv().unwrap().unwrap().messages.is_empty()));
    assert!(bench.queues.is_idle());
}

#[test]
fn a_parked_receive_gets_a_round_when_its_time_comes_and_no_sooner() {
    let mut bench = Bench::new();
    bench.queues.tick(bench.now);
    let _reply = bench.receive(1);
    let round = bench.next().unwrap();
    bench.commit(round, || Next::Wait { wake_at: 100 });
    for (millis, is_woken) in [(99, false), (100, true)] {
        bench.queues.tick(bench.now + Duration::from_millis(millis));
        assert_eq!(bench.next().is_some(), is_woken);
    }
}

#[test]
fn a_hint_during_a_round_is_not_lost() {
    let mut bench = Bench::new();
    let _reply = bench.receive(1);
    let round = bench.next().unwrap();
    bench.queues.stir("g".parse().unwrap());
    bench.commit(round, wait);
    assert!(bench.next().is_some());
}

#[test]
fn a_full_queue_refuses_only_its_own_target() {
    let mut queues = Queues::new(1, 1);
    let mut push = |group: &str| {
        let name: Name = group.parse().unwrap();
        queues
            .push(Job::new(Target::Group(name.clone()), Work::Leave(name)))
            .map_err(|problem| problem.status)
    };
    assert_eq!([push("a"), push("a"), push("b")], [Ok(()), Err(429), Ok(())]);
}

#[test]
fn a_receive_that_is_still_searching_answers_when_its_wait_is_over() {
    let mut bench = Bench::new();
    let mut receive = bench.receive(1);
    for (seconds, is_answered) in [(59, false), (1, true)] {
        let round = bench.next().unwrap();
        bench.now += Duration::from_secs(seconds);
        bench.commit(round, || Next::Search);
        assert_eq!(receive.try_recv().is_ok(), is_answered);
    }
}

#[test]
fn an_overloaded_broker_shares_its_rounds_by_priority() {
    let (mut queues, mut catalog) = (Queues::new(2, usize::MAX), Catalog::default());
    for priority in [1, 3, 5] {
        let (name, mut spec): (Name, _) =
            (format!("p{priority}").parse().unwrap(), TopicSpec::default());
        spec.priority = priority;
        let topic =
            Topic { id: 0, revision: 0, name: name.clone(), spec, manager: None, rerouted: None };
        catalog.topics.insert(name.clone(), topic.into());
        for _ in 0..100 {
            let job = Job::new(Target::Topic(name.clone()), Work::Leave(name.clone()));
            queues.push(Job { weight: SHARE_WEIGHT, ..job }).unwrap();
        }
    }
    let round = queues.next_batch(&Audiences::new(catalog.into())).unwrap();
    let shares = round.jobs.chunk_by(|one, next| one.target == next.target).map(<[Job]>::len);
    assert_eq!(Vec::from_iter(shares), [1, 4, 16]);
}

#[test]
fn only_a_heavy_round_leaves_targets_to_a_second_one() {
    for (jobs_each, targets) in [(1, vec![3]), (10, vec![1, 2])] {
        let mut bench = Bench { queues: Queues::new(2, 1 << 20), ..Bench::new() };
        let groups = ["a", "b", "c"].repeat(jobs_each);
        let _replies: Vec<_> = groups.into_iter().map(|group| bench.leave(group)).collect();
        let rounds = std::iter::from_fn(|| bench.next());
        assert_eq!(rounds.map(|round| round.targets).collect::<Vec<_>>(), targets);
    }
}
