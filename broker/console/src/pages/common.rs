//! The imports and the building blocks that several pages share.

use std::fmt::Display;

use jiff::{Timestamp, civil::DateTime, tz::Offset};
use rowmq_api::{Alerts, Invalid, Manager, MessageId, Origin, Problem, Producer, Status};
use serde::Serialize;

pub(super) use rowmq_api::variant_name;
pub(super) use rowmq_service::Result;

pub(super) use crate::{
    i18n::{t, t_args},
    request::PageRequest,
    response::PageResponse,
    view::{
        Block, Cell, CodeBlock, EmptyState, Field, Form, Input, Item, ItemKind, Page, Stat, Table,
        Tone, format, link, object_link,
    },
};

const ROWS_PER_PAGE: usize = 50;

pub(super) fn topic_link(name: &str) -> Item {
    Item::text(name).link(object_link("topic", name))
}

pub(super) fn group_link(name: &str) -> Item {
    Item::text(name).link(object_link("group", name))
}

pub(super) fn message_link(id: MessageId) -> Item {
    Item::code(id).link(link("message", [("id", id)]))
}

/// A cell with a count. Unless the count is 0, it is highlighted and links to what it counts.
pub(super) fn count_link(count: i64, tone: Tone, link: String) -> Cell {
    Item { link: (count > 0).then_some(link), ..Item::count(count).tone(tone.when(count)) }.cell()
}

/// How a message's status is shown.
pub(super) struct StatusLabel {
    pub status: Status,
    pub text: &'static str,
    pub tone: Tone,
}

pub(super) fn statuses() -> [StatusLabel; 10] {
    [
        StatusLabel { status: Status::Ready, text: t("Ready"), tone: Tone::Info },
        StatusLabel { status: Status::InFlight, text: t("In flight"), tone: Tone::Info },
        StatusLabel { status: Status::Retrying, text: t("Retrying"), tone: Tone::Warning },
        StatusLabel { status: Status::Dead, text: t("Dead"), tone: Tone::Bad },
        StatusLabel { status: Status::Delayed, text: t("Delayed"), tone: Tone::Plain },
        StatusLabel { status: Status::Done, text: t("Done"), tone: Tone::Good },
        StatusLabel { status: Status::Expired, text: t("Expired"), tone: Tone::Warning },
        StatusLabel { status: Status::Skipped, text: t("Skipped"), tone: Tone::Plain },
        StatusLabel { status: Status::Deleted, text: t("Deleted"), tone: Tone::Plain },
        StatusLabel { status: Status::Prepared, text: t("Undecided"), tone: Tone::Plain },
    ]
}

pub(super) fn status_badge(status: Status) -> Item {
    let known = statuses().into_iter().find(|it| it.status == status);
    known.map_or_else(|| Item::text(variant_name(status)), |it| Item::badge(it.tone, it.text))
}

pub(super) fn origin_text(origin: &Origin) -> String {
    match (&origin.client, &origin.token) {
        (Some(client), Some(token)) => t_args("{0}, with token {1}", [client, token]),
        (None, Some(token)) => t_args("token {0}", [token]),
        (Some(client), None) => client.to_string(),
        (None, None) => t("admin").to_owned(),
    }
}

pub(super) fn producer_table(request: &PageRequest, producers: &[Producer]) -> Table {
    let row = |it: &Producer| {
        [Item::text(origin_text(&it.by)), topic_link(&it.topic), Item::ago(it.last_seen_at)]
            .map(Item::cell)
    };
    let command =
        cli(request, &format!("publish {} hello", request.all("name").next().unwrap_or("orders")));
    Table::new(
        t("Producers"),
        [t("Producer"), t("Topic"), t("Last seen")],
        producers.iter().map(row),
    )
    .when_empty(t("Nobody has published within the last day."), command)
}

/// Shows the alert policy with the API's field names, which the manual and the manifests also use.
pub(super) fn alerts_property(alerts: Option<&Alerts>) -> (String, Cell) {
    let fields = serde_json::to_value(alerts).unwrap_or_default();
    let set = fields
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, it)| it.as_array().is_none_or(|it| !it.is_empty()));
    let items = set.map(|(name, value)| {
        Item::code(format!("{name}={}", value.to_string().replace(['"', '[', ']'], "")))
    });
    (t("Alerts").into(), items.collect())
}

pub(super) fn property(label: &str, value: Option<impl ToString>) -> (String, Cell) {
    (label.into(), Cell::of(value))
}

/// Adds a notice that names the object's manager. Returns whether the object is read-only because
/// of that manager.
pub(super) fn add_manager_notice(page: &mut Page, manager: Option<&Manager>) -> bool {
    let Some(Manager { name, orphaned, .. }) = manager else { return false };
    page.add(match orphaned {
        true => Block::Notice(
            Tone::Warning,
            t_args("Left behind by {0}, which has been deleted.", [name]),
        ),
        false => Block::Notice(
            Tone::Info,
            t_args("Managed by {0}, and read-only here. Change that resource instead.", [name]),
        ),
    });
    !orphaned
}

pub(super) fn manager_badge(manager: Option<&Manager>) -> Option<Item> {
    manager.map(|it| Item {
        hint: it.name.clone(),
        ..if it.orphaned {
            Item::badge(Tone::Warning, t("Orphaned"))
        } else {
            Item::badge(Tone::Plain, t("Managed"))
        }
    })
}

