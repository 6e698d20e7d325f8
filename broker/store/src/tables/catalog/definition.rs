//! One row of the catalog.

use std::{collections::HashSet, sync::Arc};

use rowmq_api::{Manager, Object};
use serde::Deserialize;

use crate::{
    Application, Catalog, Error, Group, Owner, Result, Token, Topic, UnreadableRow, User,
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
pub(super) const FORMAT: &str = "definition";

/// Identifies one state of a catalog row.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Version {
    pub id: i64,
    pub revision: i64,
}

#[derive(Clone)]
pub(super) enum Definition {
    Topic(Arc<Topic>),
    Group(Arc<Group>),
    Token(Arc<Token>),
    Application(Arc<Application>),
    User(Arc<User>),
    Requirement(Arc<Requirement>),
    Unreadable(Arc<UnreadableRow>),
}

impl Definition {
    /// Reads the columns `kind, name, definition`.
    pub fn read(id: i64, revision: i64, row: &mut Row) -> Result<Self> {
        let (kind, name, json) = (row.int()?, row.text()?, row.slice()?);
        let (kind, definition) = match kind {
            REQUIREMENT => return Ok(Self::Requirement(Requirement { id, feature: name }.into())),
            TOPIC => (Some(Object::Topic), from_json(FORMAT, json).map(Self::Topic)),
            GROUP => (Some(Object::Group), from_json(FORMAT, json).map(Self::Group)),
            TOKEN => (Some(Object::Token), from_json(FORMAT, json).map(Self::Token)),
            APPLICATION => {
                (Some(Object::Application), from_json(FORMAT, json).map(Self::Application))
            }
            USER => (Some(Object::User), from_json(FORMAT, json).map(Self::User)),
            _ => (None, Err(Error::Damaged(FORMAT))),
        };
        Ok(definition.ok().filter(|it| it.version().id == id).unwrap_or_else(|| {
            tracing::warn!(id, name, ?kind, "cannot read a row of rowmq_catalog");
            Self::Unreadable(
                UnreadableRow { id, revision, kind, name, owner: owner_in(json) }.into(),
            )
        }))
    }

    pub fn version(&self) -> Version {
        let (id, revision) = match self {
            Self::Topic(it) => (it.id.0, it.revision),
            Self::Group(it) => (it.id.0, it.revision),
            Self::Token(it) => (it.id, it.revision),
            Self::Application(it) => (it.id, it.revision),
            Self::User(it) => (it.id, it.revision),
            Self::Requirement(it) => (it.id, it.id),
            Self::Unreadable(it) => (it.id, it.revision),
        };
        Version { id, revision }
    }

    /// The row to write. `stored` is the JSON that it replaces, whose unknown fields are kept.
    pub fn row(&self, stored: Option<&[u8]>) -> Result<Vec<Value>> {
        let (kind, name, json) = match self {
            Self::Topic(it) => (TOPIC, it.name.as_str(), rewrite_json(FORMAT, stored, it)?),
            Self::Group(it) => (GROUP, it.name.as_str(), rewrite_json(FORMAT, stored, it)?),
            Self::Token(it) => (TOKEN, it.name.as_str(), rewrite_json(FORMAT, stored, it)?),
            Self::Application(it) => {
                (APPLICATION, it.name.as_str(), rewrite_json(FORMAT, stored, it)?)
            }
            Self::User(it) => (USER, it.name.as_str(), rewrite_json(FORMAT, stored, it)?),
            Self::Requirement(it) => (REQUIREMENT, it.feature.as_str(), "{}".into()),
            Self::Unreadable(_) => return Err(Error::Damaged(FORMAT)),
        };
        let Version { id, revision } = self.version();
        Ok(values![id, kind, name, revision, json])
    }

    pub fn add_to(self, catalog: &mut Catalog) {
        match self {
            Self::Topic(topic) => catalog.put_topic(topic),
            Self::Group(group) => catalog.put_group(group),
            Self::Token(token) => catalog.tokens.insert(token.name.clone(), token),
            Self::Application(it) => catalog.applications.insert(it.name.clone(), it),
            Self::User(user) => catalog.users.insert(user.name.clone(), user),
            Self::Requirement(it) => catalog.requirements.push(it),
            Self::Unreadable(it) => catalog.unreadable.push(it),
        }
    }

    /// The version of every row of `catalog`.
    pub fn versions_in(catalog: &Catalog) -> HashSet<Version> {
        (catalog.topics.values().cloned().map(Self::Topic))
            .chain(catalog.groups.values().cloned().map(Self::Group))
            .chain(catalog.tokens.values().cloned().map(Self::Token))
            .chain(catalog.applications.values().cloned().map(Self::Application))
            .chain(catalog.users.values().cloned().map(Self::User))
            .chain(catalog.requirements.iter().cloned().map(Self::Requirement))
            .chain(catalog.unreadable.iter().cloned().map(Self::Unreadable))
            .map(|definition| definition.version())
            .collect()
    }
}

/// Reads only the owner from a definition that cannot be read as a whole.
fn owner_in(json: &[u8]) -> Option<Owner> {
    #[derive(Deserialize)]
    struct Fields {
        spec: Spec,
        manager: Option<Manager>,
    }
    #[derive(Deserialize)]
    struct Spec {
        application: Option<String>,
    }
    let Fields { spec, manager } = serde_json::from_slice(json).ok()?;
    Some(Owner::new(&spec.application, manager.as_ref()))
}
