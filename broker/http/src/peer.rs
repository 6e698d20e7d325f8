//! The route at which another broker opens a link. It is not a part of the API, so it is not in the
//! route table.

use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use rowmq_api::Invalid;
use rowmq_net::ProblemResponse;
use rowmq_service::{PEER_HEADER, PEER_PATH, PEER_PROTOCOL, Service};

/// The route for other brokers. It takes no token, because they prove that they can read the
/// database.
pub fn peers(service: Service) -> Router {
    Router::new().route(PEER_PATH, get(open)).with_state(service)
}

async fn open(
    State(service): State<Service>,
    mut request: Request,
) -> Result<Response, ProblemResponse> {
    let proof = request.headers().get(PEER_HEADER).map(|value| value.as_bytes());
    let admission = service.admit_peer(proof.unwrap_or_default())?;
    let upgrade = request.extensions_mut().remove();
    let upgrade =
        upgrade.ok_or_else(|| Invalid::new("Upgrade", "is missing; let the proxy pass it"))?;
    let upgraded = [(header::CONNECTION, "upgrade"), (header::UPGRADE, PEER_PROTOCOL)];
    let proof = [(PEER_HEADER, admission.accept(upgrade))];
    Ok((StatusCode::SWITCHING_PROTOCOLS, upgraded, proof).into_response())
}
