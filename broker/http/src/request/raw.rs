//! Reads a request as a message: any bytes, or CloudEvents.

mod cloud_events;

use std::sync::Arc;

use axum::{
    extract::{FromRequest, Request},
    http::{HeaderMap, HeaderName, HeaderValue, header},
};
use rowmq_api::{
    Body, CLIENT_NAME, Code, Invalid, Message, Problem, Publish, RawOptions, Validate,
};
use rowmq_manifest::text::without_bom;
use rowmq_net::{ProblemResponse, body};
use serde_json::value::RawValue;
use url::form_urlencoded;

use super::extract::decode_query;
use crate::app::App;

/// The valid messages that a request's body, headers and [`RawOptions`] make.
pub(crate) struct Raw(pub Publish);

impl FromRequest<Arc<App>> for Raw {
    type Rejection = ProblemResponse;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, ProblemResponse> {
        let headers = request.headers().clone();
        let options = options(request.uri().query().unwrap_or_default(), &headers)?;
        Ok(Self(
            body::read(request, &app.net, move |bytes| decode(&options, &headers, bytes)).await?,
        ))
    }
}

fn decode(options: &RawOptions, headers: &HeaderMap, bytes: &[u8]) -> Result<Publish, Problem> {
    let publish = match &*body::media_type(headers) {
        "application/cloudevents+json" => {
            Publish::one(options.applied_to(cloud_events::structured(bytes)?))
        }
        "application/cloudevents-batch+json" if options.dedup_id.is_some() => {
            let reason = "would make all events but the first repeats; use Idempotency-Key";
            return Err(Invalid::new("dedupId", reason).into());
        }
        "application/cloudevents-batch+json" => {
            let events = cloud_events::batch(bytes)?.into_iter();
            Publish::new(events.map(|event| options.applied_to(event)).collect())
        }
        other if other.starts_with("application/cloudevents") => {
            let fault = Invalid::new("Content-Type", "names a format of events other than JSON");
            return Err(Problem::of_field(Code::UnsupportedMediaType, fault));
        }
        _ => Publish::one(
            options.applied_to(cloud_events::binary(plain_message(headers, bytes)?, headers)?),
        ),
    };
    // CloudEvents allows an empty batch, which the native route does not.
    if !publish.messages.is_empty() {
        publish.validate()?;
    }
    Ok(publish)
}

fn plain_message(headers: &HeaderMap, bytes: &[u8]) -> Result<Message, Invalid> {
    let mut message = Message::new(payload(&body::media_type(headers), bytes)?);
    if let Some(value) = headers.get(header::CONTENT_TYPE) {
        let content_type = text(&header::CONTENT_TYPE, value)?;
        message = message.header(header::CONTENT_TYPE.as_str(), content_type);
    }
    Ok(message)
}

fn payload(media_type: &str, bytes: &[u8]) -> Result<Body, Invalid> {
    if (media_type == "application/json" || media_type.ends_with("+json")) && !bytes.is_empty() {
        let json = without_bom(bytes);
        let body = serde_json::from_slice::<&RawValue>(json).and_then(|json| Body::json(&json));
        let reason = |error| format!("is not the JSON that its Content-Type says: {error}");
        return body.map_err(|error| Invalid::new("body", reason(error)));
    }
    Ok(match str::from_utf8(bytes) {
        Ok(text) if media_type != "application/octet-stream" => text.into(),
        _ => bytes.to_vec().into(),
    })
}

/// Merges headers such as `RowMQ-Dedup-Id` into the query as `dedupId`, so that headers and
/// parameters follow the same rules.
fn options(query: &str, headers: &HeaderMap) -> Result<RawOptions, Invalid> {
    if percent_encoding::percent_decode_str(query).decode_utf8().is_err() {
        return Err(Invalid::new("", "the query is not percent-encoded UTF-8"));
    }
    let mut pairs = form_urlencoded::Serializer::new(query.to_owned());
    for (name, value) in headers.iter().filter(|(name, _)| *name != CLIENT_NAME) {
        if let Some(option) = name.as_str().strip_prefix("rowmq-") {
            pairs.append_pair(&camel_case(option), text(name, value)?);
        }
    }
    decode_query(&pairs.finish())
}

fn camel_case(dashed: &str) -> String {
    let before = std::iter::once(' ').chain(dashed.chars());
    let letters = dashed.chars().zip(before).filter(|(letter, _)| *letter != '-');
    letters.map(|(it, before)| if before == '-' { it.to_ascii_uppercase() } else { it }).collect()
}

fn text<'a>(name: &HeaderName, value: &'a HeaderValue) -> Result<&'a str, Invalid> {
    str::from_utf8(value.as_bytes()).map_err(|_| Invalid::new(name.as_str(), "is not UTF-8"))
}
