//! Limits the changes that a user with the role `Member` may make. No change by a member can give
//! anyone access outside that member's applications.

use rowmq_api::{Code, Edit, GroupSpec, Invalid, Kind, Name, Problem, TokenSpec, TopicSpec};
use rowmq_store::Catalog;

use super::Scope;
use crate::broker::audit::object_of;

/// The checks for one caller. An admin passes all of them.
pub struct MemberLimits<'a> {
    pub scope: &'a Scope,
    pub catalog: &'a Catalog,
}

impl MemberLimits<'_> {
    /// The checks for every kind of change. The object does not have to exist.
    pub fn check_change(&self, kind: Kind, name: &Name, edit: &Edit) -> Result<(), Problem> {
        self.require(edit.manager.is_none(), "manager", "is for an admin to set; leave it out")?;
        let exists = self.catalog.manager(kind, name).is_some()
            || self.catalog.unreadable(object_of(kind), name).is_some();
        if exists { self.scope.check(self.catalog, kind, name) } else { Ok(()) }
    }

    pub fn check_topic(&self, name: &Name, spec: &TopicSpec) -> Result<(), Problem> {
        self.check_application(&spec.application)?;
        // Only an admin may change a mirror, because it reads with the broker's own credentials.
        let old = self.catalog.topics.get(name).and_then(|old| old.spec.mirror.as_ref());
        self.require(spec.mirror.as_ref() == old, "mirror", "is for an admin to change")
    }

    /// A member may add subscriptions only to topics of their own applications. A subscription that
    /// an admin has added may stay, if it is unchanged and the group stays in its application.
    pub fn check_group(&self, name: &Name, spec: &GroupSpec) -> Result<(), Problem> {
        self.check_application(&spec.application)?;
        let old =
            self.catalog.groups.get(name).filter(|old| old.spec.application == spec.application);
        let old = old.map_or(&[][..], |old| &old.spec.subscriptions);
        let mut added = spec.subscriptions.iter().filter(|it| !old.contains(it));
        added.try_for_each(|it| self.scope.check(self.catalog, Kind::Topic, &it.topic))
    }

    pub fn check_token(&self, name: &Name, spec: &TokenSpec) -> Result<(), Problem> {
        // This also limits `read`, which reaches no further than the token's application.
        self.check_application(&spec.application)?;
        // A member who sets the secret gets all of the token's rights. So the existing grants skip
        // the check only if the secret and the application are unchanged.
        let old = self.catalog.tokens.get(name).map(|old| &old.spec);
        let old = old.filter(|old| spec.sha256.is_none() || spec.sha256 == old.sha256);
        let old = old.filter(|old| old.application == spec.application);
        let lists = [
            (Kind::Topic, &spec.publish, old.map(|old| &old.publish)),
            (Kind::Group, &spec.consume, old.map(|old| &old.consume)),
        ];
        for (kind, names, kept) in lists {
            let mut added = names.iter().filter(|name| kept.is_none_or(|it| !it.contains(name)));
            added.try_for_each(|name| self.scope.check(self.catalog, kind, name))?;
        }
        Ok(())
    }

    fn check_application(&self, application: &Option<String>) -> Result<(), Problem> {
        self.require(self.scope.includes(application), "application", "must be one of your own")
    }

    /// Refuses the request's `field`, unless `is_allowed` is true or the caller is an admin.
    fn require(&self, is_allowed: bool, field: &str, reason: &str) -> Result<(), Problem> {
        if is_allowed || matches!(self.scope, Scope::All) {
            return Ok(());
        }
        Err(Problem::of_field(Code::Forbidden, Invalid::new(field, reason)))
    }
}
