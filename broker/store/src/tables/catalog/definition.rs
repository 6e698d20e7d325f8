//! One row of the catalog.

use std::{collections::HashMap, sync::Arc};

use rowmq_api::{Manager, Object};
use serde::Deserialize;

use crate::{
    Application, Catalog, Error, Group, Owner, Result, Token, Topic, Unreadable, User,
    catalog::Requirement,
    encoding::{from_json, rewrite_json},
    sql::{Row, Value, values},
};

const REQUIREMENT: i64 = 0;
const TOPIC: i64 = 1;
const GROUP: i64 = 2;
const TOKEN: i64 = 3;
const APPLICATION: i64 = 4;
const USER: i64 = 5;
pub(super) const WHAT: &str = "definition";

#[derive(Clone)]
pub(super) enum Definition {
    Topic(Arc<Topic>),
    Group(Arc<Group>),
    Token(Arc<Token>),
    Application(Arc<Application>),
    User(Arc<User>),
    Requirement(Arc<Requirement>),
    Unreadable(Arc<Unreadable>),
}

impl Definition {
    /// Reads the columns `kind, name, definition`.
    pub fn read(id: i64, revision: i64, row: &mut Row) -> Result<Self> {
        let (kind, name, json) = (row.int()?, row.text()?, row.slice()?);
        let (kind, definition) = match kind {
            REQUIREMENT => return Ok(Self::Requirement(Requirement { id, feature: name }.into())),
            TOPIC => (Some(Object::Topic), from_json(WHAT, json).map(Self::Topic)),
            GROUP => (Some(Object::Group), from_json(WHAT, json).map(Self::Group)),
            TOKEN => (Some(Object::Token), from_json(WHAT, json).map(Self::Token)),
            APPLICATION => {
                (Some(Object::Application), from_json(WHAT, json).map(Self::Application))
            }
            USER => (Some(Object::User), from_json(WHAT, json).map(Self::User)),
            _ => (None, Err(Error::Damaged(WHAT))),
        };
        Ok(definition.ok().filter(|it| it.version().0 == id).unwrap_or_else(|| {
            tracing::warn!(id, name, ?kind, "cannot read a row of rowmq_catalog");
            Self::Unreadable(Unreadable { id, revision, kind, name, owner: owner_in(json) }.into())
        }))
    }

    /// Its id and its revision.
    pub fn version(&self) -> (i64, i64) {
        match self {
            Self::Topic(it) => (it.id, it.revision),
            Self::Group(it) => (it.id, it.revision),
            Self::Token(it) => (it.id, it.revision),
            Self::Application(it) => (it.id, it.revision),
            Self::User(it) => (it.id, it.revision),
            Self::Requirement(it) => (it.id, it.id),
            Self::Unreadable(it) => (it.id, it.revision),
        }
    }

    /// The row that replaces one with the definition `stored`.
    pub fn row(&self, stored: Option<&[u8]>) -> Result<Vec<Value>> {
        let (kind, name, json) = match self {
            Self::Topic(it) => (TOPIC, it.name.as_str(), rewrite_json(WHAT, stored, it)?),
            Self::Group(it) => (GROUP, it.name.as_str(), rewrite_json(WHAT, stored, it)?),
            Self::Token(it) => (TOKEN, it.name.as_str(), rewrite_json(WHAT, stored, it)?),
            Self::Application(it) => {
                (APPLICATION, it.name.as_str(), rewrite_json(WHAT, stored, it)?)
            }
            Self::User(it) => (USER, it.name.as_str(), rewrite_json(WHAT, stored, it)?),
            Self::Requirement(it) => (REQUIREMENT, it.feature.as_str(), "{}".into()),
            Self::Unreadable(_) => return Err(Error::Damaged(WHAT)),
        };
        let (id, revision) = self.version();
        Ok(values![id, kind, name, revision, json])
    }

    pub fn add_to(self, catalog: &mut Catalog) {
        match self {
            Self::Topic(topic) => drop(catalog.topics.insert(topic.name.clone(), topic)),
            Self::Group(group) => drop(catalog.groups.insert(group.name.clone(), group)),
            Self::Token(token) => drop(catalog.tokens.insert(token.name.clone(), token)),
            Self::Application(it) => drop(catalog.applications.insert(it.name.clone(), it)),
            Self::User(user) => drop(catalog.users.insert(user.name.clone(), user)),
            Self::Requirement(it) => catalog.requirements.push(it),
            Self::Unreadable(it) => catalog.unreadable.push(it),
        }
    }

    /// All of `catalog` as it is stored, by id and revision.
    pub fn all_of(catalog: &Catalog) -> HashMap<(i64, i64), Self> {
        // A stored group comes after its copy with hidden feeds, and so replaces that copy.
        let groups = catalog.groups.values().chain(&catalog.stored_groups);
        (catalog.topics.values().cloned().map(Self::Topic))
            .chain(groups.cloned().map(Self::Group))
            .chain(catalog.tokens.values().cloned().map(Self::Token))
            .chain(catalog.applications.values().cloned().map(Self::Application))
            .chain(catalog.users.values().cloned().map(Self::User))
            .chain(catalog.requirements.iter().cloned().map(Self::Requirement))
            .chain(catalog.unreadable.iter().cloned().map(Self::Unreadable))
            .map(|definition| (definition.version(), definition))
            .collect()
    }
}

fn owner_in(json: &[u8]) -> Option<Owner> {
    #[derive(Deserialize)]
    struct Stored {
        spec: Spec,
        manager: Option<Manager>,
    }
    #[derive(Deserialize)]
    struct Spec {
        application: Option<String>,
    }
    let Stored { spec, manager } = serde_json::from_slice(json).ok()?;
    Some(Owner::new(&spec.application, manager.as_ref()))
}
