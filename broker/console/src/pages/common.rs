//! What several pages show in the same way.

use std::fmt::Display;

use jiff::{Timestamp, civil::DateTime, tz::Offset};
use rowmq_api::{Alerts, Invalid, Manager, MessageId, Origin, Problem, Producer, Status};
use serde::Serialize;

pub(super) use rowmq_api::variant_name;
pub(super) use rowmq_service::Result;

pub(super) use crate::{
    reply::Reply,
    view::{
        Block, Cell, Code, Field, Form, Input, Item, Look, Page, Stat, Table, Tone, about, format,
        link,
    },
    visit::Visit,
    words::{say, t},
};

const ROWS: usize = 50;

pub(super) fn topic_link(name: &str) -> Item {
    Item::text(name).link(about("topic", name))
}

pub(super) fn group_link(name: &str) -> Item {
    Item::text(name).link(about("group", name))
}

pub(super) fn message_link(id: MessageId) -> Item {
    Item::code(id).link(link("message", [("id", id)]))
}

/// A count that leads to what it counts, and stands out, unless it is 0.
pub(super) fn counted(count: i64, tone: Tone, link: String) -> Cell {
    Item { link: (count > 0).then_some(link), ..Item::count(count).tone(tone.when(count)) }.cell()
}

pub(super) fn statuses() -> [(Status, &'static str, Tone); 10] {
    [
        (Status::Ready, t("Ready"), Tone::Info),
        (Status::InFlight, t("In flight"), Tone::Info),
        (Status::Retrying, t("Retrying"), Tone::Warning),
        (Status::Dead, t("Dead"), Tone::Bad),
        (Status::Delayed, t("Delayed"), Tone::Plain),
        (Status::Done, t("Done"), Tone::Good),
        (Status::Expired, t("Expired"), Tone::Warning),
        (Status::Skipped, t("Skipped"), Tone::Plain),
        (Status::Deleted, t("Deleted"), Tone::Plain),
        (Status::Prepared, t("Undecided"), Tone::Plain),
    ]
}

pub(super) fn status_badge(status: Status) -> Item {
    let known = statuses().into_iter().find(|(known, ..)| *known == status);
    known
        .map_or_else(|| Item::text(variant_name(status)), |(_, name, tone)| Item::badge(tone, name))
}

pub(super) fn who(origin: &Origin) -> String {
    match (&origin.client, &origin.token) {
        (Some(client), Some(token)) => say("{0}, with token {1}", [client, token]),
        (None, Some(token)) => say("token {0}", [token]),
        (Some(client), None) => client.to_string(),
        (None, None) => t("admin").to_owned(),
    }
}

pub(super) fn producer_table(visit: &Visit, producers: &[Producer]) -> Table {
    let row = |it: &Producer| {
        [Item::text(who(&it.by)), topic_link(&it.topic), Item::ago(it.last_seen_at)].map(Item::cell)
    };
    let command =
        cli(visit, &format!("publish {} hello", visit.all("name").next().unwrap_or("orders")));
    Table::new(
        t("Producers"),
        [t("Producer"), t("Topic"), t("Last seen")],
        producers.iter().map(row),
    )
    .or_else(t("Nobody has published within the last day."), command)
}

/// The policy in the API's own words, which the manual and the manifests use too.
pub(super) fn alerts_fact(alerts: Option<&Alerts>) -> (String, Cell) {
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

pub(super) fn fact(label: &str, value: Option<impl ToString>) -> (String, Cell) {
    (label.into(), Cell::of(value))
}

/// Says who manages an object. Returns whether that keeps people from changing it.
pub(super) fn note_manager(page: &mut Page, manager: Option<&Manager>) -> bool {
    let Some(Manager { name, orphaned, .. }) = manager else { return false };
    page.add(match orphaned {
        true => {
            Block::Notice(Tone::Warning, say("Left behind by {0}, which has been deleted.", [name]))
        }
        false => Block::Notice(
            Tone::Info,
            say("Managed by {0}, and read-only here. Change that resource instead.", [name]),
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
    let (title, text) = (
        t("Manifest").into(),
        rowmq_manifest::yaml::to_string(&rowmq_manifest::export(kind, name, spec))?,
    );
    Ok(Block::Code(Code { title, text, is_folded: true, ..Code::default() }))
}

/// The address that the visitor has used, if it is fit for a command line.
pub(super) fn broker_url(visit: &Visit) -> String {
    let is_plain = |host: &&str| {
        !host.is_empty()
            && host.bytes().all(|it| it.is_ascii_alphanumeric() || b".:-".contains(&it))
    };
    let host = Some(visit.header("host")).filter(is_plain).unwrap_or("HOST:PORT");
    let prefix = &visit.app.site.path_prefix;
    format!("http{}://{host}{prefix}", if visit.is_secure() { "s" } else { "" })
}

pub(super) fn cli(visit: &Visit, command: &str) -> String {
    format!("rowmq {command} --url {}", broker_url(visit))
}

pub(super) fn curl(visit: &Visit, method: &str, path: &str, body: &str) -> String {
    let token = if visit.app.service.has_admin_token() {
        " -H \"Authorization: Bearer $ROWMQ_TOKEN\""
    } else {
        ""
    };
    format!("curl -X {method} {}/v1/{path}{token} -d '{body}'", broker_url(visit))
}

/// Reads RFC 3339, or what a browser's time field sends, as UTC.
pub(super) fn time_field(visit: &Visit, name: &str) -> Result<Option<Timestamp>, Invalid> {
    visit.optional(name).or_else(|_| {
        let time = Offset::UTC.to_timestamp(visit.value::<DateTime>(name)?);
        time.map(Some).map_err(|fault| Invalid::new(name, fault.to_string()))
    })
}

/// A page that asks before it does something that cannot be undone.
pub(super) fn confirmation(visit: &Visit, title: &str, question: String, back: String) -> Form {
    Form {
        text: question,
        tone: Tone::Bad,
        cancel: Some(back),
        ..Form::post(visit.here(), title, [])
    }
}

/// The page that asks before `name` is deleted. Cancelling leads to `back`.
pub(super) fn ask_to_delete(
    visit: &Visit,
    section: &'static str,
    name: &dyn Display,
    question: impl Into<String>,
    back: String,
) -> Reply {
    let form = confirmation(visit, t("Delete"), question.into(), back);
    Page::new(section, say("Delete {0}?", [name])).with(form).into()
}

/// Shows a form again, with why it was refused.
pub(super) fn refused(mut page: Page, form: Form, failure: impl Into<Problem>) -> Result<Reply> {
    let problem = failure.into();
    page.status = problem.status;
    Ok(page.with(form.refused(&problem)).into())
}

/// The part of a list that the visitor has searched for and turned to.
pub(super) struct Listing<'a> {
    visit: &'a Visit,
    wanted: String,
}

impl<'a> Listing<'a> {
    pub fn new(visit: &'a Visit) -> Self {
        Self { visit, wanted: visit.text("q").trim().to_lowercase() }
    }

    pub fn form(&self) -> Form {
        let fields = [
            Field::text("q", t("Search"), t("Name, application or owner")),
            Field::hidden("application", ""),
        ];
        Form::query(self.visit.page, t("Search"), fields).filled(self.visit)
    }

    pub fn wants(&self, name: &str, application: &Option<String>, owner: &Option<String>) -> bool {
        let texts = [Some(name), application.as_deref(), owner.as_deref()];
        (!self.visit.is_set("application")
            || application.as_deref() == Some(self.visit.text("application")))
            && texts.iter().flatten().any(|text| text.to_lowercase().contains(&self.wanted))
    }

    /// One page of `all` as a table.
    pub fn table<T, const N: usize>(
        &self,
        headings: [&'static str; N],
        all: &[T],
        row: impl Fn(&T) -> [Cell; N],
        (empty, command): (&str, String),
    ) -> Table {
        let (shown, footer) = page_of(self.visit, all, ROWS);
        let table = Table { footer, ..Table::new("", headings, shown.iter().map(row)) };
        match self.visit.is_set("q") || self.visit.is_set("application") {
            true => table.or_else(t("Nothing matches."), ""),
            false => table.or_else(empty, command),
        }
    }
}

/// The items of the page that the visitor has turned to, and the links to its neighbours.
pub(super) fn page_of<'a, T>(visit: &Visit, all: &'a [T], size: usize) -> (&'a [T], Vec<Item>) {
    let last = all.len().div_ceil(size).max(1);
    let number = visit.value("page").unwrap_or(1).clamp(1, last);
    let turn = |label, to: usize| {
        let kept = ["q", "application"].map(|name| (name, visit.text(name).to_owned()));
        Item::button(label, link(visit.page, kept.into_iter().chain([("page", to.to_string())])))
    };
    let footer = [
        (number > 1).then(|| turn(t("Previous"), number - 1)),
        (last > 1).then(|| Item::text(say("Page {0} of {1}", [&number, &last]))),
        (number < last).then(|| turn(t("Next"), number + 1)),
    ];
    (all.chunks(size).nth(number - 1).unwrap_or_default(), footer.into_iter().flatten().collect())
}
