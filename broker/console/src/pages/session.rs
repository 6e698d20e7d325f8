//! Signing in and out, the password, the language and the theme.

use rowmq_api::{Invalid, PasswordChange, SignIn};

use super::{ALL, common::*};
use crate::{
    i18n::Language,
    request::{LANGUAGE, SESSION, THEME},
};

const REMEMBERED_DAYS: i64 = 30;
const PREFERENCE_DAYS: i64 = 365;

/// The page that the user came from, or the overview if the link is not to a page of the console.
/// This prevents an open redirect.
fn back(request: &PageRequest) -> String {
    let back = request.text("back");
    let page = back.strip_prefix("./").and_then(|rest| rest.split('?').next());
    let is_console_page =
        ALL.iter().any(|it| Some(it.name) == page && it.methods != super::Methods::Post);
    if is_console_page && back.bytes().all(|it| it.is_ascii_graphic()) {
        back.into()
    } else {
        "./".into()
    }
}

pub(super) async fn sign_in(request: &PageRequest) -> Result<PageResponse> {
    let service = &request.app.service;
    let has_users = service.has_users().await?;
    let with_token = service.has_admin_token() && (request.text("with") == "token" || !has_users);
    let to = |with| link("sign-in", [("with", with), ("back", request.text("back"))]);
    let mut page = Page::new("-", t("Sign in"));
    let mut fields = match with_token {
        true => vec![Field::new(Input::Password("off"), "token", t("Admin token")).required()],
        false => vec![
            Field::text("user", t("Name"), "").required(),
            Field::new(Input::Password("current-password"), "password", t("Password")).required(),
        ],
    };
    fields.push(Field::new(Input::Check, "remember", t("Remember me")));
    match (has_users, with_token, service.has_admin_token()) {
        (false, ..) => page.lead = t("There is no default password. Sign in with the broker's admin token, and then add users.").into(),
        (_, true, _) => page.actions.push(Item::text(t("With a password")).link(to(""))),
        (.., true) => page.actions.push(Item::text(t("With the admin token")).link(to("token"))),
        _ => {}
    }
    let form = Form::post(to(request.text("with")), t("Sign in"), fields).filled(request);
    if !request.is_post {
        return Ok(page.with(form).into());
    }
    let remember = request.is_set("remember");
    let signing_in = async {
        if with_token {
            return service.sign_in_as_admin(request.text("token"), remember).await;
        }
        let mut sign_in_request = SignIn::new(request.value("user")?, request.text("password"));
        sign_in_request.remember = remember;
        service.sign_in(sign_in_request).await
    };
    match signing_in.await {
        Ok(session) => Ok(PageResponse::redirect(back(request)).cookie(
            SESSION,
            session.token.0,
            remember.then_some(REMEMBERED_DAYS),
        )),
        Err(failure) => form_with_error(page, form, failure),
    }
}

pub(super) async fn sign_out(request: &PageRequest) -> Result<PageResponse> {
    let Some(secret) = request.cookie(SESSION).filter(|_| request.is_post) else {
        return Ok(PageResponse::redirect("./".into()));
    };
    request.app.service.sign_out(secret.as_bytes()).await?;
    Ok(PageResponse::redirect("./".into()).cookie(SESSION, String::new(), Some(0)))
}

pub(super) async fn password(request: &PageRequest) -> Result<PageResponse> {
    let field = |name, label, kind| Field::new(Input::Password(kind), name, label).required();
    let fields = [
        field("current", t("Present password"), "current-password"),
        field("new", t("New password"), "new-password").example(t("At least 8 characters")),
        field("again", t("New password, again"), "new-password"),
    ];
    let page = Page::new("-", t("Change password"));
    let form = Form::post("./password".into(), t("Save"), fields);
    if !request.is_post {
        return Ok(page.with(form).into());
    }
    let changing = async {
        if request.text("new") != request.text("again") {
            return Err(Invalid::new("again", t("is not the same")).into());
        }
        let change = PasswordChange::new(request.text("current"), request.text("new"));
        request.handle()?.change_password(change).await
    };
    match changing.await {
        Ok(()) => Ok(PageResponse::redirect(link("sign-in", [("done", "password")])).cookie(
            SESSION,
            String::new(),
            Some(0),
        )),
        Err(failure) => form_with_error(page, form, failure),
    }
}

pub(super) async fn preferences(request: &PageRequest) -> Result<PageResponse> {
    let language = Language::of(request.text("language")).map(|it| (LANGUAGE, it.tag()));
    let theme =
        ["light", "dark"].into_iter().find(|it| *it == request.text("theme")).map(|it| (THEME, it));
    let chosen = language.into_iter().chain(theme).filter(|_| request.is_post);
    Ok(chosen.fold(PageResponse::redirect(back(request)), |response, (name, value)| {
        response.cookie(name, value.into(), Some(PREFERENCE_DAYS))
    }))
}
