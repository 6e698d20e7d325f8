//! One message: its status in each group, its body, and its trace. With `group`, the page shows the
//! message as that group has it.

use std::collections::BTreeSet;

use jiff::Timestamp;
use rowmq_api::{Action, Kind, Name, Standing, Status, StoredMessage};
use rowmq_service::Handle;

use super::{
    act::Shown,
    common::*,
    message_content::body_block,
    message_links::{group_item, message_fields},
    message_trace,
};

struct View<'a> {
    handle: &'a Handle,
    message: StoredMessage,
    group: Option<Name>,
    /// A time before the message was read. Each button names it.
    as_of: Timestamp,
    /// A user without the topic may only act for their own groups.
    owns_topic: bool,
}

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let (handle, group) = (request.handle()?, request.optional::<Name>("group")?);
    let as_of = handle.as_of().await?;
    let message = handle.message(request.value("id")?, group.as_ref()).await?;
    let owns_topic = handle.may_change(Kind::Topic, &message.topic);
    let view = View { handle, message, group, as_of, owns_topic };
    let message = &view.message;

    let mut page = Page::new("messages", t_args("Message {0}", [&message.id]));
    (page.badges, page.actions) = (vec![view.badge()], view.actions());
    page.lead = view.group.iter().map(|it| t_args("As the group {0} has it.", [it])).collect();
    page.add(Block::Properties(t("Details").into(), view.properties()));
    if !message.groups.is_empty() {
        let rows = message.groups.iter().map(|it| view.row(it));
        page.add(Table::new(t("Groups"), [t("Group"), t("Status"), t("Reason"), ""], rows));
    }
    page.blocks.extend(message_trace::notice(message));
    page.add(Block::Timeline(t("Trace (UTC)").into(), message_trace::timeline(message)));
    page.blocks.extend(view.body());
    if !message.headers.is_empty() {
        page.add(Block::Properties(
            t("Headers").into(),
            message.headers.iter().map(|(name, it)| property(name, Some(it))).collect(),
        ));
    }
    Ok(page.into())
}

/// Whether the group has a dead letter. After a seek, it may also be waiting for the message.
pub(super) fn is_dead(standing: &Standing) -> bool {
    standing.status == Status::Dead || standing.reason.is_some()
}

