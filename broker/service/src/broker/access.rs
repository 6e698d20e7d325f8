//! What a caller may do.

pub(super) mod grants;
pub(super) mod member_limits;
pub(super) mod read_only;
mod scope;

use std::{collections::HashSet, sync::Arc};

use rowmq_api::{Addressed, Code, Invalid, Kind, Name, Origin, Problem, Role};
use rowmq_commit::{
    Result,
    access::{check_consume, check_publish, find_token, refuse_token},
};
use rowmq_store::{Catalog, Token, TokenHash, User};

pub(crate) use self::scope::Scope;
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
    /// Admins and members have this right, and viewers and tokens do not. A member can use it only
    /// within their own applications.
    Operate,
    /// Reading lists and stats, which show nothing of a message's content. Every person has this
    /// right, and so has a token with `read`. Each can use it only within their applications.
    Observe,
    /// Like `Observe`, for what cannot be limited to some applications.
    ObserveAll,
    /// Reading this topic's spec. Its producers may do so too.
    ObserveTopic(&'a str),
    /// Reading this group's spec, stats and consumers. Its consumers may do so too.
    ObserveGroup(&'a str),
    /// Signing out and changing one's password. Every person has this right, and tokens do not.
    OwnAccount,
    /// Publishing to this topic.
    Publish(&'a str),
    /// Consuming as this group.
    Consume(&'a str),
    /// Every known caller has this right. It is enough to list the brokers.
    Connect,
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

    /// What the caller may change, and whose messages they may read. A viewer or a token gets an
    /// error.
    pub fn scope(&self, catalog: &Catalog) -> Result<Scope, Problem> {
        match self {
            Self::Admin | Self::AdminSession | Self::Broker => Ok(Scope::All),
            Self::Bearer(hash) => Err(needs_admin(find_token(catalog, hash)?)),
            Self::User { name, credential } => {
                let user = find_user(catalog, name, *credential)?;
                match user.spec.role {
                    Role::Admin => Ok(Scope::All),
                    Role::Member => Ok(Scope::Member(user.clone())),
                    _ => Err(needs_more_than_viewing(user)),
                }
            }
        }
    }

    /// What the caller may see in lists and stats. Never use this for a change, or for the content
    /// of messages. A viewer or a token that has no application sees all applications.
    pub fn read_scope(&self, catalog: &Catalog) -> Result<Scope, Problem> {
        match self {
            Self::Admin | Self::AdminSession | Self::Broker => Ok(Scope::All),
            Self::Bearer(hash) => {
                let token = find_token(catalog, hash)?;
                match (token.spec.read, &token.spec.application, catalog.tokens.with_hash(hash)) {
                    (true, None, _) => Ok(Scope::All),
                    (true, Some(_), Some(token)) => Ok(Scope::Token(token.clone())),
                    _ => Err(needs_read(token)),
                }
            }
            Self::User { name, credential } => {
                let user = find_user(catalog, name, *credential)?;
                match user.spec.role {
                    Role::Admin => Ok(Scope::All),
                    Role::Viewer if user.spec.applications.is_empty() => Ok(Scope::All),
                    _ => Ok(Scope::Member(user.clone())),
                }
            }
        }
    }

    pub fn check(&self, catalog: &Catalog, right: Right) -> Result<(), Problem> {
        let token = match self {
            Self::Bearer(hash) => Some(find_token(catalog, hash)?),
            _ => None,
        };
        match (right, token) {
            (Right::Publish(topic), Some(token)) => check_publish(token, topic),
            (Right::Publish(topic), None) => {
                self.scope(catalog)?.check(catalog, Kind::Topic, topic)
            }
            (Right::Consume(group), Some(token)) => check_consume(token, group),
            (Right::Consume(group), None) => {
                self.scope(catalog)?.check(catalog, Kind::Group, group)
            }
            (Right::Operate, _) => self.scope(catalog).map(drop),
            (Right::Administer, _) => self.scope(catalog)?.check_is_all(),
            (Right::Connect, Some(_)) => Ok(()),
            (Right::OwnAccount, Some(token)) => Err(needs_admin(token)),
            (Right::Observe | Right::Connect | Right::OwnAccount, _) => {
                self.read_scope(catalog).map(drop)
            }
            (Right::ObserveAll, _) => self.read_scope(catalog)?.check_is_all(),
            (Right::ObserveTopic(topic), _) => {
                let listed = token.map(|token| (token, check_publish(token, topic)));
                self.check_observe(catalog, Kind::Topic, topic, listed)
            }
            (Right::ObserveGroup(group), _) => {
                let listed = token.map(|token| (token, check_consume(token, group)));
                self.check_observe(catalog, Kind::Group, group, listed)
            }
        }
    }

    /// `listed` is the caller's token, and whether its `publish` or `consume` names the object.
    fn check_observe(
        &self,
        catalog: &Catalog,
        kind: Kind,
        name: &str,
        listed: Option<(&Token, Result<(), Problem>)>,
    ) -> Result<(), Problem> {
        match listed {
            Some((token, listed)) if listed.is_ok() || !token.spec.read => listed,
            _ => self.read_scope(catalog)?.check(catalog, kind, name),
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

fn find_user<'a>(
    catalog: &'a Catalog,
    name: &Name,
    credential: i64,
) -> Result<&'a Arc<User>, Problem> {
    catalog.users.get(name).filter(|user| user.credential == credential).ok_or_else(signed_out)
}

fn needs_more_than_viewing(user: &User) -> Problem {
    let detail = format!(
        "user {} is a viewer, who sees no messages and changes nothing; ask an admin",
        user.name
    );
    Problem::new(Code::Forbidden, detail)
}

fn needs_read(token: &Token) -> Problem {
    refuse_token(token, "do this; use the admin token, or a token that has read")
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
            false => self.current_catalog().await,
        }
    }

    /// A read of the database is a large future, which every request would otherwise carry and copy.
    pub(super) async fn current_catalog(&self) -> Result<Arc<Catalog>, Problem> {
        Box::pin(self.storage.current_catalog()).await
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
        let (catalog, mut checked) = (self.current_catalog().await?, HashSet::new());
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
