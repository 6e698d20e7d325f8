//! The routes of applications, users, sessions and the audit log.

use axum::{Extension, extract::State, http::HeaderMap, response::NoContent};
use rowmq_api::{
    ApplicationSpec, Applications, Audit, AuditQuery, PageQuery, PasswordChange, SignedIn,
    UserSpec, Users,
};
use rowmq_net::{Json, ProblemResponse};
use rowmq_service::Handle;

use crate::{
    app::Shared,
    openapi::route::{Route, route},
    request::{
        condition::Condition,
        extract::{Credentials, Names, Query, Valid},
        guard::{
            Access::{Admin, ObserveToRead, OwnAccount},
            bearer,
        },
    },
    response::{JsonResult, TaggedResult},
};

type EmptyResult = Result<NoContent, ProblemResponse>;

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/applications", ObserveToRead).get(applications, "listApplications", "List the applications"),
        route("/v1/applications/{name}", ObserveToRead)
            .get(application, "getApplication", "Read an application")
            .put(put_application, "putApplication", "Declare an application, as an admin")
            .delete(delete_application, "deleteApplication", "Delete an unused application, as an admin"),
        route("/v1/users", Admin).get(users, "listUsers", "List the users"),
        route("/v1/users/{name}", Admin)
            .get(user, "getUser", "Read what a user may do")
            .put(put_user, "putUser", "Create a user, or replace what they may do")
            .delete(delete_user, "deleteUser", "Delete a user"),
        route("/v1/sessions", None).post(sign_in, "signIn", "Get a session's token for a password"),
        route("/v1/sessions/current", OwnAccount).delete(sign_out, "signOut", "End the caller's session"),
        route("/v1/password", OwnAccount).put(change_password, "changePassword", "Change the caller's password"),
        route("/v1/audit", Admin).get(audit, "listAudit", "Read who changed or deleted what"),
    ]
}

async fn applications(
    Extension(handle): Extension<Handle>,
    Query(query): Query<PageQuery>,
) -> JsonResult<Applications> {
    Ok(Json(handle.applications(&query).await?))
}

async fn application(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
) -> TaggedResult<ApplicationSpec> {
    Ok(handle.application(&name).await?.into())
}

async fn put_application(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
    Condition(condition): Condition<true>,
    Valid(spec): Valid<ApplicationSpec>,
) -> TaggedResult<ApplicationSpec> {
    Ok(handle.with_precondition(condition).put_application(&name, spec).await?.into())
}

async fn delete_application(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
    Condition(condition): Condition,
) -> EmptyResult {
    handle.with_precondition(condition).delete_application(&name).await?;
    Ok(NoContent)
}

async fn users(
    Extension(handle): Extension<Handle>,
    Query(query): Query<PageQuery>,
) -> JsonResult<Users> {
    Ok(Json(handle.users(&query).await?))
}

async fn user(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
) -> TaggedResult<UserSpec> {
    Ok(handle.user(&name).await?.into())
}

async fn put_user(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
    Condition(condition): Condition<true>,
    Valid(spec): Valid<UserSpec>,
) -> TaggedResult<UserSpec> {
    Ok(handle.with_precondition(condition).put_user(&name, spec).await?.into())
}

async fn delete_user(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
    Condition(condition): Condition,
) -> EmptyResult {
    handle.with_precondition(condition).delete_user(&name).await?;
    Ok(NoContent)
}

async fn sign_in(
    State(app): Shared,
    _: Query,
    Credentials(request): Credentials,
) -> JsonResult<SignedIn> {
    Ok(Json(app.service.sign_in(request).await?))
}

async fn sign_out(State(app): Shared, _: Query, headers: HeaderMap) -> EmptyResult {
    app.service.sign_out(bearer(&headers).unwrap_or_default()).await?;
    Ok(NoContent)
}

async fn change_password(
    Extension(handle): Extension<Handle>,
    _: Query,
    Valid(change): Valid<PasswordChange>,
) -> EmptyResult {
    handle.change_password(change).await?;
    Ok(NoContent)
}

async fn audit(
    Extension(handle): Extension<Handle>,
    Query(query): Query<AuditQuery>,
) -> JsonResult<Audit> {
    Ok(Json(handle.audit_log(&query).await?))
}
