//! Creates, changes and deletes applications and users.

use std::{collections::HashSet, sync::Arc};

use rowmq_api::{
    ApplicationSpec, Code, Invalid, Name, Named, Object, PasswordChange, Precondition, Problem,
    UserSpec, variant_name,
};
use rowmq_commit::{Result, check_readable, missing_object, transact};
use rowmq_store::{Application, Catalog, CatalogEdit, Editable, User};

use super::{
    Broker, Caller, Right,
    access::{grants, read_only, signed_out},
    audit::{self, Subject},
    sign_in,
};

impl Broker {
    pub async fn application(
        &self,
        caller: &Caller,
        name: &Name,
    ) -> Result<Named<ApplicationSpec>> {
        let (catalog, scope) = self.catalog_and_read_scope(caller).await?;
        if !scope.includes(&Some(name.to_string())) {
            caller.check(&catalog, Right::ObserveAll)?;
        }
        Ok(find_application(&catalog, name)?.named())
    }

    pub async fn put_application(
        &self,
        caller: &Caller,
        name: &Name,
        spec: ApplicationSpec,
        precondition: &Precondition,
    ) -> Result<Named<ApplicationSpec>> {
        let change = |edit: &mut CatalogEdit| {
            check_readable(&edit.catalog, Object::Application, name)?;
            let old = edit.catalog.applications.get(name).map(|old| old.id);
            let (id, name, spec) =
                (old.unwrap_or_else(|| edit.new_id()), name.clone(), spec.clone());
            edit.put_application(Application { id, revision: 0, name, spec });
            Ok(())
        };
        let catalog =
            self.administer(caller, Object::Application, name, precondition, change).await?;
        Ok(find_application(&catalog, name)?.named())
    }

    pub async fn delete_application(
        &self,
        caller: &Caller,
        name: &Name,
        precondition: &Precondition,
    ) -> Result<()> {
        let change = |edit: &mut CatalogEdit| {
            if !remove_unreadable(edit, Object::Application, name) {
                find_application(&edit.catalog, name)?;
                check_unused(&edit.catalog, name)?;
                grants::record_application_deletion(edit, name);
            }
            edit.remove_application(name);
            Ok(())
        };
        self.administer(caller, Object::Application, name, precondition, change).await.map(drop)
    }

    pub async fn user(&self, caller: &Caller, name: &Name) -> Result<Named<UserSpec>> {
        let catalog = self.snapshot().await?.catalog;
        caller.check(&catalog, Right::Administer)?;
        Ok(find_user(&catalog, name)?.named())
    }

    pub async fn put_user(
        &self,
        caller: &Caller,
        name: &Name,
        mut spec: UserSpec,
        precondition: &Precondition,
    ) -> Result<Named<UserSpec>> {
        // Hashing is slow. So authorise before it, and finish it before the catalog is locked.
        self.authorize(caller, Right::Administer).await?;
        let hash = match spec.password.take() {
            Some(password) => Some(self.passwords.hash(password).await?),
            None => None,
        };
        let change = |edit: &mut CatalogEdit| {
            check_readable(&edit.catalog, Object::User, name)?;
            let old = edit.catalog.users.get(name).cloned();
            // A set-up script with the admin token may create its users before their applications.
            if caller.is_person() {
                check_applications(&edit.catalog, &spec, old.as_deref())?;
            }
            let (password_hash, credential) = match (&hash, &old) {
                (Some(hash), _) => (hash.clone(), edit.new_id()),
                (None, Some(old)) => (old.password_hash.clone(), old.credential),
                (None, None) => {
                    return Err(Invalid::new("password", "is missing; a new user needs one").into());
                }
            };
            let id = old.as_ref().map_or(credential, |old| old.id);
            let mut deleted = old.map(|old| old.deleted.clone()).unwrap_or_default();
            deleted.keep_only(&spec.applications);
            let (name, spec) = (name.clone(), spec.clone());
            edit.put_user(User { id, revision: 0, name, spec, password_hash, credential, deleted });
            Ok(())
        };
        let catalog = self.administer(caller, Object::User, name, precondition, change).await?;
        Ok(find_user(&catalog, name)?.named())
    }

    pub async fn delete_user(
        &self,
        caller: &Caller,
        name: &Name,
        precondition: &Precondition,
    ) -> Result<()> {
        let change = |edit: &mut CatalogEdit| {
            if !remove_unreadable(edit, Object::User, name) {
                find_user(&edit.catalog, name)?;
            }
            edit.remove_user(name);
            Ok(())
        };
        self.administer(caller, Object::User, name, precondition, change).await.map(drop)
    }

