//! Who may change an object that a manifest has declared.

use rowmq_api::{Code, Edit, Kind, Manager, Name, Problem};

/// An existing object, with the manifest that manages it, if any.
#[derive(Clone, Copy)]
pub(super) struct ExistingObject<'a> {
    pub kind: Kind,
    pub name: &'a Name,
    pub manager: Option<&'a Manager>,
}

impl ExistingObject<'_> {
    /// Checks that `edit` may change the object, and returns the object's manager after that put.
    pub fn after_put(self, edit: &Edit) -> Result<Option<Manager>, Problem> {
        self.check(edit.manager.as_deref(), edit.adopt)?;
        // An orphan that is edited by hand keeps its manager, so its old manifest can take it back.
        Ok(manager_of(edit).or(self.manager.cloned()))
    }

    /// A delete never adopts the object, so a manifest can delete only what it has applied.
    pub fn check_delete(self, edit: &Edit) -> Result<(), Problem> {
        self.check(edit.manager.as_deref(), false)
    }

    fn check(self, requester: Option<&str>, adopt: bool) -> Result<(), Problem> {
        let Self { kind, name, manager } = self;
        let detail = match (manager, requester) {
            (Some(manager), Some(requester)) if manager.name == requester => return Ok(()),
            (Some(Manager { name: manager, orphaned: false, .. }), _) => {
                format!(
                    "{kind} {name} is managed by {manager}; change or delete that manifest instead"
                )
            }
            (_, None) => return Ok(()),
            _ if adopt => return Ok(()),
            (Some(manager), _) => {
                format!("{kind} {name} was left by {}; adopt it to take it over", manager.name)
            }
            (None, _) => {
                format!("{kind} {name} exists and has no manager; adopt it to take it over")
            }
        };
        Err(Problem::new(Code::Managed, detail))
    }
}

/// The manager of an object that `edit` creates.
pub(super) fn manager_of(edit: &Edit) -> Option<Manager> {
    edit.manager.as_ref().map(|name| Manager::new(name, false))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_managed_object_refuses_others_and_an_unmanaged_object_must_be_adopted() {
        let name = "orders".parse().unwrap();
        let allowed = |manager: Option<Manager>| {
            let object =
                ExistingObject { kind: Kind::Topic, name: &name, manager: manager.as_ref() };
            [(None, false), (Some("a"), false), (Some("b"), false), (Some("b"), true)]
                .map(|(requester, adopt)| object.check(requester, adopt).is_ok())
        };
        assert_eq!(allowed(Some(Manager::new("a", false))), [false, true, false, false]);
        assert_eq!(allowed(Some(Manager::new("a", true))), [true, true, false, true]);
        assert_eq!(allowed(None), [true, false, false, true]);
    }
}
