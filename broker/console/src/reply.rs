//! Turning a page into a response.

use std::sync::LazyLock;

use askama::Template;
use axum::{
    http::{HeaderName, HeaderValue, StatusCode, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use cookie::{Cookie, SameSite, time::Duration};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    navigation::{self, Section},
    view::{Block, Input, Look, Page},
    visit::{self, Visit},
    words::{Language, t},
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const GUARDS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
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

/// In the links to the assets, so that browsers may keep them until they change.
static EDITION: LazyLock<u64> =
    LazyLock::new(|| ASSETS.iter().fold(0, |sum, asset| sum ^ xxh3_64(asset.text.as_bytes())));

impl Asset {
    pub fn response(&self) -> Response {
        let headers =
            [(header::CONTENT_TYPE, self.media_type), (header::CACHE_CONTROL, "max-age=86400")];
        (GUARDS, headers, self.text).into_response()
    }
}

pub(crate) struct Reply {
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
    /// The tag and the name of the other language.
    other_language: (&'static str, &'static str),
    theme: String,
    /// Absent for the admin.
    user: Option<&'a str>,
    has_session: bool,
    news: Option<String>,
    csrf: String,
    here: String,
    edition: u64,
}

impl From<Page> for Reply {
    fn from(page: Page) -> Self {
        Self { content: Content::Page(page.into()), cookies: Vec::new() }
    }
}

impl Reply {
    pub fn to(link: String) -> Self {
        Self { content: Content::Redirect(link), cookies: Vec::new() }
    }

    /// Without `days` the cookie goes when the browser closes, and with 0 at once.
    pub fn cookie(mut self, name: &'static str, value: String, days: Option<i64>) -> Self {
        // It has no path, so the browser keeps it to the folder that it sees the console in.
        let mut cookie =
            Cookie::build((name, value)).http_only(true).same_site(SameSite::Lax).build();
        cookie.set_max_age(days.map(Duration::days));
        self.cookies.push(cookie);
        self
    }

    pub fn render(mut self, visit: &Visit) -> Response {
        if let Some(visitor) = visit.new_visitor.clone() {
            self = self.cookie(visit::VISITOR, visitor, None);
        }
        let mut response = match &self.content {
            Content::Redirect(link) => (GUARDS, Redirect::to(link)).into_response(),
            Content::Page(page) => match document(page, visit).render() {
                Ok(html) => {
                    (StatusCode::from_u16(page.status).unwrap_or_default(), GUARDS, Html(html))
                        .into_response()
                }
                Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            },
        };
        for mut cookie in self.cookies {
            cookie.set_secure(visit.is_secure());
            let value = HeaderValue::try_from(cookie.to_string());
            response.headers_mut().extend(value.map(|value| (header::SET_COOKIE, value)));
        }
        response
    }
}

fn document<'a>(page: &'a Page, visit: &'a Visit) -> Document<'a> {
    Document {
        page,
        sections: navigation::sections(visit),
        language: visit.language.tag(),
        other_language: match visit.language {
            Language::English => (Language::Chinese.tag(), "中文"),
            Language::Chinese => (Language::English.tag(), "English"),
        },
        theme: visit.cookie(visit::THEME).unwrap_or_default(),
        user: visit.person().and_then(|person| person.name.as_deref()),
        has_session: visit.cookie(visit::SESSION).is_some(),
        news: navigation::news(visit),
        csrf: visit.csrf(),
        here: visit.here(),
        edition: *EDITION,
    }
}
