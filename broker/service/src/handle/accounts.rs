//! Applications, users and the audit log.

use rowmq_api::{
    ApplicationSpec, Applications, Audit, AuditQuery, Name, Named, PageQuery, PasswordChange, Role,
    UserSpec, Users,
};

use super::{Handle, configuration::whole_list};
use crate::{
    Result,
    broker::{Caller, Right},
};

/// An admin, a member or a viewer.
pub struct Person {
    /// The user's name. `None` for someone who has signed in with the admin token, or needs no
    /// sign-in.
    pub name: Option<Name>,
    pub role: Role,
    /// The applications of a member or a viewer. `None` for an admin.
    pub applications: Option<Vec<Name>>,
}

impl Handle {
    /// Who the caller is. A program with an access token is refused.
    pub async fn person(&self) -> Result<Person> {
        let catalog = self.catalog().await?;
        self.caller.check(&catalog, Right::OwnAccount)?;
        let user = match &self.caller {
            Caller::User { name, .. } => catalog.users.get(name),
            _ => None,
        };
        let role = user.map_or(Role::Admin, |it| it.spec.role);
        let applications = user.filter(|_| role != Role::Admin).map(|it| &it.spec.applications);
        Ok(Person {
            name: user.map(|it| it.name.clone()),
            role,
            applications: applications.cloned(),
        })
    }

    pub async fn applications(&self, query: &PageQuery) -> Result<Applications> {
        let broker = self.accept(Right::Observe, query).await?;
        Ok(broker.applications(&self.caller, query).await?)
    }

    /// All the applications that the caller may see, without paging.
    pub async fn all_applications(&self) -> Result<Vec<Named<ApplicationSpec>>> {
        let broker = self.allow(Right::Observe).await?;
        Ok(broker.applications(&self.caller, &whole_list()).await?.applications)
    }

    pub async fn application(&self, name: &Name) -> Result<Named<ApplicationSpec>> {
        let broker = self.allow(Right::Observe).await?;
        Ok(broker.application(&self.caller, name).await?)
    }

    pub async fn put_application(
        &self,
        name: &Name,
        spec: ApplicationSpec,
    ) -> Result<Named<ApplicationSpec>> {
        let broker = self.accept(Right::Administer, &spec).await?;
        Ok(broker.put_application(&self.caller, name, spec, &self.precondition).await?)
    }

    pub async fn delete_application(&self, name: &Name) -> Result<()> {
        let broker = self.allow(Right::Administer).await?;
        Ok(broker.delete_application(&self.caller, name, &self.precondition).await?)
    }

    pub async fn users(&self, query: &PageQuery) -> Result<Users> {
        let broker = self.accept(Right::Administer, query).await?;
        Ok(broker.users(&self.caller, query).await?)
    }

    /// All the users, without paging.
    pub async fn all_users(&self) -> Result<Vec<Named<UserSpec>>> {
        let broker = self.allow(Right::Administer).await?;
        Ok(broker.users(&self.caller, &whole_list()).await?.users)
    }

    pub async fn user(&self, name: &Name) -> Result<Named<UserSpec>> {
        let broker = self.allow(Right::Administer).await?;
        Ok(broker.user(&self.caller, name).await?)
    }

    pub async fn put_user(&self, name: &Name, spec: UserSpec) -> Result<Named<UserSpec>> {
        let broker = self.accept(Right::Administer, &spec).await?;
        Ok(broker.put_user(&self.caller, name, spec, &self.precondition).await?)
    }

    pub async fn delete_user(&self, name: &Name) -> Result<()> {
        let broker = self.allow(Right::Administer).await?;
        Ok(broker.delete_user(&self.caller, name, &self.precondition).await?)
    }

    /// Changes the caller's own password, which ends all their sessions.
    pub async fn change_password(&self, change: PasswordChange) -> Result<()> {
        let broker = self.accept(Right::OwnAccount, &change).await?;
        Ok(broker.change_password(&self.caller, change).await?)
    }

    pub async fn audit_log(&self, query: &AuditQuery) -> Result<Audit> {
        let broker = self.accept(Right::Administer, query).await?;
        Ok(broker.audit_log(&self.caller, query).await?)
    }
}
