//! Turns a page into an HTTP response.

use std::sync::LazyLock;

use askama::Template;
use axum::{
    body::Body,
    http::{HeaderName, HeaderValue, StatusCode, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use cookie::{Cookie, SameSite, time::Duration};
use futures::Stream;
use rowmq_api::Problem;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    draft::Draft,
    i18n::{Language, t},
    navigation::{self, Section},
    request::{self, PageRequest},
    view::{Block, Input, ItemKind, Page, Tone, link},
};

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const SECURITY_HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(crate) struct Asset {
    pub name: &'static str,
    media_type: &'static str,
    text: &'static str,
}

pub(crate) static ASSETS: [Asset; 3] = [
    Asset {
        name: "console.css",
        media_type: "text/css",
        text: include_str!("../assets/console.css"),
    },
    Asset {
        name: "console.js",
        media_type: "text/javascript",
        text: include_str!("../assets/console.js"),
    },
    Asset {
        name: "logo.svg",
        media_type: "image/svg+xml",
        text: include_str!("../assets/logo.svg"),
    },
];

/// A hash of the assets. It is part of their URLs, so browsers may cache them until they change.
static ASSET_VERSION: LazyLock<u64> =
    LazyLock::new(|| ASSETS.iter().fold(0, |sum, asset| sum ^ xxh3_64(asset.text.as_bytes())));

impl Asset {
    pub fn response(&self) -> Response {
        let headers =
            [(header::CONTENT_TYPE, self.media_type), (header::CACHE_CONTROL, "max-age=86400")];
        (SECURITY_HEADERS, headers, self.text).into_response()
    }
}

pub(crate) struct PageResponse {
    content: Content,
    cookies: Vec<Cookie<'static>>,
}

enum Content {
    Page(Box<Page>),
    Redirect(String),
    /// The link to a page, and what to put into its form.
    Draft(String, Draft),
    /// A file's name and content.
    Download(String, Body),
}

#[derive(Template)]
#[template(path = "page.html")]
struct Document<'a> {
    page: &'a Page,
    sections: Vec<Section>,
    language: &'static str,
    /// The language that the switch offers.
    other_language: Language,
    theme: String,
    /// `None` for the admin.
    user: Option<&'a str>,
    has_session: bool,
    flash_message: Option<String>,
    csrf: String,
    browser_token: String,
    page_url: String,
    /// The browser's address is not this page's, but that of the request which has led here.
    is_forwarded: bool,
    /// The page has a form whose values a switch of the language or the theme takes along.
    has_draft: bool,
    asset_version: u64,
}

impl Document<'_> {
    /// Where a switch of the language or the theme is sent.
    fn switch(&self, name: &str, value: &str) -> String {
        let page = if self.has_draft { "draft" } else { "preferences" };
        link(page, [(name, value), ("back", &self.page_url)])
    }
}

impl From<Page> for PageResponse {
    fn from(page: Page) -> Self {
        Self { content: Content::Page(page.into()), cookies: Vec::new() }
    }
}

impl PageResponse {
    pub fn redirect(link: String) -> Self {
        Self { content: Content::Redirect(link), cookies: Vec::new() }
    }

    /// A file of JSON lines to save. If a part fails, the connection ends early, and the browser
    /// reports a failed download.
    pub fn download(
        name: String,
        parts: impl Stream<Item = Result<String, Problem>> + Send + 'static,
    ) -> Self {
        Self { content: Content::Download(name, Body::from_stream(parts)), cookies: Vec::new() }
    }

    /// Answers with the page of `link`, and puts `draft` into its form. A redirect would lose it.
    pub fn with_draft(link: String, draft: Draft) -> Self {
        Self { content: Content::Draft(link, draft), cookies: Vec::new() }
    }

    pub fn draft(&self) -> Option<(&str, &Draft)> {
        if let Content::Draft(link, draft) = &self.content { Some((link, draft)) } else { None }
    }

    pub fn cookies(&self) -> &[Cookie<'static>] {
        &self.cookies
    }

    pub fn with_cookies_of(mut self, earlier: Self) -> Self {
        self.cookies.splice(..0, earlier.cookies);
        self
    }

    /// Sets a cookie. Without an `age` it lasts until the browser closes. An age of 0 deletes it.
    pub fn cookie(mut self, name: &'static str, value: String, age: Option<Duration>) -> Self {
        // The cookie has no path, so the browser limits it to the folder in which it sees the
        // console.
        let mut cookie =
            Cookie::build((name, value)).http_only(true).same_site(SameSite::Lax).build();
        cookie.set_max_age(age);
        self.cookies.push(cookie);
        self
    }

    pub fn render(mut self, request: &PageRequest) -> Response {
        if let Some(visitor) = request.new_visitor.clone() {
            self = self.cookie(request::VISITOR, visitor, None);
        }
        let mut response = match &mut self.content {
            Content::Redirect(link) => (SECURITY_HEADERS, Redirect::to(link)).into_response(),
            Content::Draft(..) => (SECURITY_HEADERS, Redirect::to("./")).into_response(),
            Content::Download(name, body) => {
                let headers = [
                    (header::CONTENT_TYPE, "application/jsonl".to_owned()),
                    (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
                ];
                (SECURITY_HEADERS, headers, std::mem::take(body)).into_response()
            }
            Content::Page(page) => match document(page, request).render() {
                Ok(html) => {
                    let status = StatusCode::from_u16(page.status).unwrap_or_default();
                    (status, SECURITY_HEADERS, Html(html)).into_response()
                }
                Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            },
        };
        for mut cookie in self.cookies {
            cookie.set_secure(request.is_secure());
            let value = HeaderValue::try_from(cookie.to_string());
            response.headers_mut().extend(value.map(|value| (header::SET_COOKIE, value)));
        }
        response
    }
}

/// Marks the form whose values are worth keeping, and puts the request's draft into it. Returns
/// whether the page has such a form.
fn prepare_draft(page: &mut Page, draft: Option<&Draft>) -> bool {
    let forms = page.blocks.iter_mut().filter_map(|block| match block {
        Block::Form(form) if form.has_typed_values() => Some(form),
        _ => None,
    });
    let form = forms.min_by_key(|form| form.is_query);
    let has_draft = form.map(|form| form.hold(draft)).is_some();
    if draft.is_some_and(|draft| draft.was_refused) {
        let text = t(
            "Nothing was saved, because your earlier sign-in had ended. Check the form, and send it again.",
        );
        page.blocks.insert(0, Block::Notice(Tone::Warning, text.into()));
    }
    has_draft
}

fn document<'a>(page: &'a mut Page, request: &'a PageRequest) -> Document<'a> {
    navigation::remove_refused_links(request, page);
    let has_draft = prepare_draft(page, request.draft.as_ref());
    Document {
        page,
        sections: navigation::sections(request),
        language: request.language.tag(),
        other_language: match request.language {
            Language::English => Language::Chinese,
            Language::Chinese => Language::English,
        },
        theme: request.cookie(request::THEME).unwrap_or_default(),
        user: request.person().and_then(|person| person.name.as_deref()),
        has_session: request.has_session,
        flash_message: navigation::flash_message(request),
        csrf: request.csrf(),
        browser_token: request.browser_token(),
        page_url: request.page_url(),
        is_forwarded: request.draft.is_some() && page.status < 400,
        has_draft,
        asset_version: *ASSET_VERSION,
    }
}
