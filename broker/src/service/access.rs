//! What a caller may do.

use std::collections::HashSet;

use rowmq_api::{Addressed, Code, Invalid, Name, Origin, Problem};
use rowmq_store::Catalog;

use super::Broker;
use crate::failure::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Admin,
    /// Whoever sent the secret with this hash. It may belong to no token at all.
    Bearer(String),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Right<'a> {
    Administer,
    Publish(&'a str),
    Consume(&'a str),
    /// Any token may find the brokers.
    Connect,
}

impl Caller {
    pub(super) fn check(&self, catalog: &Catalog, right: Right) -> Result<(), Problem> {
        let Self::Bearer(hash) = self else { return Ok(()) };
        let unknown =
            || Problem::new(Code::Unauthorized, "the token is unknown or revoked; check it");
        let token = catalog.token_with_hash(hash).ok_or_else(unknown)?;
        let action = match right {
            Right::Publish(topic) if token.spec.publish.iter().any(|it| **it == *topic) => {
                return Ok(());
            }
            Right::Consume(group) if token.spec.consume.iter().any(|it| **it == *group) => {
                return Ok(());
            }
            Right::Connect => return Ok(()),
            Right::Publish(_) => "publish to this topic; add the topic to its publish list",
            Right::Consume(_) => "consume as this group; add the group to its consume list",
            Right::Administer => "do this; use the admin token",
        };
        Err(Problem::new(Code::Forbidden, format!("token {} may not {action}", token.name)))
    }

    pub(super) fn check_publish<'a>(
        &self,
        catalog: &Catalog,
        mut topics: impl Iterator<Item = &'a Name>,
    ) -> Result<(), Problem> {
        topics.try_for_each(|topic| self.check(catalog, Right::Publish(topic)))
    }
}

impl Broker {
    /// What a trace says of an authorised caller that calls itself `client`.
    pub fn origin(&self, caller: &Caller, client: Option<Name>) -> Origin {
        let Caller::Bearer(hash) = caller else { return Origin::new(None, client) };
        let catalog = self.storage.cached_catalog();
        Origin::new(catalog.token_with_hash(hash).map(|token| token.name.clone()), client)
    }

    /// Goes by the catalog as it is now, so a token works, or stops working, on all brokers at once.
    pub async fn authorize(&self, caller: &Caller, right: Right<'_>) -> Result<()> {
        if *caller != Caller::Admin {
            caller.check(&*self.storage.current_catalog().await?, right)?;
        }
        Ok(())
    }

    /// Authorises the messages in the request's `field`, whose topics the path does not name.
    pub(super) async fn authorize_messages(
        &self,
        caller: &Caller,
        field: &str,
        messages: &[Addressed],
    ) -> Result<()> {
        if *caller == Caller::Admin {
            return Ok(());
        }
        let (catalog, mut checked) = (self.storage.current_catalog().await?, HashSet::new());
        for (index, Addressed { topic, .. }) in messages.iter().enumerate() {
            if checked.insert(topic) {
                caller.check(&catalog, Right::Publish(topic)).map_err(|problem| {
                    let fault = Invalid::new(format!("{field}[{index}].topic"), problem.detail);
                    Problem::of_field(problem.code, fault)
                })?;
            }
        }
        Ok(())
    }
}
