//! The applications that a caller is kept to.

use std::sync::Arc;

use rowmq_api::{Code, Kind, Problem};
use rowmq_commit::access::refuse_token;
use rowmq_store::{Catalog, Token, User};

/// The topics, groups and tokens that a caller may change, or may observe.
#[derive(Clone, Debug)]
pub(crate) enum Scope {
    All,
    /// The applications of a user. Only `Caller::read_scope` gives this for a viewer.
    Member(Arc<User>),
    /// The application of a token. Only `Caller::read_scope` gives this.
    Token(Arc<Token>),
}

impl Scope {
    pub fn includes(&self, application: &Option<String>) -> bool {
        match self {
            Self::All => true,
            Self::Member(user) => {
                user.spec.applications.iter().any(|it| Some(it.as_str()) == application.as_deref())
            }
            Self::Token(token) => token.spec.application == *application,
        }
    }

    /// Checks that the object is in the scope. A member gets the same error for a missing object as
    /// for an object of another application, so the error does not reveal which names exist.
    pub fn check(&self, catalog: &Catalog, kind: Kind, name: &str) -> Result<(), Problem> {
        let (holder, holder_name) = match self {
            Self::All => return Ok(()),
            Self::Member(user) => ("user", &user.name),
            Self::Token(token) => ("token", &token.name),
        };
        let application = match kind {
            Kind::Topic => catalog.topics.get(name).map(|it| &it.spec.application),
            Kind::Group => catalog.groups.get(name).map(|it| &it.spec.application),
            Kind::Token => catalog.tokens.get(name).map(|it| &it.spec.application),
        };
        if application.is_some_and(|application| self.includes(application)) {
            return Ok(());
        }
        let detail =
            format!("{kind} {name} is in no application of {holder} {holder_name}; ask an admin");
        Err(Problem::new(Code::Forbidden, detail))
    }

    pub(super) fn check_is_all(&self) -> Result<(), Problem> {
        match self {
            Self::All => Ok(()),
            Self::Member(user) => {
                let detail = format!("user {} may not do this; ask an admin", user.name);
                Err(Problem::new(Code::Forbidden, detail))
            }
            Self::Token(token) => Err(refuse_token(
                token,
                "read about all applications; use a token that has read and no application",
            )),
        }
    }
}
