//! What a token may do.
//!
//! A request is let in by the cached catalog, which may be outdated. So its job carries the hash of
//! its token, and the batch, which knows the current catalog anyway, has the last word.

use rowmq_api::{Code, Origin, Problem};
use rowmq_store::{Catalog, Token, TokenHash};

use crate::{
    failure::Result,
    job::{Job, Target, Work},
    publication::Publication,
};

/// Checks that the job's token, if it has one, has every right that the job needs.
///
/// Call this before anything else looks at the job, because other errors tell about its topics or
/// its group. A job that fails must have no effect.
pub(crate) fn check(job: &Job, catalog: &Catalog) -> Result<(), Problem> {
    let Some(hash) = job.work.token() else { return Ok(()) };
    let token = find_token(catalog, hash)?;
    if let Target::Group(group) = &job.target {
        check_consume(token, group)?;
    }
    let Work::Publish(publication) = &job.work else { return Ok(()) };
    publication.topics.iter().try_for_each(|topic| check_publish(token, &topic.name))?;
    // The secret has passed to another token, and the records still name the former.
    if publication.origin.token.as_ref() != Some(&token.name) {
        return Err(Problem::new(Code::Unauthorized, "the token has been replaced; try again"));
    }
    Ok(())
}

pub fn find_token<'a>(catalog: &'a Catalog, hash: &TokenHash) -> Result<&'a Token, Problem> {
    let unknown = || Problem::new(Code::Unauthorized, "the token is unknown or revoked; check it");
    catalog.tokens.with_hash(hash).map(AsRef::as_ref).ok_or_else(unknown)
}

pub fn check_publish(token: &Token, topic: &str) -> Result<(), Problem> {
    if token.spec.publish.iter().any(|it| it.as_str() == topic) {
        return Ok(());
    }
    Err(refuse_token(token, "publish to this topic; add the topic to its publish list"))
}

pub fn check_consume(token: &Token, group: &str) -> Result<(), Problem> {
    if token.spec.consume.iter().any(|it| it.as_str() == group) {
        return Ok(());
    }
    Err(refuse_token(token, "consume as this group; add the group to its consume list"))
}

pub fn refuse_token(token: &Token, action: &str) -> Problem {
    Problem::new(Code::Forbidden, format!("token {} may not {action}", token.name))
}

impl Publication {
    /// A copy whose records name `token` as their sender.
    pub fn sent_with(&self, token: &Token) -> Result<Self> {
        let mut copy = self.clone();
        copy.origin = Origin::new(Some(token.name.clone()), self.origin.client.clone());
        for message in &mut copy.messages {
            message.record = message.record.sent_with(&token.name)?;
        }
        Ok(copy)
    }
}
