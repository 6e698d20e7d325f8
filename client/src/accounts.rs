//! Applications, users, sessions and the audit log.

use reqwest::Method;
use rowmq_api::{
    ApplicationSpec, Applications, Audit, AuditQuery, Invalid, Named, PasswordChange, SignIn,
    SignedIn, UserSpec, Users,
};

use crate::{
    Client, Error,
    client::name,
    transport::{Request, with_query},
};

impl Client {
    /// Creates the application, or replaces its spec.
    pub async fn put_application(
        &self,
        application: &str,
        spec: &ApplicationSpec,
    ) -> Result<ApplicationSpec, Error> {
        self.call(self.change(Method::PUT, account_path("application", application)?).json(spec)?)
            .await
    }

    /// Deletes an application that nothing belongs to.
    pub async fn delete_application(&self, application: &str) -> Result<(), Error> {
        self.delete(account_path("application", application)?).await
    }

    /// Every declared application, by name.
    pub async fn applications(&self) -> Result<Vec<Named<ApplicationSpec>>, Error> {
        self.list("/v1/applications", |page: Applications| (page.applications, page.next)).await
    }

    /// Creates the user, or replaces their permissions. A new password ends their sessions.
    pub async fn put_user(&self, user: &str, spec: &UserSpec) -> Result<UserSpec, Error> {
        self.call(self.change(Method::PUT, account_path("user", user)?).json(spec)?).await
    }

    /// Deletes the user, which ends their sessions.
    pub async fn delete_user(&self, user: &str) -> Result<(), Error> {
        self.delete(account_path("user", user)?).await
    }

    /// Every user, by name.
    pub async fn users(&self) -> Result<Vec<Named<UserSpec>>, Error> {
        self.list("/v1/users", |page: Users| (page.users, page.next)).await
    }

    /// Opens a session. A client that has the session's token acts as the user.
    pub async fn sign_in(&self, request: &SignIn) -> Result<SignedIn, Error> {
        self.call(Request::new(Method::POST, "/v1/sessions".into()).json(request)?).await
    }

    /// Ends the session whose token this client has.
    pub async fn sign_out(&self) -> Result<(), Error> {
        self.delete("/v1/sessions/current".into()).await
    }

    /// Changes the password of the user whose session this client has, and ends all their sessions.
    pub async fn change_password(&self, change: &PasswordChange) -> Result<(), Error> {
        self.call(Request::new(Method::PUT, "/v1/password".into()).json(change)?).await
    }

    /// One page of the audit log, newest first.
    pub async fn audit(&self, query: &AuditQuery) -> Result<Audit, Error> {
        self.call(Request::get(with_query("/v1/audit", query)?)).await
    }
}

pub(crate) fn account_path(kind: &str, object: &str) -> Result<String, Invalid> {
    Ok(format!("/v1/{kind}s/{}", name(kind, object)?))
}
