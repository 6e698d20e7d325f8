//! What surrounds every page: the menu, and the flash message after a form. Also which pages a
//! viewer is offered.

use rowmq_api::{Code, Problem, Role};

use crate::{
    i18n::{t, t_args},
    request::PageRequest,
    view::{Block, Item, ItemKind, Page, format},
};

/// The pages that show nothing of a message and change nothing but the person's own session. A new
/// page is closed to viewers until it is listed here.
const VIEWER_PAGES: [&str; 14] = [
    "",
    "topics",
    "topic",
    "groups",
    "group",
    "transactions",
    "cluster",
    "applications",
    "help",
    "password",
    "sign-in",
    "sign-out",
    "preferences",
    "draft",
];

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
        request.person().is_some()
            && (request.is_admin() || !matches!(page, "users" | "audit"))
            && (!is_viewer(request) || VIEWER_PAGES.contains(&page))
    };
    all.into_iter()
        .filter(|(page, _)| is_visible(*page))
        .map(|(page, label)| Section { page, label })
        .collect()
}

pub(crate) fn is_viewer(request: &PageRequest) -> bool {
    request.person().is_some_and(|person| person.role == Role::Viewer)
}

/// Refuses a viewer a form before they fill it in. The service would refuse it afterwards.
pub(crate) fn check_page(request: &PageRequest) -> Result<(), Problem> {
    if !is_viewer(request) || VIEWER_PAGES.contains(&request.page) {
        return Ok(());
    }
    let detail = t("A viewer sees no messages and changes nothing. Ask an admin for another role.");
    Err(Problem::new(Code::Forbidden, detail))
}

/// Takes from a page all that would be refused: such a button or command goes, and such a link
/// becomes text. This happens in one place, so that no page can forget it.
pub(crate) fn remove_refused_links(request: &PageRequest, page: &mut Page) {
    if request.is_admin() {
        return;
    }
    let remove_refused = |items: &mut Vec<Item>| {
        items.retain_mut(|item| {
            let was_link = item.link.take_if(|it| is_refused(request, it)).is_some();
            !(was_link && matches!(item.kind, ItemKind::Button | ItemKind::Action))
        })
    };
    remove_refused(&mut page.actions);
    for block in &mut page.blocks {
        match block {
            Block::Stats(stats) => {
                for stat in stats {
                    stat.link.take_if(|it| is_refused(request, it));
                }
            }
            Block::Table(table) => {
                if is_viewer(request) {
                    table.empty.command.clear();
                }
                let cells = table.rows.iter_mut().flatten().map(|cell| &mut cell.0);
                cells.chain([&mut table.actions, &mut table.footer]).for_each(remove_refused);
            }
            Block::Properties(_, properties) => {
                properties.iter_mut().map(|(_, cell)| &mut cell.0).for_each(remove_refused);
            }
            _ => {}
        }
    }
}

fn is_refused(request: &PageRequest, link: &str) -> bool {
    // A group may subscribe to another application's topic. A name needs no escaping in a link.
    if let Some(name) = link.strip_prefix("./topic?name=").and_then(|it| it.split('&').next()) {
        return !request.handle().is_ok_and(|handle| handle.may_observe_topic(name));
    }
    let page = link.trim_start_matches("./").split('?').next().unwrap_or_default();
    is_viewer(request) && !VIEWER_PAGES.contains(&page) && page != "v1/openapi.json"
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
        "partly" => t_args(
            "{0} of the {1} messages changed. The others had changed since they were counted.",
            [&count, &format::count(request.value::<u64>("of").unwrap_or_default())],
        ),
        _ => return None,
    })
}
