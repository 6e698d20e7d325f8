//! One request for a page.

use std::{fmt::Display, str::FromStr, sync::Arc};

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderValue, Method, header},
};
use cookie::Cookie;
use rowmq_api::{Code, Invalid, Problem, TokenSpec, limits};
use rowmq_net::body;
use rowmq_service::{Handle, Person, Right};
use subtle::ConstantTimeEq;
use url::form_urlencoded;

use crate::{
    app::App,
    draft::{self, Draft, Fields},
    i18n::{Language, t},
};

pub(crate) const SESSION: &str = "rowmq_session";
/// The cookie from which the CSRF token is derived when there is no session.
pub(crate) const VISITOR: &str = "rowmq_visitor";
pub(crate) const LANGUAGE: &str = "rowmq_language";
pub(crate) const THEME: &str = "rowmq_theme";
/// The most fields to read. This is enough for a full page of checked messages.
const MAX_FIELDS: usize = 2 * limits::PAGE as usize;

pub(crate) struct PageRequest {
    pub app: Arc<App>,
    pub page: &'static str,
    pub is_post: bool,
    pub language: Language,
    /// The value for the [`VISITOR`] cookie, if the browser has none.
    pub new_visitor: Option<String>,
    /// What to put into the page's form, if the request came as another page's answer.
    pub draft: Option<Draft>,
    /// Whether the user is known by a session. A broker without an admin token needs none.
    pub has_session: bool,
    /// `None` until the user is known to be signed in.
    caller: Option<(Handle, Person)>,
    headers: HeaderMap,
    query: String,
    /// The form's fields, followed by the query's fields.
    fields: Fields,
    /// How many of `fields` are the form's.
    form_length: usize,
}

/// Why a request does not reach its page.
pub(crate) enum Refusal {
    /// The form is from this browser, but from an earlier session.
    Outdated(Draft),
    Other(Problem),
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self::Other(problem)
    }
}

impl PageRequest {
    pub fn new(app: Arc<App>, page: &'static str, request: &Request) -> Self {
        let query = request.uri().query().unwrap_or_default();
        let is_post = request.method() == Method::POST;
        Self { is_post, ..Self::get(app, page, query, request.headers().clone()) }
    }

    fn get(app: Arc<App>, page: &'static str, query: &str, headers: HeaderMap) -> Self {
        let mut this = Self {
            app,
            page,
            is_post: false,
            language: Language::English,
            caller: None,
            new_visitor: None,
            draft: None,
            has_session: false,
            headers,
            fields: pairs(query.as_bytes()),
            form_length: 0,
            query: query.to_owned(),
        };
        let preferences = [this.cookie(LANGUAGE), Some(this.header("accept-language").to_owned())];
        this.language =
            preferences.iter().flatten().find_map(|it| Language::of(it)).unwrap_or(this.language);
        if this.cookie(VISITOR).is_none() {
            this.new_visitor = Some(TokenSpec::hash(rand::random::<[u8; 32]>()));
        }
        this
    }

    /// The GET of another page that shows `draft`, as the browser would send it with `cookies`.
    pub fn forwarded(
        &self,
        page: &'static str,
        query: &str,
        draft: Draft,
        cookies: &[Cookie],
    ) -> Self {
        let mut headers = self.headers.clone();
        headers.remove(header::COOKIE);
        let new = cookies.iter().flat_map(|it| HeaderValue::try_from(it.stripped().to_string()));
        let old = self.headers.get_all(header::COOKIE).iter().cloned();
        headers.extend(new.chain(old).map(|value| (header::COOKIE, value)));
        let mut next = Self::get(self.app.clone(), page, query, headers);
        next.new_visitor.clone_from(&self.new_visitor);
        // The page sees the draft of a POST form, whose fields may decide which inputs it has. It
        // does not see that of a search, which it would run.
        if draft.all(draft::TYPED).next().is_some() {
            next.set_form(draft.fields.clone());
        }
        Self { draft: Some(draft), ..next }
    }

    fn set_form(&mut self, form: Fields) {
        self.form_length = form.len();
        self.fields.splice(..0, form);
    }

    /// Identifies the user. For a POST, also reads the form and checks its CSRF token.
    pub async fn load(&mut self, request: Request, is_public: bool) -> Result<(), Refusal> {
        self.app.net.check_origin(&self.headers)?;
        self.identify(is_public || self.is_post).await?;
        if !self.is_post {
            return Ok(());
        }
        let form = match self.caller {
            Some(_) => {
                body::read(request, &self.app.net, |form| Ok::<_, Problem>(pairs(form))).await?
            }
            None => {
                let small = body::read_small(request.into_body(), &self.app.net).await;
                pairs(&small.map_err(|_| form_too_large())?)
            }
        };
        self.set_form(form);
        if self.caller.is_none() && !is_public {
            return Err(not_signed_in().into());
        }
        if self.is_own("csrf", &self.csrf()) {
            return Ok(());
        }
        let detail = t("This form is out of date, or came from another site. Load it again.");
        let forged = || Problem::new(Code::Forbidden, detail).into();
        Err(self.typed().map_or_else(forged, Refusal::Outdated))
    }

