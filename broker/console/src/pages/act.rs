//! Retries, settles, dead-letters or deletes messages: counts them, asks, and then changes them.
//!
//! Only a POST with `confirmed` and `as-of` changes anything. `as-of` is the time of the count, or
//! of the page that showed the button. The service leaves out what has changed since then, so a
//! stale or repeated submit does no harm.
//!
//! Each request does a bounded amount of work, so counting and changing may each take several
//! requests. The browser sends them one after another.

use jiff::Timestamp;
use rowmq_api::{Action, Changed, Code, Invalid, MessageId, Name, Selection, Status, Validate};

use super::{act_question, common::*, conditions::Conditions, message_links::message_fields};
use crate::i18n;

pub(super) const ACTIONS: [Action; 4] = [Action::Retry, Action::Done, Action::Dead, Action::Delete];

/// A POST names its action in this field instead of `action`. An older broker would ignore `as-of`
/// and `reason`, and so change too much. Without `action` it refuses the request.
const POSTED_ACTION: &str = "do";

pub(super) fn label(action: Action, status: Option<Status>) -> &'static str {
    match (action, status) {
        (Action::Retry, Some(Status::Dead)) => t("Replay"),
        (Action::Retry, Some(Status::Retrying)) => t("Retry now"),
        (Action::Retry, Some(Status::Delayed)) => t("Deliver now"),
        (Action::Retry, Some(Status::Done | Status::Expired)) => t("Deliver again"),
        (Action::Retry, _) => t("Retry"),
        (Action::Done, _) => t("Mark as done"),
        (Action::Dead, _) => t("Mark as dead"),
        _ => t("Delete"),
    }
}

/// One message, in the state in which a page shows it.
#[derive(Clone, Copy)]
pub(super) struct Shown<'a> {
    pub id: MessageId,
    pub group: Option<&'a Name>,
    /// `None` for an action on the message in all groups.
    pub status: Option<Status>,
    pub as_of: Timestamp,
    /// The page to return to. Empty for the message's own.
    pub back: &'static str,
}

impl Shown<'_> {
    /// A button that leads to a confirmation.
    pub fn ask(self, action: Action) -> Item {
        Item::button(label(action, self.status), self.link([("action", variant_name(action))]))
    }

    /// A button that retries the message at once.
    pub fn retry(self) -> Item {
        let fields = [(POSTED_ACTION, variant_name(Action::Retry)), ("confirmed", "1".into())];
        Item::action(label(Action::Retry, self.status), self.link(fields))
    }

    fn link(self, action: impl IntoIterator<Item = (&'static str, String)>) -> String {
        let state = [
            ("status", self.status.map(variant_name).unwrap_or_default()),
            ("as-of", self.as_of.to_string()),
            ("back", self.back.into()),
        ];
        link("act", action.into_iter().chain(message_fields(self.id, self.group)).chain(state))
    }
}

/// An action, and the messages that it is for.
struct Command {
    action: Action,
    conditions: Conditions,
    ids: Vec<MessageId>,
    /// A keyword for the page that the user came from.
    back: String,
}

pub(super) async fn run(request: &PageRequest) -> Result<PageResponse> {
    let command = Command::read(request).await?;
    let as_of = time_field(request, "as-of")?;
    let confirmed: Option<u64> = request.optional("confirmed")?;
    let confirmed = confirmed.filter(|_| request.is_post && as_of.is_some());
    let mut selection = Selection::default();
    selection.ids = Some(command.ids.clone()).filter(|ids| !ids.is_empty());
    (selection.dry_run, selection.as_of) = (confirmed.is_none(), as_of);
    selection.validate()?;

    let mut total = so_far(request)?;
    let mut search = command.conditions.search.clone();
    search.cursor = total.next.take();
    match request.handle()?.act(command.action, &search, &selection).await {
        Ok(step) => total.add(step),
        Err(problem) if problem.code == Code::PreconditionFailed => {
            let why = t_args("Nothing was changed: {0}.", [&i18n::problem_detail(&problem)]);
            return Ok(command.outdated(why));
        }
        Err(problem) => return Err(problem),
    }
    total.as_of = as_of.or(total.as_of);
    Ok(match confirmed {
        _ if total.next.is_some() => command.go_on(&total, confirmed),
        None => command.ask(request, &total)?,
        Some(confirmed) => command.report(total.count, confirmed),
    })
}

/// The figures of the earlier steps. A link cannot bring any, so it cannot falsify a confirmation.
fn so_far(request: &PageRequest) -> Result<Changed, Invalid> {
    match request.text("so-far") {
        text if text.is_empty() || !request.is_post => Ok(Changed::default()),
        text => serde_json::from_str(text).map_err(|it| Invalid::new("so-far", it.to_string())),
    }
}

