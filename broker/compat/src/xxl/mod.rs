//! XXL-MQ's protocol, as its clients from 1.4.0 on speak it.
//!
//! | Module | Job |
//! |---|---|
//! | `envelope` | The two dialects: where the method and the token are, and how a result is wrapped |
//! | `produce` | Publishing a batch with a result for each entry |
//! | `consume` | Registering, pulling and settling |

mod consume;
mod envelope;
mod produce;

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::{Request, State},
    http::{HeaderMap, Method as HttpMethod},
    response::Response,
    routing::any,
};
use rowmq_api::{Code, Problem};
use rowmq_net::{ClientConnection, body};

use self::envelope::{Call, CallResult, Dialect, Envelope, Method};
use crate::{
    app::{App, Shared},
    decode::decode_unchecked,
};

/// Clients do not remove a slash from the end of their address.
const BASE_PATHS: [&str; 4] = ["", "/", "/xxl-mq-admin", "/xxl-mq-admin/"];
const TOKEN_HEADERS: [&str; 2] = ["xxl-mq-access-token", "xxl_mq_access_token"];

pub(crate) fn router() -> Router<Arc<App>> {
    BASE_PATHS.iter().fold(Router::new(), |router, base| {
        router
            .route(&format!("{base}/openapi"), any(handle_call))
            .route(&format!("{base}/openapi/{{method}}"), any(handle_call))
    })
}

/// Responds with status 200 even to errors, because clients read the body of no other response.
async fn handle_call(
    State(app): Shared,
    Extension(connection): Extension<ClientConnection>,
    request: Request,
) -> Response {
    let uri = request.uri().clone();
    let headers = request.headers().clone();
    let path_method = uri.path().split_once("/openapi/").map(|(_, method)| method);
    let dialect = if path_method.is_some() { Dialect::Path } else { Dialect::Rpc };
    let call = read(&app, request).await.and_then(|envelope| envelope.into_call(path_method));
    match call {
        Ok(call) => dialect.respond(
            dispatch(&app, &connection, &headers, &call).await.unwrap_or_else(CallResult::from),
        ),
        Err(problem) => dialect.reject(problem),
    }
}

async fn read(app: &Arc<App>, request: Request) -> Result<Envelope, Problem> {
    if request.method() != HttpMethod::POST {
        return Err(Problem::new(Code::MethodNotAllowed, "this route takes only POST"));
    }
    body::read(request, &app.net, decode_unchecked).await
}

async fn dispatch(
    app: &App,
    connection: &ClientConnection,
    headers: &HeaderMap,
    call: &Call,
) -> Result<CallResult, Problem> {
    let in_body = call.token();
    let in_header = TOKEN_HEADERS.iter().find_map(|name| headers.get(*name));
    let token = in_header.map(|it| it.as_bytes()).or(in_body.as_ref().map(String::as_bytes));
    let handle = &app.handle(headers, token.unwrap_or_default())?;
    match call.method {
        Method::Produce => produce::produce(handle, call.params()?).await,
        Method::Registry => consume::register(handle, call.params()?).await,
        Method::RegistryRemove => consume::remove(handle, call.params()?).await,
        Method::PullPreCheck => consume::pre_check(handle, call.params()?).await,
        Method::PullAndLock => {
            let pull = consume::pull(handle, call.params()?);
            connection.cancel_on_disconnect(pull).await
        }
        Method::Consume => consume::settle(handle, call.params()?).await,
    }
}
