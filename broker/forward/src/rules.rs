//! Which jobs are forwarded, and what becomes of a job that gets no result.

use rowmq_api::{
    Code, Problem,
    affinity::{OWN_COMMIT_BYTES, TopicHash},
};
use rowmq_commit::{Target, Work};
use rowmq_engine::Verdict;
use rowmq_store::Catalog;

use crate::wire::Reply;

/// Heavier jobs run where they arrive, because they would hold up all others on a link.
const MAX_FORWARDED_WEIGHT: usize = 8 << 20;

/// The topic whose preferred broker should run `works`. `None` if they should run where they are.
pub(crate) fn deciding_topic(
    catalog: &Catalog,
    target: &Target,
    works: &[Work],
) -> Option<TopicHash> {
    if works.iter().map(Work::weight).sum::<usize>() > MAX_FORWARDED_WEIGHT {
        return None;
    }
    match target {
        Target::Topic(name) => {
            let pays_for_a_commit = works.iter().map(record_bytes).sum::<usize>()
                >= OWN_COMMIT_BYTES
                && catalog.topics.get(name).is_some_and(|topic| topic.spec.partitions > 1);
            (!pays_for_a_commit).then(|| TopicHash::of(name))
        }
        Target::Group(name) => {
            let subscriptions = &catalog.groups.get(name)?.spec.subscriptions;
            subscriptions.iter().map(|it| TopicHash::of(&it.topic)).min()
        }
        Target::Producer(_) => None,
    }
}

fn record_bytes(work: &Work) -> usize {
    let Work::Publish(publication) = work else { return 0 };
    publication.messages.iter().map(|message| message.record.bytes().len()).sum()
}

/// How many of the first replies stand. A peer that has no database has done nothing, so this
/// broker may try the jobs itself, but not those that a later job of the same target has overtaken.
pub(crate) fn count_final(replies: &[Reply]) -> usize {
    let is_final = |reply: &Reply| !reply.as_ref().is_err_and(|it| it.code == Code::Unavailable);
    replies.iter().rposition(is_final).map_or(0, |last| last + 1)
}

/// Whether `work` may run again, although a peer may have run it or may still do so.
pub(crate) fn may_repeat(work: &Work) -> bool {
    match work {
        Work::Publish(publication) => publication.idempotency.is_some(),
        // A late copy of an extension could shorten a lease that has been extended again.
        Work::Settle { verdict, .. } => !matches!(verdict, Verdict::Extend { .. }),
        Work::Receive(_) => true,
        _ => false,
    }
}

/// What the caller is told of a repeat. The first try may have succeeded, so a failure of the
/// repeat does not mean that nothing was done.
pub(crate) fn reply_to_repeat(work: &Work, reply: Reply) -> Reply {
    match (work, reply) {
        (Work::Receive(receive), reply) if receive.acks.is_empty() => reply,
        // A repeated ack succeeds. Any other verdict finds stale what its first try has ended.
        (Work::Settle { verdict, .. }, Ok(result))
            if !result.stale.is_empty() && !matches!(verdict, Verdict::Ack { .. }) =>
        {
            Err(outcome_unknown())
        }
        (_, reply) => reply.map_err(|_| outcome_unknown()),
    }
}

pub(crate) fn outcome_unknown() -> Problem {
    Problem::new(
        Code::OutcomeUnknown,
        "another broker was to commit this and did not answer, so it may have happened; try \
         again, and give a publish an Idempotency-Key to make that safe",
    )
}

#[cfg(test)]
mod tests {
    use rowmq_commit::{DecodedReceipt, JobResult};
    use rowmq_engine::{DeliveryId, Offset};
    use rowmq_store::CursorId;

    use super::*;

    fn refused(code: Code) -> Reply {
        Err(Problem::new(code, ""))
    }

    #[test]
    fn only_the_last_jobs_that_found_no_database_are_tried_here() {
        let done = || Ok(JobResult::default());
        let away = || refused(Code::Unavailable);
        assert_eq!(count_final(&[away(), away()]), 0);
        assert_eq!(count_final(&[away(), done(), away()]), 2);
        assert_eq!(count_final(&[away(), refused(Code::OutcomeUnknown)]), 2);
    }

    #[test]
    fn a_job_whose_late_copy_could_do_harm_is_not_repeated() {
        let settle = |verdict| Work::Settle { receipts: [].into(), verdict, token: None };
        assert!(may_repeat(&settle(Verdict::ACK)));
        assert!(!may_repeat(&settle(Verdict::Extend { lease: rowmq_api::Span::from_secs(1) })));
        assert!(!may_repeat(&Work::Deregister("c".parse().unwrap())));
    }

    #[test]
    fn a_repeat_never_claims_that_nothing_was_done() {
        let delivery_id = DeliveryId { token: 1, offset: Offset(0) };
        let receipt = DecodedReceipt { cursor: CursorId(1), delivery_id };
        let stale = || Ok(JobResult { stale: vec![receipt], ..JobResult::default() });
        let code = |verdict, reply| {
            let work = Work::Settle { receipts: [receipt].into(), verdict, token: None };
            reply_to_repeat(&work, reply).err().map(|problem| problem.code)
        };
        assert_eq!(code(Verdict::Release, Ok(JobResult::default())), None);
        assert_eq!(code(Verdict::Release, stale()), Some(Code::OutcomeUnknown));
        assert_eq!(code(Verdict::ACK, stale()), None);
        assert_eq!(code(Verdict::ACK, refused(Code::Unavailable)), Some(Code::OutcomeUnknown));
    }
}
