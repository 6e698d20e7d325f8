//! Answers one request: runs its page, and keeps what was typed if the page cannot take it.

use axum::{extract::Request, response::Response};
use rowmq_api::Code;

use crate::{
    i18n::with_language,
    navigation,
    pages::{self, Route},
    request::{PageRequest, Refusal, form_too_large},
    response::PageResponse,
    view::link,
};

/// The longest way of a draft is from a switch of the theme to its page, and on to the sign-in.
const MAX_FORWARDS: usize = 2;

pub(crate) async fn serve(route: &Route, mut request: PageRequest, http: Request) -> Response {
    let mut response = with_language(request.language, async {
        let loaded = request.load(http, route.is_public()).await;
        answer(route, &request, loaded).await
    })
    .await;
    for _ in 0..MAX_FORWARDS {
        let Some((link, draft)) = response.draft() else { break };
        let Some((route, query)) = pages::route_of(link) else { break };
        request = request.forwarded(route.name, query, draft.clone(), response.cookies());
        let next = with_language(request.language, async {
            let identified = request.identify(route.is_public()).await;
            answer(route, &request, identified.map_err(Refusal::from)).await
        });
        response = next.await.with_cookies_of(response);
    }
    with_language(request.language, async { response.render(&request) }).await
}

async fn answer(route: &Route, request: &PageRequest, loaded: Result<(), Refusal>) -> PageResponse {
    let result = match loaded.and_then(|()| Ok(navigation::check_page(request)?)) {
        Ok(()) => (route.handler)(request).await,
        Err(Refusal::Outdated(draft)) => {
            return PageResponse::with_draft(request.page_url(), draft.refused());
        }
        Err(Refusal::Other(problem)) => Err(problem),
    };
    result.unwrap_or_else(|problem| match problem.code {
        Code::Unauthorized => sign_in_first(request),
        _ => pages::error_page(&problem),
    })
}

fn sign_in_first(request: &PageRequest) -> PageResponse {
    let sign_in = link("sign-in", [("back", request.page_url())]);
    match request.draft.clone().or_else(|| request.typed()).map(|it| it.for_sign_in()) {
        None => PageResponse::redirect(sign_in),
        Some(Some(draft)) => PageResponse::with_draft(sign_in, draft),
        Some(None) => pages::error_page(&form_too_large()),
    }
}
