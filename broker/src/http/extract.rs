//! Reading the parts of a request, and refusing bad ones with a problem document.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, RawPathParams, Request},
    http::request::Parts,
};
use http_body_util::BodyExt;
use rowmq_api::{Code, Invalid, Name, Problem, Publish, Validate, limits};
use serde::{Deserialize, de::DeserializeOwned};

use super::{App, answer::Refusal};

const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// The `N` names in the path.
pub(super) struct Names<const N: usize>(pub [Name; N]);

impl<S: Send + Sync, const N: usize> FromRequestParts<S> for Names<N> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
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

/// The query string. Every route has one, so that a misspelt parameter is never ignored.
pub(super) struct Query<T = Nothing>(pub T);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Nothing {}

impl Validate for Nothing {
    fn validate(&self) -> Result<(), Invalid> {
        Ok(())
    }
}

impl<S: Sync, T: DeserializeOwned + Validate> FromRequestParts<S> for Query<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let pairs = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let query: T = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs))
            .map_err(|error| {
                Invalid::new(error.path().to_string().trim_matches('.'), error.inner().to_string())
            })?;
        query.validate()?;
        Ok(Self(query))
    }
}

/// A valid JSON body.
pub(super) struct Valid<T>(pub T);

impl<T: DeserializeOwned + Validate> FromRequest<Arc<App>> for Valid<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Refusal> {
        read(request, app, rowmq_api::decode).await.map(Self)
    }
}

/// The valid body of a publish.
pub(super) struct Messages(pub Publish);

impl FromRequest<Arc<App>> for Messages {
    type Rejection = Refusal;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Refusal> {
        read(request, app, Publish::decode).await.map(Self)
    }
}

/// The `Content-Type` is not checked, because `curl -d` sends a wrong one. Pages of other origins
/// are kept out by the guard.
async fn read<T>(
    request: Request,
    app: &App,
    decode: fn(&[u8]) -> Result<T, Invalid>,
) -> Result<T, Refusal> {
    let reading = async {
        let busy = |_| {
            Problem::new(Code::Overloaded, "the broker is reading too many requests; try again")
        };
        let (mut body, mut bytes) = (request.into_body(), Vec::new());
        let mut room = app.body_room.try_acquire().map_err(busy)?;
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Invalid::new("", "the request's body was cut short"))?;
            let Ok(chunk) = frame.into_data() else { continue };
            if bytes.len() + chunk.len() > limits::REQUEST_BYTES {
                let detail =
                    format!("the request is over {} bytes long; split it", limits::REQUEST_BYTES);
                return Err(Problem::new(Code::TooLarge, detail));
            }
            // Room is taken for what has arrived, so a slow sender holds no more than it has sent.
            room.merge(app.body_room.try_acquire_many(chunk.len() as u32).map_err(busy)?);
            bytes.extend_from_slice(&chunk);
        }
        Ok(decode(&bytes)?)
    };
    let late = |_| {
        Problem::new(
            Code::RequestTimeout,
            format!("the body did not arrive within {BODY_TIMEOUT:?}"),
        )
    };
    Ok(tokio::time::timeout(BODY_TIMEOUT, reading).await.map_err(late)??)
}
