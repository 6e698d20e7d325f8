//! The versions of the catalog's objects, which are their `ETag`s.
//!
//! A version is a hash of the object's id and of what people edit. A row's revision would not do,
//! because it also changes when a consumer joins a broadcast or a group is paused.

use rowmq_api::{
    ApplicationSpec, GroupSpec, Name, Named, Object, TokenSpec, TopicSpec, UserSpec, Version,
};
use serde::Serialize;

use super::{Application, Catalog, Group, Token, Topic, User};

/// An object that people read and replace as a whole.
pub trait Editable {
    type Spec;

    fn version(&self) -> Version;

    /// The object as a list shows it, but without its version, which takes time to compute.
    fn unversioned(&self) -> Named<Self::Spec>;

    fn named(&self) -> Named<Self::Spec> {
        let mut entry = self.unversioned();
        entry.version = Some(self.version());
        entry
    }
}

impl Catalog {
    /// `None` if there is no such object. An unreadable row has a version that no caller knows.
    pub fn version(&self, kind: Object, name: &Name) -> Option<Version> {
        let readable = match kind {
            Object::Topic => self.topics.get(name).map(|it| it.version()),
            Object::Group => self.groups.get(name).map(|it| it.version()),
            Object::Token => self.tokens.get(name).map(|it| it.version()),
            Object::Application => self.applications.get(name).map(|it| it.version()),
            Object::User => self.users.get(name).map(|it| it.version()),
            _ => None,
        };
        readable.or_else(|| self.unreadable(kind, name).map(|row| hash((row.id, row.revision))))
    }
}

fn hash(parts: impl Serialize) -> Version {
    // Only a map with keys that are not strings could fail, and no spec has one.
    Version::of(serde_json::to_vec(&parts).unwrap_or_default())
}

impl Editable for Topic {
    type Spec = TopicSpec;

    fn version(&self) -> Version {
        hash((self.id, &self.spec, &self.manager))
    }

    fn unversioned(&self) -> Named<TopicSpec> {
        let mut entry = Named::new(self.name.clone(), self.spec.clone());
        entry.manager.clone_from(&self.manager);
        entry
    }
}

impl Editable for Group {
    type Spec = GroupSpec;

    fn version(&self) -> Version {
        hash((self.id, &self.spec, &self.manager))
    }

    fn unversioned(&self) -> Named<GroupSpec> {
        let mut entry = Named::new(self.name.clone(), self.spec.clone());
        entry.manager.clone_from(&self.manager);
        entry.paused = self.paused;
        entry
    }
}

impl Editable for Token {
    type Spec = TokenSpec;

    fn version(&self) -> Version {
        hash((self.id, &self.spec, &self.manager))
    }

    fn unversioned(&self) -> Named<TokenSpec> {
        let mut entry = Named::new(self.name.clone(), self.spec.clone());
        entry.manager.clone_from(&self.manager);
        entry
    }
}

impl Editable for Application {
    type Spec = ApplicationSpec;

    fn version(&self) -> Version {
        hash((self.id, &self.spec))
    }

    fn unversioned(&self) -> Named<ApplicationSpec> {
        Named::new(self.name.clone(), self.spec.clone())
    }
}

impl Editable for User {
    type Spec = UserSpec;

    fn version(&self) -> Version {
        hash((self.id, &self.spec, self.credential))
    }

    fn unversioned(&self) -> Named<UserSpec> {
        Named::new(self.name.clone(), self.spec.clone())
    }
}
