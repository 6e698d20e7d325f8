//! How a dead letter's reason appears in a link and in a heading.

use xxhash_rust::xxh3::xxh3_64;

use super::common::*;

const HEADLINE_CHARS: usize = 160;

/// A reason may be kilobytes long, so links hold its hash instead.
pub(super) fn digest(reason: &str) -> String {
    format!("{:016x}", xxh3_64(reason.as_bytes()))
}

/// The first line of a reason. It ends in `…` if the reason [is cut](is_cut).
pub(super) fn headline(reason: &str) -> String {
    let Some(first) = reason.trim().lines().next() else { return t("No reason given").into() };
    let start: String = first.chars().take(HEADLINE_CHARS).collect();
    if is_cut(reason) { format!("{} …", start.trim_end()) } else { start }
}

/// Whether the headline leaves something out, so that the page must also show the whole reason.
pub(super) fn is_cut(reason: &str) -> bool {
    let reason = reason.trim();
    reason.contains('\n') || reason.chars().count() > HEADLINE_CHARS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_headline_marks_what_it_leaves_out() {
        assert_eq!(headline("timeout\n"), "timeout");
        assert_eq!(headline("\nError: no\r\n\tat main"), "Error: no …");
        assert_eq!(headline(&"长".repeat(161)), "长".repeat(160) + " …");
        assert_eq!(headline(""), "No reason given");
    }
}
