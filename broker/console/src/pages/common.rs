//! The imports and the building blocks that several pages share.

use jiff::{Timestamp, civil::DateTime, tz::Offset};
use rowmq_api::{Alerts, Invalid, Manager, MessageId, Origin, Problem, Producer, Status};
use rowmq_service::MAX_PRODUCERS;
use serde::Serialize;

pub(super) use rowmq_api::variant_name;
pub(super) use rowmq_service::Result;

pub(super) use super::commands::{cli, curl, for_admin};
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
/// The fields of a query that narrow a list.
const FILTERS: [&str; 4] = ["q", "application", "state", "topic"];
/// The other fields that the links between the pages of a list keep.
const VIEW_FIELDS: [&str; 4] = ["sort", "name", "hours", "days"];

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
    // Only an admin may publish to a topic that does not exist yet.
    let topic = request.all("name").next().or(request.is_admin().then_some("orders"));
    let command = topic.map(|topic| cli(request, &format!("publish {topic} hello")));
    let headings = [t("Producer"), t("Topic"), t("Last seen")];
    let mut table = Table::new(t("Producers"), headings, producers.iter().map(row));
    if producers.len() >= MAX_PRODUCERS {
        table.note =
            t_args("Only the {0} producers that were seen last are listed.", [&MAX_PRODUCERS]);
    }
    table.when_empty(t("Nobody has published within the last day."), command.unwrap_or_default())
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
        self.form_with([])
    }

    /// The search form with further fields, whose names must be in [`FILTERS`] or [`VIEW_FIELDS`].
    pub fn form_with(&self, more: impl IntoIterator<Item = Field>) -> Form {
        let search = Field::text("q", t("Search"), t("Name, application or owner"));
        let fields = [search].into_iter().chain(more).chain([Field::hidden("application", "")]);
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
        match FILTERS.iter().any(|name| self.request.is_set(name)) {
            true => table.when_empty(t("Nothing matches."), ""),
            false => Table { empty, ..table },
        }
    }
}

/// An order of a list: the value of the field `sort`, its label, and the figure that sorts a row.
pub(super) type Order<T> = (&'static str, &'static str, fn(&T) -> i64);

/// Sorts rows, which come sorted by name, by the figure that the request names, largest first.
/// Returns the field for that choice.
pub(super) fn sort_rows<T>(request: &PageRequest, rows: &mut [T], orders: &[Order<T>]) -> Field {
    if let Some((.., figure)) = orders.iter().find(|(value, ..)| *value == request.text("sort")) {
        rows.sort_by_key(|row| std::cmp::Reverse(figure(row)));
    }
    let choices = orders.iter().map(|(value, label, _)| (*value, *label));
    Field::choice("sort", t("Sort by"), [("", t("Name"))].into_iter().chain(choices))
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
        let kept =
            FILTERS.into_iter().chain(VIEW_FIELDS).map(|it| (it, request.text(it).to_owned()));
        Item::button(label, link(request.page, kept.chain([("page", to.to_string())])))
    };
    let footer = [
        (number > 1).then(|| page_link(t("Previous"), number - 1)),
        (last > 1).then(|| Item::text(t_args("Page {0} of {1}", [&number, &last]))),
        (number < last).then(|| page_link(t("Next"), number + 1)),
    ];
    (all.chunks(size).nth(number - 1).unwrap_or_default(), footer.into_iter().flatten().collect())
}