    pub async fn identify(&mut self, is_optional: bool) -> Result<(), Problem> {
        let service = &self.app.service;
        if let Some(secret) = self.cookie(SESSION) {
            let resumed = async {
                let handle = service.handle_for_session(secret.as_bytes()).await?;
                caller(handle.ok_or_else(not_signed_in)?).await
            };
            match resumed.await {
                Ok(caller) => (self.caller, self.has_session) = (Some(caller), true),
                // The cookie may be another broker's, since a browser shares it among ports.
                Err(problem) if problem.code == Code::Unauthorized => {}
                Err(problem) => return Err(problem),
            }
        }
        if let Some(handle) = service.handle_without_session().filter(|_| !self.has_session) {
            self.caller = Some(caller(handle).await?);
        }
        if self.caller.is_some() || is_optional { Ok(()) } else { Err(not_signed_in()) }
    }

    /// Whether `field` has the token that only the console's own pages know.
    fn is_own(&self, field: &str, token: &str) -> bool {
        let is_cross_site = matches!(self.header("sec-fetch-site"), "cross-site" | "same-site");
        !is_cross_site && bool::from(self.text(field).as_bytes().ct_eq(token.as_bytes()))
    }

    /// The form that was sent, as a draft.
    pub fn form(&self) -> Draft {
        Draft::of(&self.fields[..self.form_length])
    }

    /// Like `form`, but only for a form of the console that has typed values.
    pub fn typed(&self) -> Option<Draft> {
        (self.is_post && self.is_own(draft::TYPED, &self.browser_token())).then(|| self.form())
    }

    /// The CSRF token that a form must carry. Another site can neither read it nor compute it.
    pub fn csrf(&self) -> String {
        self.derive("csrf")
    }

    /// A value that only this session can compute, and that differs for each `purpose`.
    pub fn derive(&self, purpose: &str) -> String {
        let secret = self.cookie(SESSION).or_else(|| self.visitor());
        TokenSpec::hash(format!("{purpose} {}", secret.unwrap_or_default()))
    }

    /// The value of a form's [`draft::TYPED`].
    pub fn browser_token(&self) -> String {
        TokenSpec::hash(format!("draft {}", self.visitor().unwrap_or_default()))
    }

    fn visitor(&self) -> Option<String> {
        self.cookie(VISITOR).or_else(|| self.new_visitor.clone())
    }

    pub fn handle(&self) -> Result<&Handle, Problem> {
        self.caller.as_ref().map(|(handle, _)| handle).ok_or_else(not_signed_in)
    }

    pub fn person(&self) -> Option<&Person> {
        self.caller.as_ref().map(|(_, person)| person)
    }

    /// Use this only to choose what to show. The service decides what is allowed.
    pub fn is_admin(&self) -> bool {
        self.person().is_some_and(|person| person.applications.is_none())
    }

    /// The link to this page, with its query.
    pub fn current_url(&self) -> String {
        format!("./{}{}{}", self.page, if self.query.is_empty() { "" } else { "?" }, self.query)
    }

    /// The link that shows this page again. After a POST, that is the page which had the form.
    pub fn page_url(&self) -> String {
        let shown_by = self.all(draft::PAGE).next().filter(|_| self.is_post);
        shown_by.map_or_else(|| self.current_url(), str::to_owned)
    }

    pub fn is_secure(&self) -> bool {
        self.header("origin").starts_with("https:")
            || self.header("x-forwarded-proto") == "https"
            || self.app.site.has_tls
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub fn cookie(&self, name: &str) -> Option<String> {
        let lists = self.headers.get_all(header::COOKIE).iter().filter_map(|it| it.to_str().ok());
        let cookie = lists.flat_map(Cookie::split_parse).flatten().find(|it| it.name() == name)?;
        Some(cookie.value().to_owned()).filter(|value| !value.is_empty())
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.fields.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// The first value of a field, or an empty string if the field is missing.
    pub fn text(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    /// The last value of a field, so the query's even if a form has a field of the same name.
    pub fn last(&self, name: &str) -> &str {
        self.all(name).last().unwrap_or_default()
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    pub fn is_set(&self, name: &str) -> bool {
        !self.text(name).is_empty()
    }

    pub fn value<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Invalid> {
        self.text(name)
            .trim()
            .parse()
            .map_err(|fault: T::Err| Invalid::new(name, fault.to_string()))
    }

    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Invalid> {
        (!self.text(name).trim().is_empty()).then(|| self.value(name)).transpose()
    }
}

async fn caller(handle: Handle) -> Result<(Handle, Person), Problem> {
    let handle = handle.with_client_name("console".parse().ok());
    let handle = handle.authorize(Right::OwnAccount).await?;
    let person = handle.person().await?;
    Ok((handle, person))
}

/// Loading the page again makes the browser send the form again, which then counts as outdated.
pub(crate) fn form_too_large() -> Problem {
    let detail = t(
        "You are not signed in, so nothing was saved. To get this large form back, sign in in another tab, and then reload this page.",
    );
    Problem::new(Code::TooLarge, detail)
}

fn not_signed_in() -> Problem {
    Problem::new(Code::Unauthorized, "sign in")
}

/// Decodes URL-encoded fields. Browsers send every line break as CRLF, which becomes LF here.
fn pairs(encoded: &[u8]) -> Fields {
    let pairs = form_urlencoded::parse(encoded).take(MAX_FIELDS);
    pairs.map(|(name, value)| (name.into_owned(), value.replace("\r\n", "\n"))).collect()
}
