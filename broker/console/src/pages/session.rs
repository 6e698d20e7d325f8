//! Signing in and out, the password, the language and the theme.

use rowmq_api::{Invalid, PasswordChange, SignIn};

use super::{ALL, common::*};
use crate::{
    visit::{LANGUAGE, SESSION, THEME},
    words::Language,
};

const REMEMBERED_DAYS: i64 = 30;
const PREFERRED_DAYS: i64 = 365;

/// Where the visitor came from, if that is one of our pages.
fn back(visit: &Visit) -> String {
    let back = visit.text("back");
    let page = back.strip_prefix("./").and_then(|rest| rest.split('?').next());
    let is_ours = ALL.iter().any(|it| Some(it.name) == page && it.takes != super::Takes::Post);
    if is_ours && back.bytes().all(|it| it.is_ascii_graphic()) { back.into() } else { "./".into() }
}

pub(super) async fn sign_in(visit: &Visit) -> Result<Reply> {
    let service = &visit.app.service;
    let has_users = service.has_users().await?;
    let with_token = service.has_admin_token() && (visit.text("with") == "token" || !has_users);
    let to = |with| link("sign-in", [("with", with), ("back", visit.text("back"))]);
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
    let form = Form::post(to(visit.text("with")), t("Sign in"), fields).filled(visit);
    if !visit.posted {
        return Ok(page.with(form).into());
    }
    let remember = visit.is_set("remember");
    let signing_in = async {
        if with_token {
            return service.sign_in_as_admin(visit.text("token"), remember).await;
        }
        let mut request = SignIn::new(visit.value("user")?, visit.text("password"));
        request.remember = remember;
        service.sign_in(request).await
    };
    match signing_in.await {
        Ok(session) => Ok(Reply::to(back(visit)).cookie(
            SESSION,
            session.token.0,
            remember.then_some(REMEMBERED_DAYS),
        )),
        Err(failure) => refused(page, form, failure),
    }
}

pub(super) async fn sign_out(visit: &Visit) -> Result<Reply> {
    let Some(secret) = visit.cookie(SESSION).filter(|_| visit.posted) else {
        return Ok(Reply::to("./".into()));
    };
    visit.app.service.sign_out(secret.as_bytes()).await?;
    Ok(Reply::to("./".into()).cookie(SESSION, String::new(), Some(0)))
}

pub(super) async fn password(visit: &Visit) -> Result<Reply> {
    let field = |name, label, kind| Field::new(Input::Password(kind), name, label).required();
    let fields = [
        field("current", t("Present password"), "current-password"),
        field("new", t("New password"), "new-password").example(t("At least 8 characters")),
        field("again", t("New password, again"), "new-password"),
    ];
    let (page, form) =
        (Page::new("-", t("Change password")), Form::post("./password".into(), t("Save"), fields));
    if !visit.posted {
        return Ok(page.with(form).into());
    }
    let changing = async {
        if visit.text("new") != visit.text("again") {
            return Err(Invalid::new("again", t("is not the same")).into());
        }
        let change = PasswordChange::new(visit.text("current"), visit.text("new"));
        visit.handle()?.change_password(change).await
    };
    match changing.await {
        Ok(()) => Ok(Reply::to(link("sign-in", [("done", "password")])).cookie(
            SESSION,
            String::new(),
            Some(0),
        )),
        Err(failure) => refused(page, form, failure),
    }
}

pub(super) async fn preferences(visit: &Visit) -> Result<Reply> {
    let language = Language::of(visit.text("language")).map(|it| (LANGUAGE, it.tag()));
    let theme =
        ["light", "dark"].into_iter().find(|it| *it == visit.text("theme")).map(|it| (THEME, it));
    let chosen = language.into_iter().chain(theme).filter(|_| visit.posted);
    Ok(chosen.fold(Reply::to(back(visit)), |reply, (name, value)| {
        reply.cookie(name, value.into(), Some(PREFERRED_DAYS))
    }))
}