    /// Changes the caller's password. This ends all of the caller's sessions, including the current
    /// session.
    pub async fn change_password(&self, caller: &Caller, change: PasswordChange) -> Result<()> {
        let Caller::User { name, .. } = caller else {
            return Err(Problem::new(
                Code::Forbidden,
                "only a user has a password; sign in as one",
            )
            .into());
        };
        self.authorize(caller, Right::Connect).await?;
        let wrong = || Problem::of_field(Code::Forbidden, Invalid::new("current", "is wrong"));
        self.verify_password(name, change.current).await?.ok_or_else(wrong)?;
        let hash = self.passwords.hash(change.new).await?;
        self.edit_accounts(caller, Right::Connect, Object::User, name, |edit| {
            let old = User::clone(edit.catalog.users.get(name).ok_or_else(signed_out)?);
            let credential = edit.new_id();
            edit.put_user(User { password_hash: hash.clone(), credential, ..old });
            Ok(())
        })
        .await
        .map(drop)
    }

    /// Like `edit_accounts`, for an admin who expects the object in a certain state.
    async fn administer(
        &self,
        caller: &Caller,
        kind: Object,
        name: &Name,
        precondition: &Precondition,
        change: impl Fn(&mut CatalogEdit) -> Result<(), Problem>,
    ) -> Result<Arc<Catalog>> {
        self.edit_accounts(caller, Right::Administer, kind, name, |edit| {
            let object = format!("{} {name}", variant_name(kind));
            precondition.check(object, edit.catalog.version(kind, name))?;
            change(edit)
        })
        .await
    }

    /// Applies `change` to the catalog, and writes the audit entry in the same transaction. `right`
    /// is checked under the catalog's lock, so a user who has just lost it cannot make the change.
    async fn edit_accounts(
        &self,
        caller: &Caller,
        right: Right<'_>,
        kind: Object,
        name: &Name,
        change: impl Fn(&mut CatalogEdit) -> Result<(), Problem>,
    ) -> Result<Arc<Catalog>> {
        let _guard = self.catalog_edit_lock.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.lock_catalog(self.storage.cached_catalog()).await?;
            let before = edit.catalog.clone();
            caller.check(&before, right)?;
            change(&mut edit)?;
            read_only::require_feature(tx, &mut edit, kind, name).await?;
            sign_in::end_backoff_if_password_changed(tx, name, [&before, &edit.catalog]).await?;
            let subject = Subject { kind, name, discarded: 0 };
            audit::save_catalog(tx, edit, &before, caller, subject).await
        })
        .await?;
        self.storage.cache_catalog(catalog.clone());
        Ok(catalog)
    }
}

fn find_application<'a>(catalog: &'a Catalog, name: &Name) -> Result<&'a Application, Problem> {
    let missing = || missing_object(catalog, Object::Application, name);
    Ok(catalog.applications.get(name).ok_or_else(missing)?)
}

fn find_user<'a>(catalog: &'a Catalog, name: &Name) -> Result<&'a User, Problem> {
    Ok(catalog.users.get(name).ok_or_else(|| missing_object(catalog, Object::User, name))?)
}

/// Removes the object's row if it is unreadable. Returns whether it was.
fn remove_unreadable(edit: &mut CatalogEdit, kind: Object, name: &Name) -> bool {
    let Some(row) = edit.catalog.unreadable(kind, name).cloned() else { return false };
    edit.remove_unreadable(&row);
    true
}

/// The application of each topic, group and token that has one.
fn labels(catalog: &Catalog) -> impl Iterator<Item = &str> {
    let topics = catalog.topics.values().map(|it| &it.spec.application);
    let groups = catalog.groups.values().map(|it| &it.spec.application);
    let tokens = catalog.tokens.values().map(|it| &it.spec.application);
    topics.chain(groups).chain(tokens).filter_map(Option::as_deref)
}

/// Checks that each application which the user gains is declared, or is named by an object.
fn check_applications(
    catalog: &Catalog,
    spec: &UserSpec,
    old: Option<&User>,
) -> Result<(), Invalid> {
    let named: HashSet<_> = labels(catalog).collect();
    let is_known = |name: &Name| {
        catalog.applications.contains_key(name)
            || named.contains(name.as_str())
            || old.is_some_and(|old| old.spec.applications.contains(name))
    };
    let Some(name) = spec.applications.iter().find(|name| !is_known(name)) else { return Ok(()) };
    Err(Invalid::new("applications", format!("there is no application {name}; create it first")))
}

fn check_unused(catalog: &Catalog, name: &Name) -> Result<(), Problem> {
    let uses = labels(catalog).filter(|it| *it == name.as_str()).count()
        + catalog.users.values().filter(|it| it.spec.applications.contains(name)).count();
    if uses == 0 {
        return Ok(());
    }
    let detail =
        format!("application {name} has {uses} topics, groups, tokens or users; move them first");
    Err(Problem::new(Code::Conflict, detail))
}
