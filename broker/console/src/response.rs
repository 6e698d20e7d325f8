//! Turns a page into an HTTP response.

use std::sync::LazyLock;

use askama::Template;
use axum::{
    http::{HeaderName, HeaderValue, StatusCode, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use cookie::{Cookie, SameSite, time::Duration};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    i18n::{Language, t},
    navigation::{self, Section},
    request::{self, PageRequest},
    view::{Block, Input, ItemKind, Page},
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
    current_url: String,
    asset_version: u64,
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

    /// Sets a cookie. Without `days` it lasts until the browser closes. With 0 days it is deleted.
    pub fn cookie(mut self, name: &'static str, value: String, days: Option<i64>) -> Self {
        // The cookie has no path, so the browser limits it to the folder in which it sees the
        // console.
        let mut cookie =
            Cookie::build((name, value)).http_only(true).same_site(SameSite::Lax).build();
        cookie.set_max_age(days.map(Duration::days));
        self.cookies.push(cookie);
        self
    }

    pub fn render(mut self, request: &PageRequest) -> Response {
        if let Some(visitor) = request.new_visitor.clone() {
            self = self.cookie(request::VISITOR, visitor, None);
        }
        if let Content::Page(page) = &mut self.content {
            navigation::remove_refused_links(request, page);
        }
        let mut response = match &self.content {
            Content::Redirect(link) => (SECURITY_HEADERS, Redirect::to(link)).into_response(),
            Content::Page(page) => match document(page, request).render() {
                Ok(html) => (
                    StatusCode::from_u16(page.status).unwrap_or_default(),
                    SECURITY_HEADERS,
                    Html(html),
                )
                    .into_response(),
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

fn document<'a>(page: &'a Page, request: &'a PageRequest) -> Document<'a> {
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
        has_session: request.cookie(request::SESSION).is_some(),
        flash_message: navigation::flash_message(request),
        csrf: request.csrf(),
        current_url: request.current_url(),
        asset_version: *ASSET_VERSION,
    }
}
