//! Extractors for the parts of a request. Each reports bad input as a problem document.

use std::{convert::Infallible, sync::Arc};

use axum::{
    extract::{FromRequest, FromRequestParts, RawPathParams, Request},
    http::{HeaderValue, request::Parts},
};
use rowmq_api::{IDEMPOTENCY_KEY, Invalid, Name, Publish, SignIn, Validate, limits};
use rowmq_manifest::text;
use rowmq_net::{ProblemResponse, body};
use serde::{Deserialize, de::DeserializeOwned};

use crate::app::App;

/// The `N` names in the path.
pub(crate) struct Names<const N: usize>(pub [Name; N]);

impl<S: Send + Sync, const N: usize> FromRequestParts<S> for Names<N> {
    type Rejection = ProblemResponse;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ProblemResponse> {
        let unreadable =
            || Invalid::new("name", "is not UTF-8; use letters, digits, '.', '_' and '-'");
        let params =
            RawPathParams::from_request_parts(parts, state).await.map_err(|_| unreadable())?;
        let names = params
            .iter()
            .map(|(field, text)| text.parse().map_err(|fault: Invalid| fault.within(field)));
        let names: Vec<Name> = names.collect::<Result<_, _>>()?;
        Ok(Self(names.try_into().map_err(|_| unreadable())?))
    }
}

/// The query string. Routes without parameters extract it too, so that a misspelt parameter is
/// never ignored.
pub(crate) struct Query<T = Nothing>(pub T);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Nothing {}

impl Validate for Nothing {
    fn validate(&self) -> Result<(), Invalid> {
        Ok(())
    }
}

impl<S: Sync, T: DeserializeOwned + Validate> FromRequestParts<S> for Query<T> {
    type Rejection = ProblemResponse;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ProblemResponse> {
        Ok(Self(decode_query(parts.uri.query().unwrap_or_default())?))
    }
}

/// Decodes and validates URL-encoded pairs.
pub(crate) fn decode_query<T: DeserializeOwned + Validate>(query: &str) -> Result<T, Invalid> {
    let pairs = url::form_urlencoded::parse(query.as_bytes());
    let query: T = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs))
        .map_err(|error| {
            rowmq_api::reword(&error.path().to_string(), &error.inner().to_string())
        })?;
    query.validate()?;
    Ok(query)
}

/// A valid JSON body. The `Content-Type` is not checked, because `curl -d` sends a wrong type. The
/// guard keeps out web pages of other origins.
pub(crate) struct Valid<T>(pub T);

impl<T: DeserializeOwned + Validate + Send + 'static> FromRequest<Arc<App>> for Valid<T> {
    type Rejection = ProblemResponse;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, ProblemResponse> {
        Ok(Self(
            body::read(request, &app.net, |json| text::decode_leniently(json, rowmq_api::decode))
                .await?,
        ))
    }
}

/// The `Idempotency-Key` header.
pub(crate) struct IdempotencyKey(Option<HeaderValue>);

impl IdempotencyKey {
    pub fn get(&self) -> Option<&[u8]> {
        self.0.as_ref().map(HeaderValue::as_bytes)
    }
}

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self(parts.headers.get(IDEMPOTENCY_KEY).cloned()))
    }
}

/// The body of a sign-in. It must be small, because the caller has no token yet.
pub(crate) struct Credentials(pub SignIn);

impl FromRequest<Arc<App>> for Credentials {
    type Rejection = ProblemResponse;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, ProblemResponse> {
        app.net.check_origin(request.headers())?;
        Ok(Self(rowmq_api::decode(&body::read_small(request.into_body(), &app.net).await?)?))
    }
}

/// The valid body of a publish.
pub(crate) struct Messages(pub Publish);

impl FromRequest<Arc<App>> for Messages {
    type Rejection = ProblemResponse;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, ProblemResponse> {
        let decode = match &*body::media_type(request.headers()) {
            "application/x-ndjson" | "application/ndjson" | "application/jsonl" => decode_lines,
            _ => decode_one,
        };
        Ok(Self(
            body::read(request, &app.net, move |json| text::decode_leniently(json, decode)).await?,
        ))
    }
}

fn decode_one(json: &[u8]) -> Result<Publish, Invalid> {
    Publish::decode(json).map_err(|mut fault| {
        if fault.reason.ends_with("more follows its end") {
            fault.reason += "; for a message on each line, send Content-Type: application/x-ndjson";
        } else if json.trim_ascii_start().starts_with(b"[") {
            fault.reason += r#"; put a list of messages into {"messages": […]}"#;
        }
        fault
    })
}

fn decode_lines(text: &[u8]) -> Result<Publish, Invalid> {
    let lines = (1..).zip(text::without_bom(text).split(|byte| *byte == b'\n'));
    let mut all = Publish::new(Vec::new());
    for (number, line) in lines.filter(|(_, line)| !line.trim_ascii().is_empty()) {
        let one = Publish::decode(line).map_err(|Invalid { field, reason }| {
            let reason = reason.replace(" at line 1, column ", " at column ");
            all.locate(all.messages.len(), Invalid::new(field, format!("{reason} (line {number})")))
        })?;
        all.messages.extend(one.messages);
        if all.messages.len() > limits::BATCH {
            let reason = format!("goes on past line {number}; send at most {}", limits::BATCH);
            return Err(Invalid::new("messages", reason));
        }
    }
    all.validate().map(|()| all)
}
