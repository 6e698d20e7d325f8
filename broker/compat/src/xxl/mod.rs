//! XXL-MQ's protocol, as its clients from 1.4.0 on speak it.
//!
//! | Module | Job |
//! |---|---|
//! | `envelope` | The two dialects: where the method and the token are, and how an answer is wrapped |
//! | `produce` | Publishing a batch whose entries stand or fall alone |
//! | `consume` | Registering, pulling and reporting |

mod consume;
mod envelope;
mod produce;

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::{Request, State},
    http::{HeaderMap, Method as Verb},
    response::Response,
    routing::any,
};
use rowmq_api::{Code, Problem};
use rowmq_net::{Inflow, body};

use self::envelope::{Call, Dialect, Envelope, Method, Reply};
use crate::{
    app::{App, Shared},
    decode::decode_unchecked,
};

/// Clients do not remove a slash from the end of their address.
const BASES: [&str; 4] = ["", "/", "/xxl-mq-admin", "/xxl-mq-admin/"];
const TOKEN_HEADERS: [&str; 2] = ["xxl-mq-access-token", "xxl_mq_access_token"];

pub(crate) fn router() -> Router<Arc<App>> {
    BASES.iter().fold(Router::new(), |router, base| {
        router
            .route(&format!("{base}/openapi"), any(answer))
            .route(&format!("{base}/openapi/{{method}}"), any(answer))
    })
}

/// Whatever happens, the status is 200: clients read no other answer.
async fn answer(
    State(app): Shared,
    Extension(inflow): Extension<Inflow>,
    request: Request,
) -> Response {
    let (uri, headers) = (request.uri().clone(), request.headers().clone());
    let named = uri.path().split_once("/openapi/").map(|(_, method)| method);
    let dialect = if named.is_some() { Dialect::Path } else { Dialect::Rpc };
    let call = read(&app, request).await.and_then(|envelope| envelope.open(named));
    match call {
        Ok(call) => dialect
            .reply(dispatch(&app, &inflow, &headers, &call).await.unwrap_or_else(Reply::from)),
        Err(problem) => dialect.reject(problem),
    }
}

async fn read(app: &Arc<App>, request: Request) -> Result<Envelope, Problem> {
    if request.method() != Verb::POST {
        return Err(Problem::new(Code::MethodNotAllowed, "this route takes only POST"));
    }
    body::read(request, &app.net, decode_unchecked).await
}

async fn dispatch(
    app: &App,
    inflow: &Inflow,
    headers: &HeaderMap,
    call: &Call,
) -> Result<Reply, Problem> {
    let in_body = call.token();
    let in_header = TOKEN_HEADERS.iter().find_map(|name| headers.get(*name));
    let token = in_header.map(|it| it.as_bytes()).or(in_body.as_ref().map(String::as_bytes));
    let handle = &app.handle(headers, token.unwrap_or_default())?;
    match call.method {
        Method::Produce => produce::produce(handle, call.params()?).await,
        Method::Registry => consume::register(handle, call.params()?).await,
        Method::RegistryRemove => consume::remove(handle, call.params()?).await,
        Method::PullPreCheck => consume::check(handle, call.params()?).await,
        Method::PullAndLock => {
            let pull = consume::pull(handle, call.params()?);
            inflow.unless_gone(pull).await
        }
        Method::Consume => consume::report(handle, call.params()?).await,
    }
}
