//! What surrounds every page: the menu, and the notice of what the last form has done.

use crate::{
    view::format,
    visit::Visit,
    words::{say, t},
};

pub(crate) struct Section {
    pub page: &'static str,
    pub label: &'static str,
}

/// None before signing in.
pub(crate) fn sections(visit: &Visit) -> Vec<Section> {
    let all = [
        ("", t("Overview")),
        ("topics", t("Topics")),
        ("groups", t("Groups")),
        ("messages", t("Messages")),
        ("dead-letters", t("Dead letters")),
        ("transactions", t("Transactions")),
        ("cluster", t("Cluster")),
        ("applications", t("Applications")),
        ("tokens", t("Tokens")),
        ("users", t("Users")),
        ("audit", t("Audit log")),
        ("help", t("Help")),
    ];
    let is_open =
        |page| visit.person().is_some() && (visit.is_admin() || !matches!(page, "users" | "audit"));
    all.into_iter()
        .filter(|(page, _)| is_open(*page))
        .map(|(page, label)| Section { page, label })
        .collect()
}

/// What the last form has done. The link names it, and cannot put words on the page.
pub(crate) fn news(visit: &Visit) -> Option<String> {
    let count = format::count(visit.value::<u64>("count").unwrap_or_default());
    Some(match visit.text("done") {
        "saved" => t("Saved.").into(),
        "deleted" => t("Deleted.").into(),
        "published" => t("Published.").into(),
        "moved" => t("The group has been moved.").into(),
        "decided" => t("The transaction has been decided.").into(),
        "password" => t("Your password has been changed. Sign in with the new one.").into(),
        "changed" => say("{0} message{0s} changed.", [&count]),
        "replayed" => say("{0} message{0s} replayed.", [&count]),
        _ => return None,
    })
}
