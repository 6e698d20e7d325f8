//! Creates, changes and deletes applications and users.

use rowmq_api::{ApplicationSpec, Code, Invalid, Name, Object, PasswordChange, Problem, UserSpec};
use rowmq_commit::{Result, check_readable, missing_object, transact};
use rowmq_store::{Application, Catalog, CatalogEdit, User};

use super::{
    Broker, Caller, Right,
    access::{grants, signed_out},
    audit,
};

impl Broker {
    pub async fn application(&self, caller: &Caller, name: &Name) -> Result<ApplicationSpec> {
        let (catalog, scope) = self.catalog_and_scope(caller).await?;
        if !scope.includes(&Some(name.to_string())) {
            caller.check(&catalog, Right::Administer)?;
        }
        Ok(catalog
            .applications
            .get(name)
            .ok_or_else(|| missing_object(&catalog, Object::Application, name))?
            .spec
            .clone())
    }

    pub async fn put_application(
        &self,
        caller: &Caller,
        name: &Name,
        spec: ApplicationSpec,
    ) -> Result<ApplicationSpec> {
        self.edit_accounts(caller, Right::Administer, Object::Application, name, |edit| {
            check_readable(&edit.catalog, Object::Application, name)?;
            let old = edit.catalog.applications.get(name).map(|old| old.id);
            let id = old.unwrap_or_else(|| edit.new_id());
            edit.put_application(Application {
                id,
                revision: 0,
                name: name.clone(),
                spec: spec.clone(),
            });
            Ok(())
        })
        .await?;
        Ok(spec)
    }

    pub async fn delete_application(&self, caller: &Caller, name: &Name) -> Result<()> {
        self.edit_accounts(caller, Right::Administer, Object::Application, name, |edit| {
            if !remove_unreadable(edit, Object::Application, name) {
                let missing = || missing_object(&edit.catalog, Object::Application, name);
                edit.catalog.applications.get(name).ok_or_else(missing)?;
                check_unused(&edit.catalog, name)?;
                grants::record_application_deletion(edit, name);
            }
            edit.remove_application(name);
            Ok(())
        })
        .await
    }

    pub async fn user(&self, caller: &Caller, name: &Name) -> Result<UserSpec> {
        let catalog = self.snapshot().await?.catalog;
        caller.check(&catalog, Right::Administer)?;
        Ok(catalog
            .users
            .get(name)
            .ok_or_else(|| missing_object(&catalog, Object::User, name))?
            .spec
            .clone())
    }

    pub async fn put_user(
        &self,
        caller: &Caller,
        name: &Name,
        mut spec: UserSpec,
    ) -> Result<UserSpec> {
        // Hashing is slow. So authorise before it, and finish it before the catalog is locked.
        self.authorize(caller, Right::Administer).await?;
        let hash = match spec.password.take() {
            Some(password) => Some(self.passwords.hash(password).await?),
            None => None,
        };
        self.edit_accounts(caller, Right::Administer, Object::User, name, |edit| {
            check_readable(&edit.catalog, Object::User, name)?;
            let old = edit.catalog.users.get(name).cloned();
            let (password_hash, credential) = match (&hash, &old) {
                (Some(hash), _) => (hash.clone(), edit.new_id()),
                (None, Some(old)) => (old.password_hash.clone(), old.credential),
                (None, None) => {
                    return Err(Invalid::new("password", "is missing; a new user needs one").into());
                }
            };
            let (id, name, spec) =
                (old.map_or(credential, |old| old.id), name.clone(), spec.clone());
            edit.put_user(User { id, revision: 0, name, spec, password_hash, credential });
            Ok(())
        })
        .await?;
        Ok(spec)
    }

    pub async fn delete_user(&self, caller: &Caller, name: &Name) -> Result<()> {
        self.edit_accounts(caller, Right::Administer, Object::User, name, |edit| {
            if !remove_unreadable(edit, Object::User, name) {
                edit.catalog
                    .users
                    .get(name)
                    .ok_or_else(|| missing_object(&edit.catalog, Object::User, name))?;
            }
            edit.remove_user(name);
            Ok(())
        })
        .await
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
    ) -> Result<()> {
        let _guard = self.catalog_edit_lock.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.lock_catalog(self.storage.cached_catalog()).await?;
            let before = edit.catalog.clone();
            caller.check(&before, right)?;
            change(&mut edit)?;
            audit::save_catalog(tx, edit, &before, caller, kind, name).await
        })
        .await?;
        self.storage.cache_catalog(catalog);
        Ok(())
    }
}

/// Removes the object's row if it is unreadable. Returns whether it was.
fn remove_unreadable(edit: &mut CatalogEdit, kind: Object, name: &Name) -> bool {
    let Some(row) = edit.catalog.unreadable(kind, name).cloned() else { return false };
    edit.remove_unreadable(&row);
    true
}

fn check_unused(catalog: &Catalog, name: &Name) -> Result<(), Problem> {
    let is_in_application =
        |application: &Option<String>| application.as_deref() == Some(name.as_str());
    let uses = catalog.topics.values().filter(|it| is_in_application(&it.spec.application)).count()
        + catalog.groups.values().filter(|it| is_in_application(&it.spec.application)).count()
        + catalog.tokens.values().filter(|it| is_in_application(&it.spec.application)).count()
        + catalog.users.values().filter(|it| it.spec.applications.contains(name)).count();
    if uses == 0 {
        return Ok(());
    }
    let detail =
        format!("application {name} has {uses} topics, groups, tokens or users; move them first");
    Err(Problem::new(Code::Conflict, detail))
}