impl Command {
    async fn read(request: &PageRequest) -> Result<Self> {
        let name = request.all(POSTED_ACTION).next().unwrap_or(request.text("action"));
        let action = ACTIONS.into_iter().find(|it| variant_name(*it) == name);
        let action = action.ok_or_else(|| Invalid::new("action", t("is missing")))?;
        let ids = request.all("id").map(str::parse).collect::<Result<_, _>>()?;
        let conditions = Conditions::read(request).await?;
        Ok(Self { action, conditions, ids, back: request.text("back").into() })
    }

    fn label(&self) -> &'static str {
        label(self.action, self.conditions.search.status)
    }

    /// The page that the user came from, with the fields of a flash message.
    fn back(&self, flash: Vec<(&'static str, String)>) -> String {
        let group = self.conditions.search.group.as_ref();
        let named = |page, name: &Name| {
            link(page, [vec![("name", name.to_string())], flash.clone()].concat())
        };
        let is_whole_group = self.ids.is_empty() && self.conditions.fields().len() == 1;
        match (self.back.as_str(), group, &self.ids[..]) {
            (back, Some(group), _)
                if back == "dead-letters" || self.conditions.search.reason.is_some() =>
            {
                named("dead-letters", group)
            }
            ("", Some(group), _) if is_whole_group => named("group", group),
            ("", _, [id]) if self.action != Action::Delete || flash.is_empty() => {
                link("message", [message_fields(*id, group), flash].concat())
            }
            _ => self.conditions.list_link(flash),
        }
    }

    /// The form for the next request. Its address alone counts the messages again.
    fn form(&self, submit: &str, total: &Changed, confirmed: Option<u64>) -> Form {
        let mut query = self.conditions.fields();
        query.extend([(POSTED_ACTION, variant_name(self.action)), ("back", self.back.clone())]);
        query.extend(self.ids.iter().map(|id| ("id", id.to_string())));
        let fields = [
            total.as_of.map(|it| Field::hidden("as-of", it)),
            confirmed.map(|it| Field::hidden("confirmed", it)),
            self.conditions.reason_field(),
        ];
        let form = Form::post(link("act", query), submit, fields.into_iter().flatten());
        Form { cancel: Some(self.back(Vec::new())), ..form }
    }

    /// A page that says which messages are selected.
    fn page(&self) -> Page {
        let mut properties = self.conditions.properties();
        match &self.ids[..] {
            [] => {}
            [id] => properties.push((t("Id").into(), Item::code(id).cell())),
            ids => properties.push(property(t("Ticked messages"), Some(format::count(ids.len())))),
        }
        let mut page = Page::new("messages", self.label());
        page.add(Block::Properties(t("What you asked for").into(), properties));
        page.blocks.extend(self.conditions.reason_block());
        page
    }

    fn go_on(&self, total: &Changed, confirmed: Option<u64>) -> PageResponse {
        let mut form = self.form(t("Go on"), total, confirmed);
        form.fields.push(Field::hidden("so-far", serde_json::json!(total)));
        form.auto_submit = true;
        form.text = match confirmed {
            Some(_) => t_args("Working: {0} so far.", [&format::count(total.count)]),
            None => t_args("Counting: {0} so far.", [&format::count(total.count)]),
        };
        self.page().with(form).into()
    }

    fn ask(&self, request: &PageRequest, counted: &Changed) -> Result<PageResponse> {
        if counted.count == 0 {
            let text = t("No message would change.").into();
            return Ok(self.page().with(Form { text, ..self.form("", counted, None) }).into());
        }
        let mut form = self.form(self.label(), counted, Some(counted.count));
        form.text =
            act_question::text(self.action, &self.conditions.search, self.ids.len(), counted);
        form.tone = if self.action == Action::Retry { Tone::Info } else { Tone::Bad };
        let mut page = self.page().with(form);
        page.blocks.extend(act_question::groups(request.handle()?, counted).map(Block::from));
        Ok(page.into())
    }

    fn report(&self, count: u64, confirmed: u64) -> PageResponse {
        let is_replay =
            (self.action, self.conditions.search.status) == (Action::Retry, Some(Status::Dead));
        let mut flash = match count {
            0 => {
                let why = t(
                    "Nothing was changed: each of these messages has changed since it was counted, perhaps by an earlier click.",
                );
                return self.outdated(why.into());
            }
            _ if count < confirmed => {
                vec![("done", "partly".into()), ("of", confirmed.to_string())]
            }
            _ if is_replay => vec![("done", "replayed".into())],
            _ => vec![("done", "changed".into())],
        };
        flash.push(("count", count.to_string()));
        PageResponse::redirect(self.back(flash))
    }

    fn outdated(&self, why: String) -> PageResponse {
        let mut page = self.page();
        page.status = 412;
        page.actions = vec![Item::button(t("Go back"), self.back(Vec::new()))];
        page.blocks.insert(0, Block::Notice(Tone::Warning, why));
        page.into()
    }
}
