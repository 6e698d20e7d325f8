//! What a caller may do.

pub(super) mod grants;
pub(super) mod member_limits;

use std::{collections::HashSet, sync::Arc};

use rowmq_api::{Addressed, Code, Invalid, Kind, Name, Origin, Problem, Role};
use rowmq_commit::{
    Result,
    access::{check_consume, check_publish, find_token, refuse_token},
};
use rowmq_store::{Catalog, Token, TokenHash, User};

use super::Broker;

/// Who sent a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    /// A program that sent the admin token, or any program if the broker has no admin token.
    Admin,
    /// The admin, at the console. Unlike `Admin`, this counts as a person, so transaction decisions
    /// are written to the audit log.
    AdminSession,
    /// The broker itself, when it applies manifests or creates a missing topic or group.
    Broker,
    /// A program that sent the secret with this hash. The secret may match no token.
    Bearer(TokenHash),
    /// A user who has signed in. `credential` identifies the password that was used, so a change of
    /// password ends the session.
    User { name: Name, credential: i64 },
}

/// The right that an operation requires of its caller.
#[derive(Clone, Copy, Debug)]
pub enum Right<'a> {
    /// Only admins have this right.
    Administer,
    /// Admins and members have this right, and tokens do not. A member can use it only within their
    /// own applications.
    Operate,
    /// Publishing to this topic.
    Publish(&'a str),
    /// Consuming as this group.
    Consume(&'a str),
    /// Every known caller has this right. It is enough to list the brokers.
    Connect,
}

/// The topics, groups and tokens that a person may see and change.
#[derive(Clone, Debug)]
pub(crate) enum Scope {
    All,
    Member(Arc<User>),
}

impl Scope {
    pub fn includes(&self, application: &Option<String>) -> bool {
        let Self::Member(user) = self else { return true };
        user.spec.applications.iter().any(|own| Some(own.as_str()) == application.as_deref())
    }

    /// Checks that the object is in the scope. A member gets the same error for a missing object as
    /// for an object of another application, so the error does not reveal which names exist.
    pub fn check(&self, catalog: &Catalog, kind: Kind, name: &str) -> Result<(), Problem> {
        let Self::Member(user) = self else { return Ok(()) };
        let application = match kind {
            Kind::Topic => catalog.topics.get(name).map(|it| &it.spec.application),
            Kind::Group => catalog.groups.get(name).map(|it| &it.spec.application),
            Kind::Token => catalog.tokens.get(name).map(|it| &it.spec.application),
        };
        if application.is_some_and(|application| self.includes(application)) {
            return Ok(());
        }
        let detail =
            format!("{kind} {name} is in no application of user {}; ask an admin", user.name);
        Err(Problem::new(Code::Forbidden, detail))
    }
}

impl Caller {
    pub fn is_person(&self) -> bool {
        matches!(self, Self::AdminSession | Self::User { .. })
    }

    /// The token for a job to carry, so that its batch checks the caller's rights.
    pub fn token(&self) -> Option<TokenHash> {
        if let Self::Bearer(hash) = self { Some(*hash) } else { None }
    }

    /// Whether the caller has every right, whatever the catalog says. This is not true of a user
    /// with the role `Admin`, who can lose that role.
    fn is_always_admin(&self) -> bool {
        matches!(self, Self::Admin | Self::AdminSession | Self::Broker)
    }

    /// The scope of a person or of the admin. A token has no scope, and gets an error.
    pub fn scope(&self, catalog: &Catalog) -> Result<Scope, Problem> {
        match self {
            Self::Admin | Self::AdminSession | Self::Broker => Ok(Scope::All),
            Self::Bearer(hash) => Err(needs_admin(find_token(catalog, hash)?)),
            Self::User { name, credential } => match catalog.users.get(name) {
                Some(user) if user.credential != *credential => Err(signed_out()),
                Some(user) if user.spec.role == Role::Admin => Ok(Scope::All),
                Some(user) => Ok(Scope::Member(user.clone())),
                None => Err(signed_out()),
            },
        }
    }

    pub fn check(&self, catalog: &Catalog, right: Right) -> Result<(), Problem> {
        if let Self::Bearer(hash) = self {
            return check_token(find_token(catalog, hash)?, right);
        }
        match (self.scope(catalog)?, right) {
            (scope, Right::Publish(topic)) => scope.check(catalog, Kind::Topic, topic),
            (scope, Right::Consume(group)) => scope.check(catalog, Kind::Group, group),
            (Scope::Member(user), Right::Administer) => {
                let detail = format!("user {} may not do this; ask an admin", user.name);
                Err(Problem::new(Code::Forbidden, detail))
            }
            _ => Ok(()),
        }
    }

    /// The caller's name in the audit log.
    pub(super) fn audit_name(&self, catalog: &Catalog) -> String {
        match self {
            Self::Admin | Self::AdminSession => "admin".to_owned(),
            Self::Broker => "broker".to_owned(),
            Self::Bearer(hash) => {
                format!("token/{}", catalog.tokens.with_hash(hash).map_or("", |it| &it.name))
            }
            Self::User { name, .. } => format!("user/{name}"),
        }
    }

    pub(super) fn check_publish<'a>(
        &self,
        catalog: &Catalog,
        mut topics: impl Iterator<Item = &'a Name>,
    ) -> Result<(), Problem> {
        topics.try_for_each(|topic| self.check(catalog, Right::Publish(topic)))
    }
}

