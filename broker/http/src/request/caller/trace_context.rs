//! The headers of W3C Trace Context. The standard says to ignore a malformed context, not to refuse
//! it.

use axum::http::HeaderMap;

const TRACEPARENT: &str = "traceparent";
const TRACESTATE: &str = "tracestate";
/// The length and the number of members that the standard says to propagate.
const MAX_BYTES: usize = 512;
const MAX_MEMBERS: usize = 32;
/// When `tracestate` is too long, members longer than this are removed first.
const LONG_MEMBER_BYTES: usize = 128;

/// Returns the headers to propagate.
pub(super) fn read(headers: &HeaderMap) -> Vec<(&'static str, String)> {
    let all = |name| headers.get_all(name).iter().map(|it| it.to_str().unwrap_or_default());
    let mut parents = all(TRACEPARENT);
    let (Some(parent), None) = (parents.next().filter(|it| is_traceparent(it)), parents.next())
    else {
        return Vec::new();
    };
    let state = Some(join_states(all(TRACESTATE))).filter(|state| !state.is_empty());
    let state = state.map(|state| (TRACESTATE, state));
    [(TRACEPARENT, parent.to_owned())].into_iter().chain(state).collect()
}

fn is_traceparent(text: &str) -> bool {
    let is_hex = |part: &str| part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let is_id = |part: &str, length| part.len() == length && part.bytes().any(|byte| byte != b'0');
    let parts: Vec<_> = text.splitn(5, '-').collect();
    let [version, trace, parent, flags, ref later @ ..] = parts[..] else { return false };
    // A later version may add fields of any form.
    (later.is_empty() || version != "00")
        && text.len() <= MAX_BYTES
        && [version, trace, parent, flags].into_iter().all(is_hex)
        && (version.len(), flags.len()) == (2, 2)
        && version != "ff"
        && is_id(trace, 32)
        && is_id(parent, 16)
}

/// Joins several `tracestate` headers into one list, and removes whole members until the list fits.
fn join_states<'a>(headers: impl Iterator<Item = &'a str>) -> String {
    let members = headers.flat_map(|header| header.split(',')).map(str::trim);
    let mut members: Vec<_> = members.filter(|it| !it.is_empty()).take(MAX_MEMBERS).collect();
    while members.iter().map(|member| member.len() + 1).sum::<usize>() > MAX_BYTES + 1 {
        let long = members.iter().rposition(|member| member.len() > LONG_MEMBER_BYTES);
        members.remove(long.unwrap_or(members.len() - 1));
    }
    members.join(",")
}
