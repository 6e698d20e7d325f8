//! Signing in and out, the password, the language and the theme.

use cookie::time::Duration;
use rowmq_api::{Invalid, PasswordChange, SignIn};

use super::{common::*, route_of};
use crate::{
    i18n::Language,
    request::{LANGUAGE, SESSION, THEME},
};

const REMEMBERED_FOR: Duration = Duration::days(30);
const PREFERRED_FOR: Duration = Duration::days(365);

/// The page that the user came from, or the overview if the link is not to a page of the console.
/// This prevents an open redirect.
fn back(request: &PageRequest) -> String {
    let back = request.last("back");
    if route_of(back).is_some() { back.into() } else { "./".into() }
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
    let sent = request.draft.clone().unwrap_or_else(|| request.form());
    let mut form = Form::post(to(request.text("with")), t("Sign in"), fields).filled(request);
    form.fields.extend(sent.carried().map(|(name, value)| Field::hidden(name, value)));
    match (has_users, with_token, service.has_admin_token()) {
        (false, ..) => page.lead = t("There is no default password. Sign in with the broker's admin token, and then add users.").into(),
        (_, true, _) => form.add_view(t("With a password"), to("")),
        (.., true) => form.add_view(t("With the admin token"), to("token")),
        _ => {}
    }
    let carried = sent.after_sign_in();
    if carried.is_some() {
        let text =
            t("Your sign-in has ended, and nothing was saved. Sign in to get your form back.");
        page.add(Block::Notice(Tone::Warning, text.into()));
    }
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
        Ok(session) => {
            let response = match carried {
                Some(draft) => PageResponse::with_draft(back(request), draft),
                None => PageResponse::redirect(back(request)),
            };
            Ok(response.cookie(SESSION, session.token.0, remember.then_some(REMEMBERED_FOR)))
        }
        Err(failure) => form_with_error(page, form, failure),
    }
}

pub(super) async fn sign_out(request: &PageRequest) -> Result<PageResponse> {
    let Some(secret) = request.cookie(SESSION).filter(|_| request.is_post) else {
        return Ok(PageResponse::redirect("./".into()));
    };
    request.app.service.sign_out(secret.as_bytes()).await?;
    Ok(PageResponse::redirect("./".into()).cookie(SESSION, String::new(), Some(Duration::ZERO)))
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
            Some(Duration::ZERO),
        )),
        Err(failure) => form_with_error(page, form, failure),
    }
}

pub(super) async fn preferences(request: &PageRequest) -> Result<PageResponse> {
    Ok(with_preferences(PageResponse::redirect(back(request)), request))
}

/// Takes a form of any page, saves nothing of it, and shows it again.
pub(super) async fn draft(request: &PageRequest) -> Result<PageResponse> {
    if !request.is_post {
        return Ok(PageResponse::redirect(back(request)));
    }
    Ok(with_preferences(PageResponse::with_draft(back(request), request.form()), request))
}

fn with_preferences(response: PageResponse, request: &PageRequest) -> PageResponse {
    let language = Language::of(request.last("language")).map(|it| (LANGUAGE, it.tag()));
    let theme =
        ["light", "dark"].into_iter().find(|it| *it == request.last("theme")).map(|it| (THEME, it));
    let chosen = language.into_iter().chain(theme).filter(|_| request.is_post);
    chosen.fold(response, |response, (name, value)| {
        response.cookie(name, value.into(), Some(PREFERRED_FOR))
    })
}
