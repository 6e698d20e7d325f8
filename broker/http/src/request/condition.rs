//! The headers `If-Match` and `If-None-Match` of a write.

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, header, request::Parts},
};
use rowmq_api::{Invalid, Precondition, Version};
use rowmq_net::ProblemResponse;

/// The most tags in one request.
const MAX_TAGS: usize = 64;

/// The state in which the request expects its object. `CREATES` is true for a route that can create
/// its object, and tells the OpenAPI document to show `If-None-Match`.
pub(crate) struct Condition<const CREATES: bool = false>(pub Precondition);

impl<S: Sync, const CREATES: bool> FromRequestParts<S> for Condition<CREATES> {
    type Rejection = ProblemResponse;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ProblemResponse> {
        Ok(Self(read(&parts.headers)?))
    }
}

fn read(headers: &HeaderMap) -> Result<Precondition, Invalid> {
    // Several lines of one header are one list.
    let joined = |name| {
        let lines = headers.get_all(name).iter().map(|it| String::from_utf8_lossy(it.as_bytes()));
        Some(Vec::from_iter(lines)).filter(|lines| !lines.is_empty()).map(|lines| lines.join(","))
    };
    match (joined(header::IF_MATCH).as_deref(), joined(header::IF_NONE_MATCH).as_deref()) {
        (None, None) => Ok(Precondition::None),
        (Some(_), Some(_)) => {
            Err(Invalid::new("If-None-Match", "comes with If-Match; send only one"))
        }
        (None, Some("*")) => Ok(Precondition::Absent),
        (None, Some(_)) => Err(Invalid::new("If-None-Match", "must be * in a write")),
        (Some("*"), None) => Ok(Precondition::Exists),
        (Some(list), None) => one_of(list).ok_or_else(|| {
            let reason = format!(
                "must be *, or up to {MAX_TAGS} ETags in their quotes, such as \"5d41402abc4b2a76\""
            );
            Invalid::new("If-Match", reason)
        }),
    }
}

/// Reads a list of tags as RFC 9110 defines it. A weak tag is valid but matches nothing, and so
/// does a tag that no broker has made.
fn one_of(list: &str) -> Option<Precondition> {
    const SPACE: [char; 2] = [' ', '\t'];
    let is_separator = |it: char| it == ',' || SPACE.contains(&it);
    let (mut versions, mut rest) = (Vec::new(), list.trim_start_matches(is_separator));
    for _ in 0..MAX_TAGS {
        let weak = rest.strip_prefix("W/");
        let (tag, after) = weak.unwrap_or(rest).strip_prefix('"')?.split_once('"')?;
        versions.extend(tag.parse::<Version>().ok().filter(|_| weak.is_none()));
        rest = after.trim_start_matches(is_separator);
        if rest.is_empty() {
            return Some(Precondition::OneOf(versions));
        }
        after.trim_start_matches(SPACE).strip_prefix(',')?;
    }
    None
}
