//! Deleting a topic or a group. The form carries the object's version and the total that it shows,
//! so that a submit deletes only that object, and discards no more.

use rowmq_api::{
    Code, Discards, Edit, GroupDiscards, Kind, Name, Named, Object, Precondition, Problem, Version,
};

use super::{common::*, editor::deleted};

/// The checkbox that lifts the limit on the discarded messages.
const UNLIMITED: &str = "unlimited";

pub(super) async fn topic(request: &PageRequest) -> Result<PageResponse> {
    Deletion::of(request, Kind::Topic)?.run().await
}

pub(super) async fn group(request: &PageRequest) -> Result<PageResponse> {
    Deletion::of(request, Kind::Group)?.run().await
}

struct Deletion<'a> {
    request: &'a PageRequest,
    kind: Kind,
    name: Name,
    /// The page that lists the objects of this kind.
    section: &'static str,
}

impl<'a> Deletion<'a> {
    fn of(request: &'a PageRequest, kind: Kind) -> Result<Self> {
        let section = if kind == Kind::Topic { "topics" } else { "groups" };
        Ok(Self { request, kind, name: request.value("name")?, section })
    }

    async fn run(&self) -> Result<PageResponse> {
        let refusal = match self.request.is_post {
            false => None,
            true => match self.delete().await {
                Ok(()) => return Ok(deleted(self.section)),
                Err(problem) if self.is_gone(&problem).await? => return Ok(self.gone()),
                Err(problem) if problem.code == Code::PreconditionFailed => Some(problem),
                Err(problem) => return Err(problem),
            },
        };
        let counted = self.request.handle()?.discards(self.kind, &self.name).await?;
        Ok(self.question(&counted, refusal.as_ref()).into())
    }

    async fn delete(&self) -> Result<()> {
        let (request, mut edit) = (self.request, Edit::default());
        edit.force = true;
        edit.discard = request.optional("discard")?.filter(|_| !request.is_set(UNLIMITED));
        // A page that an older broker has shown has no version.
        let version = request.optional::<Version>("version")?;
        let handle = request
            .handle()?
            .with_precondition(version.map(Precondition::from).unwrap_or_default());
        handle.delete(self.kind, &self.name, &edit).await
    }

    /// A member is refused in the same way for a missing object as for that of another application.
    async fn is_gone(&self, problem: &Problem) -> Result<bool> {
        let object = if self.kind == Kind::Topic { Object::Topic } else { Object::Group };
        Ok(matches!(problem.code, Code::PreconditionFailed | Code::NotFound | Code::Forbidden)
            && !self.request.handle()?.is_name_taken(object, &self.name).await?)
    }

    fn gone(&self) -> PageResponse {
        let text = t_args("{0} has already been deleted. Nothing more was done.", [&self.name]);
        let mut page = Page::new(self.section, &self.name).with(Block::Notice(Tone::Info, text));
        page.actions = vec![Item::button(t("Go back"), format!("./{}", self.section))];
        page.into()
    }

    /// Shows the figures and asks. After a `refusal`, it also says why it asks again.
    fn question(&self, counted: &Named<Discards>, refusal: Option<&Problem>) -> Page {
        let Self { request, kind, name, section } = self;
        let discards = &counted.spec;
        let mut page = Page::new(section, t_args("Delete {0}?", [name]));
        let back = object_link(&kind.to_string(), name);
        if add_manager_notice(&mut page, counted.manager.as_ref()) {
            page.actions = vec![Item::button(t("Go back"), back)];
            page.status = refusal.map_or(page.status, |it| it.status);
            return page;
        }
        let mut form = confirmation(request, t("Delete"), consequences(*kind, discards), back);
        form.fields.extend(counted.version.map(|version| Field::hidden("version", version)));
        form.fields.push(Field::hidden("discard", discards.total()));
        if let Some(refusal) = refusal {
            page.status = refusal.status;
            let is_same_object = refusal.discards.is_some();
            let reason = match is_same_object {
                true => t(
                    "Nothing was deleted, because more messages would be lost than you confirmed. These are the new figures.",
                ),
                false => t(
                    "Nothing was deleted, because someone has changed this or created it again. Check it before you confirm.",
                ),
            };
            page.add(Block::Notice(Tone::Warning, reason.into()));
            // Under steady traffic, no figure lasts until its confirmation.
            let label = t("Also discard newer messages");
            form.fields.extend(is_same_object.then(|| Field::new(Input::Check, UNLIMITED, label)));
        }
        if !discards.groups.is_empty() {
            page.add(subscription_table(*kind, discards));
        }
        page.with(form)
    }
}

fn consequences(kind: Kind, discards: &Discards) -> String {
    let sum = |figure: fn(&GroupDiscards) -> u64| discards.groups.iter().map(figure).sum::<u64>();
    let [unconsumed, dead] = [sum(|it| it.unconsumed), sum(|it| it.dead)].map(format::count);
    if kind == Kind::Group {
        return t_args(
            "This discards {0} unconsumed message{0s} and {1} dead letter{1s}. Other groups keep theirs.",
            [&unconsumed, &dead],
        );
    }
    let [stored, delayed, undecided, others] =
        [discards.stored, discards.delayed, discards.undecided, discards.other_groups]
            .map(format::count);
    let mut sentences = vec![t_args(
        "This deletes {0} stored and {1} delayed messages for good. Its groups lose a backlog of {2}, and {3} dead letter{3s}.",
        [&stored, &delayed, &unconsumed, &dead],
    )];
    if discards.other_groups > 0 {
        sentences.push(t_args("Groups of other applications lose {0} more.", [&others]));
    }
    if discards.undecided > 0 {
        sentences.push(t_args(
            "It also discards {0} message{0s} of undecided transactions.",
            [&undecided],
        ));
    }
    sentences.join(" ")
}

/// A row for each group of a topic, or for each topic of a group.
fn subscription_table(kind: Kind, discards: &Discards) -> Table {
    let row = |it: &GroupDiscards| {
        let other = if kind == Kind::Topic { group_link(&it.group) } else { topic_link(&it.topic) };
        [other, Item::count(it.unconsumed), Item::count(it.dead)].map(Item::cell)
    };
    let (title, heading) = match kind {
        Kind::Topic => (t("What each group loses"), t("Group")),
        _ => (t("What the group loses of each topic"), t("Topic")),
    };
    Table::new(title, [heading, t("Backlog"), t("Dead")], discards.groups.iter().map(row))
}