impl View<'_> {
    /// A dead letter needs a person, so it is named first, even if another group is still behind.
    fn badge(&self) -> Item {
        let all = &self.message.groups;
        let dead = BTreeSet::from_iter(all.iter().filter(|it| is_dead(it)).map(|it| &it.group));
        match Vec::from_iter(dead)[..] {
            [] => status_badge(self.message.status),
            _ if all.iter().all(is_dead) => status_badge(Status::Dead),
            [group] => Item::badge(Tone::Bad, t_args("Dead in {0}", [&format::excerpt(group, 30)])),
            ref groups => Item::badge(Tone::Bad, t_args("Dead in {0} groups", [&groups.len()])),
        }
    }

    fn shown<'a>(&self, group: Option<&'a Name>, status: Option<Status>) -> Shown<'a> {
        Shown { id: self.message.id, group, status, as_of: self.as_of, back: "" }
    }

    fn link(&self, page: &str, group: Option<&Name>) -> String {
        link(page, message_fields(self.message.id, group))
    }

    fn actions(&self) -> Vec<Item> {
        let status = self.message.status;
        let delete = |shown: Shown| shown.ask(Action::Delete).tone(Tone::Bad);
        let mut actions = match (status, &self.group) {
            (Status::Prepared, _) => Vec::new(),
            (Status::Delayed, _) if self.owns_topic => {
                let shown = self.shown(None, Some(status));
                vec![
                    shown.retry(),
                    Item::button(t("Edit"), self.link("edit-message", None)),
                    Item { text: t("Cancel").into(), ..delete(shown) },
                ]
            }
            (Status::Delayed, _) => Vec::new(),
            (_, Some(group)) if !status.is_settled() && self.owns_group(group) => {
                vec![delete(self.shown(Some(group), Some(status)))]
            }
            // A message that each group has deleted for itself can still be erased.
            (_, None) if self.owns_topic && self.message.body().is_some() => {
                vec![delete(self.shown(None, None))]
            }
            _ => Vec::new(),
        };
        if self.group.is_some() {
            actions.insert(0, Item::button(t("All groups"), self.link("message", None)));
        }
        actions
    }

    fn owns_group(&self, group: &Name) -> bool {
        self.handle.may_change(Kind::Group, group)
    }

    fn properties(&self) -> Vec<(String, Cell)> {
        let message = &self.message;
        // Another application's topic can be searched only through one of the user's groups.
        let through = message.groups.first().filter(|_| !self.owns_topic);
        let search = |name, value: &String| {
            let group = through.map_or("", |it| it.group.as_str());
            let exact = if value.trim() == value { "" } else { "on" };
            Item::text(value).link(link(
                "messages",
                [(name, value.as_str()), ("group", group), ("exact", exact)],
            ))
        };
        let keys = message.key.iter().chain(&message.lookup_keys);
        let partition = message.partition.map(|it| format!("#{it}"));
        let position = partition.into_iter().chain(message.offset.map(format::count));
        let mut properties = vec![
            (t("Topic").into(), topic_link(&message.topic).cell()),
            (t("Key").into(), keys.map(|it| search("key", it)).collect()),
            (t("Tag").into(), message.tag.iter().map(|it| search("tag", it)).collect()),
            (t("Published (UTC)").into(), Item::time(message.published_at).cell()),
            property(t("Partition and offset"), Some(Vec::from_iter(position).join(" · "))),
        ];
        properties
            .extend(message.due_at.map(|due| (t("Due (UTC)").into(), Item::time(due).cell())));
        properties
    }

    fn row(&self, standing: &Standing) -> [Cell; 4] {
        let Standing { group, consumer, status, reason, retry_at, .. } = standing;
        let next = retry_at.map(|at| t_args("Next attempt {0}", [&format::relative(at)]));
        let mut badges = vec![status_badge(*status)];
        if is_dead(standing) && *status != Status::Dead {
            badges.push(status_badge(Status::Dead));
        }
        if standing.edited {
            let is_linked = self.group.is_none() && self.owns_group(group);
            let link = is_linked.then(|| self.link("message", Some(group)));
            badges.push(Item { link, ..Item::badge(Tone::Info, t("Edited copy")) });
        }
        [
            [group_item(self.handle, group)]
                .into_iter()
                .chain(consumer.iter().map(Item::text))
                .collect(),
            Cell(badges),
            reason.iter().map(Item::preformatted).chain(next.map(Item::prose)).collect(),
            Cell(if self.owns_group(group) { self.group_actions(standing) } else { Vec::new() }),
        ]
    }

    fn group_actions(&self, standing: &Standing) -> Vec<Item> {
        let status = if is_dead(standing) { Status::Dead } else { standing.status };
        let shown = self.shown(Some(&standing.group), Some(status));
        let edit = Item::button(t("Edit"), self.link("edit-message", shown.group));
        let [done, dead] = [Action::Done, Action::Dead].map(|action| shown.ask(action));
        match status {
            Status::Dead => vec![shown.retry().tone(Tone::Info), edit, done],
            Status::Retrying => vec![shown.retry(), edit, done, dead],
            Status::Ready | Status::InFlight => vec![done, dead],
            Status::Done | Status::Expired => vec![shown.ask(Action::Retry)],
            _ => Vec::new(),
        }
    }

    fn body(&self) -> Option<Block> {
        let title = match (&self.group, self.message.groups.iter().any(|it| it.edited)) {
            (_, false) => t("Body").into(),
            (Some(group), true) => t_args("Body, as edited for {0}", [group]),
            (None, true) => t("Body, as published").into(),
        };
        Some(body_block(&title, &self.message.body()?))
    }
}
