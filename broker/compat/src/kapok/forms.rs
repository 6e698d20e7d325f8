//! The routes that take a form and the header `secretKey`. They respond with status 200, even to
//! errors.

use std::{collections::HashMap, sync::Arc};

use axum::{
    extract::{FromRequest, Multipart, Request, State},
    http::{HeaderMap, header, uri::Authority},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use rowmq_api::{Code, Invalid, MessageId, Name, Problem, Publish};
use rowmq_net::{Json, body};
use rowmq_service::{Handle, Right};
use serde_json::json;

use super::wire;
use crate::app::{App, Shared};

const FIELDS: [&str; 3] = ["topic", "messageData", "delayTime"];
const EMPTY: &str = "Required data cannot be empty";

pub(super) async fn send(State(app): Shared, request: Request) -> Response {
    let sent = |id| Json(json!({"code": 0, "msg": wire::code(id)})).into_response();
    publish(&app, request).await.map_or_else(error_response, sent)
}

/// Any broker can serve any client, so the list has one address: the one that the client has used.
pub(super) async fn nodes(State(app): Shared, headers: HeaderMap) -> Response {
    let listing = async {
        authenticate(&app, &headers).await?;
        let host = headers.get(header::HOST).and_then(|it| Authority::try_from(it.as_bytes()).ok());
        let host = host.ok_or_else(|| Invalid::new("Host", "is missing; send HOST:PORT"))?;
        let address = host.host();
        let port = host.port_u16().unwrap_or(80).to_string();
        let node = json!({"Name": format!("mq:{address}:{port}"), "Addr": address, "Port": port});
        Ok(Json([node]).into_response())
    };
    listing.await.unwrap_or_else(error_response)
}

/// The Go client recognises a wrong secret by the exact bytes of this response.
fn error_response(problem: Problem) -> Response {
    let is_wrong_secret = problem.code == Code::Unauthorized;
    let reason = if is_wrong_secret { wire::WRONG_SECRET } else { &problem.detail };
    let mut response = Json(json!({"code": -1, "msg": reason})).into_response();
    response.extensions_mut().insert(problem.code);
    response
}

async fn authenticate(app: &App, headers: &HeaderMap) -> Result<Handle, Problem> {
    let secret = headers.get("secretkey").map_or(&[][..], |secret| secret.as_bytes());
    app.handle(headers, secret)?.authorize(Right::Connect).await
}

async fn publish(app: &Arc<App>, request: Request) -> Result<MessageId, Problem> {
    let handle = authenticate(app, request.headers()).await?;
    let mut form = read_form(app, request).await?;
    let [topic, data, delay] = FIELDS.map(|name| form.remove(name).unwrap_or_default());
    let delay = delay.parse().map_err(|_| Invalid::new("delayTime", "must be whole seconds"))?;
    if topic.is_empty() || data.is_empty() {
        return Err(Invalid::new("", EMPTY).into());
    }
    let topic: Name = topic.parse().map_err(|fault: Invalid| fault.within("topic"))?;
    let published = handle.publish(&topic, Publish::one(wire::message(data, delay)?), None).await?;
    published.ids.first().copied().ok_or_else(|| Problem::new(Code::Internal, "nothing was stored"))
}

/// Returns the first value of each known field.
async fn read_form(app: &Arc<App>, request: Request) -> Result<HashMap<String, String>, Problem> {
    let (parts, content) = request.into_parts();
    let copy = |bytes: &[u8]| Ok::<_, Problem>(Bytes::copy_from_slice(bytes));
    let content = body::read(Request::from_parts(parts.clone(), content), &app.net, copy).await?;
    let mut form = HashMap::new();
    let mut keep = |name: &str, value: Vec<u8>| -> Result<(), Invalid> {
        if FIELDS.contains(&name) {
            let text = String::from_utf8(value).map_err(|_| Invalid::new(name, "is not UTF-8"))?;
            form.entry(name.to_owned()).or_insert(text);
        }
        Ok(())
    };
    if body::media_type(&parts.headers) == "multipart/form-data" {
        let malformed = || Invalid::new("", "the body is not a multipart form");
        let request = Request::from_parts(parts, content.into());
        let mut fields = Multipart::from_request(request, &()).await.map_err(|_| malformed())?;
        while let Some(field) = fields.next_field().await.map_err(|_| malformed())? {
            let name = field.name().unwrap_or_default().to_owned();
            keep(&name, field.bytes().await.map_err(|_| malformed())?.into())?;
        }
    } else {
        // `form_urlencoded` would replace bytes that are not UTF-8, and so change the message.
        for pair in content.split(|byte| *byte == b'&') {
            let mut sides = pair.splitn(2, |byte| *byte == b'=').map(unescape);
            let [name, value] = [(); 2].map(|()| sides.next().unwrap_or_default());
            keep(&String::from_utf8_lossy(&name), value)?;
        }
    }
    Ok(form)
}

fn unescape(text: &[u8]) -> Vec<u8> {
    let spaced: Vec<_> = text.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    percent_encoding::percent_decode(&spaced).collect()
}
