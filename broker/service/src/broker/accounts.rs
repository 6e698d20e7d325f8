//! Declaring and deleting applications and users.

use rowmq_api::{ApplicationSpec, Code, Invalid, Name, Object, PasswordChange, Problem, UserSpec};
use rowmq_commit::{Result, absent, check_readable, transact};
use rowmq_store::{Application, Catalog, CatalogEdit, User};

use super::{
    Broker, Caller, Right,
    access::{grants, signed_out},
    audit,
};

impl Broker {
    pub async fn application(&self, caller: &Caller, name: &Name) -> Result<ApplicationSpec> {
        let (catalog, scope) = self.catalog_for(caller).await?;
        if !scope.has(&Some(name.to_string())) {
            caller.check(&catalog, Right::Administer)?;
        }
        Ok(catalog
            .applications
            .get(name)
            .ok_or_else(|| absent(&catalog, Object::Application, name))?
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
                let missing = || absent(&edit.catalog, Object::Application, name);
                edit.catalog.applications.get(name).ok_or_else(missing)?;
                check_unused(&edit.catalog, name)?;
                grants::note_deleted_application(edit, name);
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
            .ok_or_else(|| absent(&catalog, Object::User, name))?
            .spec
            .clone())
    }

    pub async fn put_user(
        &self,
        caller: &Caller,
        name: &Name,
        mut spec: UserSpec,
    ) -> Result<UserSpec> {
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
                    .ok_or_else(|| absent(&edit.catalog, Object::User, name))?;
            }
            edit.remove_user(name);
            Ok(())
        })
        .await
    }

    /// Ends all of the caller's sessions, the present one too.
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
        self.verify(name, change.current).await?.ok_or_else(wrong)?;
        let hash = self.passwords.hash(change.new).await?;
        self.edit_accounts(caller, Right::Connect, Object::User, name, |edit| {
            let old = User::clone(edit.catalog.users.get(name).ok_or_else(signed_out)?);
            let credential = edit.new_id();
            edit.put_user(User { password_hash: hash.clone(), credential, ..old });
            Ok(())
        })
        .await
    }

    async fn edit_accounts(
        &self,
        caller: &Caller,
        right: Right<'_>,
        kind: Object,
        name: &Name,
        change: impl Fn(&mut CatalogEdit) -> Result<(), Problem>,
    ) -> Result<()> {
        let _turn = self.editing.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.edit_catalog(self.storage.cached_catalog()).await?;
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

/// Says whether the object's row was unreadable.
fn remove_unreadable(edit: &mut CatalogEdit, kind: Object, name: &Name) -> bool {
    let Some(row) = edit.catalog.unreadable(kind, name).cloned() else { return false };
    edit.remove_unreadable(&row);
    true
}

fn check_unused(catalog: &Catalog, name: &Name) -> Result<(), Problem> {
    let is_it = |application: &Option<String>| application.as_deref() == Some(name.as_str());
    let uses = catalog.topics.values().filter(|it| is_it(&it.spec.application)).count()
        + catalog.groups.values().filter(|it| is_it(&it.spec.application)).count()
        + catalog.tokens.values().filter(|it| is_it(&it.spec.application)).count()
        + catalog.users.values().filter(|it| it.spec.applications.contains(name)).count();
    if uses == 0 {
        return Ok(());
    }
    let detail =
        format!("application {name} has {uses} topics, groups, tokens or users; move them first");
    Err(Problem::new(Code::Conflict, detail))
}
