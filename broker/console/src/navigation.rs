//! What surrounds every page: the menu, and the flash message after a form.

use crate::{
    i18n::{t, t_args},
    request::PageRequest,
    view::format,
};

pub(crate) struct Section {
    pub page: &'static str,
    pub label: &'static str,
}

/// The menu entries that the user may open. There are none before signing in.
pub(crate) fn sections(request: &PageRequest) -> Vec<Section> {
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
    let is_visible = |page| {
        request.person().is_some() && (request.is_admin() || !matches!(page, "users" | "audit"))
    };
    all.into_iter()
        .filter(|(page, _)| is_visible(*page))
        .map(|(page, label)| Section { page, label })
        .collect()
}

/// The message that says what the last form did. The link holds only a keyword, so a forged link
/// cannot put its own text on the page.
pub(crate) fn flash_message(request: &PageRequest) -> Option<String> {
    let count = format::count(request.value::<u64>("count").unwrap_or_default());
    Some(match request.text("done") {
        "saved" => t("Saved.").into(),
        "deleted" => t("Deleted.").into(),
        "published" => t("Published.").into(),
        "moved" => t("The group has been moved.").into(),
        "decided" => t("The transaction has been decided.").into(),
        "password" => t("Your password has been changed. Sign in with the new one.").into(),
        "changed" => t_args("{0} message{0s} changed.", [&count]),
        "replayed" => t_args("{0} message{0s} replayed.", [&count]),
        _ => return None,
    })
}