pub(super) fn manifest(kind: &str, name: &str, spec: &impl Serialize) -> Result<Block> {
    let title = t("Manifest").into();
    let text = rowmq_manifest::yaml::to_document(&rowmq_manifest::export(kind, name, spec))?;
    Ok(Block::Code(CodeBlock { title, text, is_folded: true, ..CodeBlock::default() }))
}

/// The broker's URL as the browser reached it. A host that is not safe on a command line is
/// replaced by a placeholder.
pub(super) fn broker_url(request: &PageRequest) -> String {
    let is_plain = |host: &&str| {
        !host.is_empty()
            && host.bytes().all(|it| it.is_ascii_alphanumeric() || b".:-".contains(&it))
    };
    let host = Some(request.header("host")).filter(is_plain).unwrap_or("HOST:PORT");
    let prefix = &request.app.site.path_prefix;
    format!("http{}://{host}{prefix}", if request.is_secure() { "s" } else { "" })
}

pub(super) fn cli(request: &PageRequest, command: &str) -> String {
    format!("rowmq {command} --url {}", broker_url(request))
}

pub(super) fn curl(request: &PageRequest, method: &str, path: &str, body: &str) -> String {
    let token = if request.app.service.has_admin_token() {
        " -H \"Authorization: Bearer $ROWMQ_TOKEN\""
    } else {
        ""
    };
    format!("curl -X {method} {}/v1/{path}{token} -d '{body}'", broker_url(request))
}

/// Reads a time in RFC 3339. A browser's time field sends no offset, so its value is read as UTC.
pub(super) fn time_field(request: &PageRequest, name: &str) -> Result<Option<Timestamp>, Invalid> {
    request.optional(name).or_else(|_| {
        let time = Offset::UTC.to_timestamp(request.value::<DateTime>(name)?);
        time.map(Some).map_err(|fault| Invalid::new(name, fault.to_string()))
    })
}

/// A form that asks for confirmation of something that cannot be undone.
pub(super) fn confirmation(
    request: &PageRequest,
    title: &str,
    question: String,
    back: String,
) -> Form {
    Form {
        text: question,
        tone: Tone::Bad,
        cancel: Some(back),
        ..Form::post(request.current_url(), title, [])
    }
}

/// The page that asks before `name` is deleted. Cancelling leads to `back`.
pub(super) fn delete_confirmation(
    request: &PageRequest,
    section: &'static str,
    name: &dyn Display,
    question: impl Into<String>,
    back: String,
) -> PageResponse {
    let form = confirmation(request, t("Delete"), question.into(), back);
    Page::new(section, t_args("Delete {0}?", [name])).with(form).into()
}

/// Shows a form again, with the error that it caused.
pub(super) fn form_with_error(
    mut page: Page,
    form: Form,
    failure: impl Into<Problem>,
) -> Result<PageResponse> {
    let problem = failure.into();
    page.status = problem.status;
    Ok(page.with(form.with_error(&problem)).into())
}

/// Filters a list by the user's search, and shows one page of the result.
pub(super) struct Listing<'a> {
    request: &'a PageRequest,
    search_text: String,
}

impl<'a> Listing<'a> {
    pub fn new(request: &'a PageRequest) -> Self {
        Self { request, search_text: request.text("q").trim().to_lowercase() }
    }

    pub fn form(&self) -> Form {
        let fields = [
            Field::text("q", t("Search"), t("Name, application or owner")),
            Field::hidden("application", ""),
        ];
        Form::query(self.request.page, t("Search"), fields).filled(self.request)
    }

    pub fn matches(
        &self,
        name: &str,
        application: &Option<String>,
        owner: &Option<String>,
    ) -> bool {
        let texts = [Some(name), application.as_deref(), owner.as_deref()];
        (!self.request.is_set("application")
            || application.as_deref() == Some(self.request.text("application")))
            && texts.iter().flatten().any(|text| text.to_lowercase().contains(&self.search_text))
    }

    /// One page of `all` as a table.
    pub fn table<T, const N: usize>(
        &self,
        headings: [&'static str; N],
        all: &[T],
        row: impl Fn(&T) -> [Cell; N],
        empty: EmptyState,
    ) -> Table {
        let (shown, footer) = paginate(self.request, all, ROWS_PER_PAGE);
        let table = Table { footer, ..Table::new("", headings, shown.iter().map(row)) };
        match self.request.is_set("q") || self.request.is_set("application") {
            true => table.when_empty(t("Nothing matches."), ""),
            false => Table { empty, ..table },
        }
    }
}

/// Returns the items of the requested page, and the links to the previous and the next page.
pub(super) fn paginate<'a, T>(
    request: &PageRequest,
    all: &'a [T],
    size: usize,
) -> (&'a [T], Vec<Item>) {
    let last = all.len().div_ceil(size).max(1);
    let number = request.value("page").unwrap_or(1).clamp(1, last);
    let page_link = |label, to: usize| {
        let kept = ["q", "application"].map(|name| (name, request.text(name).to_owned()));
        Item::button(label, link(request.page, kept.into_iter().chain([("page", to.to_string())])))
    };
    let footer = [
        (number > 1).then(|| page_link(t("Previous"), number - 1)),
        (last > 1).then(|| Item::text(t_args("Page {0} of {1}", [&number, &last]))),
        (number < last).then(|| page_link(t("Next"), number + 1)),
    ];
    (all.chunks(size).nth(number - 1).unwrap_or_default(), footer.into_iter().flatten().collect())
}
