//! One request for a page.

use std::{fmt::Display, str::FromStr, sync::Arc};

use axum::{
    extract::Request,
    http::{HeaderMap, Method, header},
};
use cookie::Cookie;
use rowmq_api::{Code, Invalid, Problem, TokenSpec, limits};
use rowmq_net::body;
use rowmq_service::{Handle, Person, Right};
use subtle::ConstantTimeEq;
use url::form_urlencoded;

use crate::{
    app::App,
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
    /// `None` until the user is known to be signed in.
    caller: Option<(Handle, Person)>,
    headers: HeaderMap,
    query: String,
    /// The form's fields, followed by the query's fields.
    fields: Vec<(String, String)>,
}

impl PageRequest {
    pub fn new(app: Arc<App>, page: &'static str, request: &Request) -> Self {
        let query = request.uri().query().unwrap_or_default().to_owned();
        let mut this = Self {
            app,
            page,
            is_post: request.method() == Method::POST,
            language: Language::English,
            caller: None,
            new_visitor: None,
            headers: request.headers().clone(),
            fields: pairs(query.as_bytes()),
            query,
        };
        let preferences = [this.cookie(LANGUAGE), Some(this.header("accept-language").to_owned())];
        this.language =
            preferences.iter().flatten().find_map(|it| Language::of(it)).unwrap_or(this.language);
        if this.cookie(VISITOR).is_none() {
            this.new_visitor = Some(TokenSpec::hash(rand::random::<[u8; 32]>()));
        }
        this
    }

    /// Identifies the user. For a POST, also reads the form and checks its CSRF token.
    pub async fn load(&mut self, request: Request, is_public: bool) -> Result<(), Problem> {
        self.app.net.check_origin(&self.headers)?;
        match self.authenticate().await {
            Ok(caller) => self.caller = Some(caller),
            Err(problem) if is_public && problem.code == Code::Unauthorized => {}
            Err(problem) => return Err(problem),
        }
        if !self.is_post {
            return Ok(());
        }
        let form = match self.caller {
            Some(_) => {
                body::read(request, &self.app.net, |form| Ok::<_, Problem>(pairs(form))).await?
            }
            None => pairs(&body::read_small(request.into_body(), &self.app.net).await?),
        };
        self.fields.splice(..0, form);
        let is_cross_site = matches!(self.header("sec-fetch-site"), "cross-site" | "same-site");
        if is_cross_site || !bool::from(self.text("csrf").as_bytes().ct_eq(self.csrf().as_bytes()))
        {
            let detail = t("This form is out of date, or came from another site. Load it again.");
            return Err(Problem::new(Code::Forbidden, detail));
        }
        Ok(())
    }

    async fn authenticate(&self) -> Result<(Handle, Person), Problem> {
        let handle = match self.cookie(SESSION) {
            Some(secret) => self.app.service.handle_for_session(secret.as_bytes()).await?,
            None => self.app.service.handle_without_session(),
        };
        let handle = handle.ok_or_else(not_signed_in)?.with_client_name("console".parse().ok());
        let handle = handle.authorize(Right::OwnAccount).await?;
        let person = handle.person().await?;
        Ok((handle, person))
    }

    /// The CSRF token that a form must carry. Another site can neither read it nor compute it.
    pub fn csrf(&self) -> String {
        let secret =
            self.cookie(SESSION).or_else(|| self.cookie(VISITOR)).or(self.new_visitor.clone());
        TokenSpec::hash(format!("csrf {}", secret.unwrap_or_default()))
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

fn not_signed_in() -> Problem {
    Problem::new(Code::Unauthorized, "sign in")
}

/// Decodes URL-encoded fields. Browsers send every line break as CRLF, which becomes LF here.
fn pairs(encoded: &[u8]) -> Vec<(String, String)> {
    let pairs = form_urlencoded::parse(encoded).take(MAX_FIELDS);
    pairs.map(|(name, value)| (name.into_owned(), value.replace("\r\n", "\n"))).collect()
}