fn check_token(token: &Token, right: Right) -> Result<(), Problem> {
    match right {
        Right::Publish(topic) => check_publish(token, topic),
        Right::Consume(group) => check_consume(token, group),
        Right::Connect => Ok(()),
        Right::Administer | Right::Operate => Err(needs_admin(token)),
    }
}

fn needs_admin(token: &Token) -> Problem {
    refuse_token(token, "do this; use the admin token")
}

pub(super) fn signed_out() -> Problem {
    Problem::new(Code::Unauthorized, "the session has ended; sign in again")
}

impl Broker {
    /// The sender that a message's trace shows for an authorised caller. `client` is the name that
    /// the caller gave itself.
    pub fn origin(&self, caller: &Caller, client: Option<Name>) -> Origin {
        let hash = match caller {
            Caller::Bearer(hash) => hash,
            Caller::User { name, .. } => return Origin::new(None, Some(name.clone())),
            _ => return Origin::new(None, client),
        };
        let catalog = self.storage.cached_catalog();
        Origin::new(catalog.tokens.with_hash(hash).map(|token| token.name.clone()), client)
    }

    /// The catalog to check the caller's rights against. It is read from the database, so that a
    /// token starts or stops working on all brokers at once. The admin's rights do not depend on
    /// the catalog, so the admin needs no read.
    pub async fn catalog_to_authorize(&self, caller: &Caller) -> Result<Arc<Catalog>, Problem> {
        match caller.is_always_admin() {
            true => Ok(self.storage.cached_catalog()),
            false => self.storage.current_catalog().await,
        }
    }

    pub async fn authorize(&self, caller: &Caller, right: Right<'_>) -> Result<()> {
        Ok(caller.check(&*self.catalog_to_authorize(caller).await?, right)?)
    }

    /// Whether a job that carries [`Caller::token`] may be queued without a read of the catalog.
    /// `false` is no refusal, because the cached catalog may lack a new right.
    pub fn presumes(&self, caller: &Caller, right: Right) -> bool {
        match caller {
            Caller::Bearer(_) => caller.check(&self.storage.cached_catalog(), right).is_ok(),
            _ => caller.is_always_admin(),
        }
    }

    /// Checks that the caller may publish to the topic of each message in the request's `field`.
    /// The handle has not checked these topics, because the request's path does not name them.
    /// The job must carry [`Caller::token`].
    pub(super) async fn authorize_messages(
        &self,
        caller: &Caller,
        field: &str,
        messages: &[Addressed],
    ) -> Result<()> {
        let mut runs = messages.chunk_by(|one, next| one.topic == next.topic);
        if runs.all(|run| self.presumes(caller, Right::Publish(&run[0].topic))) {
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
