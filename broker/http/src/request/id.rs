//! An id in a path.

use std::str::FromStr;

use axum::{extract::FromRequestParts, http::request::Parts};
use rowmq_api::Invalid;
use rowmq_net::ProblemResponse;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::extract::Names;

/// The path's one parameter, `{id}`.
pub(crate) struct Id<T>(pub T);

impl<S: Send + Sync, T: FromStr<Err = Invalid>> FromRequestParts<S> for Id<T> {
    type Rejection = ProblemResponse;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ProblemResponse> {
        let Names([text]) = Names::<1>::from_request_parts(parts, state).await?;
        Ok(Self(text.parse().map_err(|fault: Invalid| fault.within("id"))?))
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub(crate) struct RowId(#[schemars(range(min = 0))] pub i64);

impl FromStr for RowId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse = |_| Invalid::new("", "is not a number; use one from the list");
        text.parse().map(Self).map_err(refuse)
    }
}
