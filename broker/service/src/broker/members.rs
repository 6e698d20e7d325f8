//! What a member may declare. No change of theirs gives anyone access beyond their applications.

use rowmq_api::{Code, Edit, GroupSpec, Invalid, Kind, Name, Problem, TokenSpec, TopicSpec};
use rowmq_store::Catalog;

use super::{Scope, audit::object_of};

pub(super) struct Limits<'a> {
    pub scope: &'a Scope,
    pub catalog: &'a Catalog,
}

impl Limits<'_> {
    /// For any change to an object, which need not exist.
    pub fn check_change(&self, kind: Kind, name: &Name, edit: &Edit) -> Result<(), Problem> {
        self.unless(edit.manager.is_none(), "manager", "is for an admin to set; leave it out")?;
        let exists = self.catalog.manager(kind, name).is_some()
            || self.catalog.unreadable(object_of(kind), name).is_some();
        if exists { self.scope.check(self.catalog, kind, name) } else { Ok(()) }
    }

    pub fn check_topic(&self, name: &Name, spec: &TopicSpec) -> Result<(), Problem> {
        self.check_application(&spec.application)?;
        // A mirror reads with the broker's own credentials.
        let old = self.catalog.topics.get(name).and_then(|old| old.spec.mirror.as_ref());
        self.unless(spec.mirror.as_ref() == old, "mirror", "is for an admin to change")
    }

    /// What an admin has granted beyond the member's applications may stay, as it is, in the
    /// application that it was granted to.
    pub fn check_group(&self, name: &Name, spec: &GroupSpec) -> Result<(), Problem> {
        self.check_application(&spec.application)?;
        let old =
            self.catalog.groups.get(name).filter(|old| old.spec.application == spec.application);
        let old = old.map_or(&[][..], |old| &old.spec.subscriptions);
        let mut added = spec.subscriptions.iter().filter(|it| !old.contains(it));
        added.try_for_each(|it| self.scope.check(self.catalog, Kind::Topic, &it.topic))
    }

    pub fn check_token(&self, name: &Name, spec: &TokenSpec) -> Result<(), Problem> {
        self.check_application(&spec.application)?;
        // Whoever chooses the secret gets all that the token may do.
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
        self.unless(self.scope.has(application), "application", "must be one of your own")
    }

    fn unless(&self, is_allowed: bool, field: &str, reason: &str) -> Result<(), Problem> {
        if is_allowed || matches!(self.scope, Scope::All) {
            return Ok(());
        }
        Err(Problem::of_field(Code::Forbidden, Invalid::new(field, reason)))
    }
}
