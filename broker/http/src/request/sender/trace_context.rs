//! The headers of W3C Trace Context. The standard has a malformed context ignored, not refused.

use axum::http::HeaderMap;

pub(super) const TRACEPARENT: &str = "traceparent";
const TRACESTATE: &str = "tracestate";
/// The length and the number of members that the standard asks to be passed on.
const BYTES: usize = 512;
const MEMBERS: usize = 32;
/// Members longer than this are the first to go from a state that is too long.
const LONG_MEMBER_BYTES: usize = 128;

/// The headers to pass on.
pub(super) fn read(headers: &HeaderMap) -> Vec<(&'static str, String)> {
    let all = |name| headers.get_all(name).iter().map(|it| it.to_str().unwrap_or_default());
    let mut parents = all(TRACEPARENT);
    let (Some(parent), None) = (parents.next().filter(|it| is_traceparent(it)), parents.next())
    else {
        return Vec::new();
    };
    let state = Some(joined(all(TRACESTATE))).filter(|state| !state.is_empty());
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
        && text.len() <= BYTES
        && [version, trace, parent, flags].into_iter().all(is_hex)
        && (version.len(), flags.len()) == (2, 2)
        && version != "ff"
        && is_id(trace, 32)
        && is_id(parent, 16)
}

/// Several headers make one list. One that is too long loses whole members.
fn joined<'a>(headers: impl Iterator<Item = &'a str>) -> String {
    let members = headers.flat_map(|header| header.split(',')).map(str::trim);
    let mut members: Vec<_> = members.filter(|it| !it.is_empty()).take(MEMBERS).collect();
    while members.iter().map(|member| member.len() + 1).sum::<usize>() > BYTES + 1 {
        let long = members.iter().rposition(|member| member.len() > LONG_MEMBER_BYTES);
        members.remove(long.unwrap_or(members.len() - 1));
    }
    members.join(",")
}
