//! The list of groups, and how a group's state is shown.

use rowmq_service::{GroupState, GroupSummary, Overview};

use super::{
    commands::{Example, script},
    common::*,
};

/// A choice of the filter by state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    NeedsAttention,
    State(GroupState),
    HasDeadLetters,
}

impl Condition {
    pub const ALL: [Self; 7] = [
        Self::NeedsAttention,
        Self::State(GroupState::Hung),
        Self::State(GroupState::Unattended),
        Self::State(GroupState::Failing),
        Self::State(GroupState::FallingBehind),
        Self::HasDeadLetters,
        Self::State(GroupState::Paused),
    ];

    /// Its value in a link, and its label.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::NeedsAttention => ("attention", t("Needs attention")),
            Self::State(GroupState::Hung) => ("hung", t("Hung consumer")),
            Self::State(GroupState::Unattended) => ("no-consumer", t("No consumer")),
            Self::State(GroupState::Failing) => ("failing", t("Failing")),
            Self::State(GroupState::FallingBehind) => ("behind", t("Falling behind")),
            Self::State(GroupState::Paused) => ("paused", t("Paused")),
            Self::HasDeadLetters => ("dead", t("Dead letters")),
        }
    }

    pub fn holds(self, group: &GroupSummary) -> bool {
        match self {
            Self::NeedsAttention => {
                group.dead > 0 || (group.state().is_some() && group.backlog > 0)
            }
            Self::State(state) => group.state() == Some(state),
            Self::HasDeadLetters => group.dead > 0,
        }
    }

    /// The link to the groups for which this holds, worst first.
    pub fn link(self) -> String {
        let sort = if self == Self::HasDeadLetters { "dead" } else { "backlog" };
        link("groups", [("state", self.names().0), ("sort", sort)])
    }
}

pub(super) fn badge(state: GroupState) -> Item {
    let tone = match state {
        GroupState::Hung => Tone::Bad,
        GroupState::Paused => Tone::Plain,
        _ => Tone::Warning,
    };
    Item::badge(tone, Condition::State(state).names().1)
}

pub(super) async fn list(request: &PageRequest) -> Result<PageResponse> {
    let mut overview = request.handle()?.overview().await?;
    let listing = Listing::new(request);
    let condition = Condition::ALL.into_iter().find(|it| it.names().0 == request.text("state"));
    let topic = request.text("topic").trim();
    overview.groups.retain(|it @ GroupSummary { group, .. }| {
        listing.matches(&group.name, &group.spec.application, &group.spec.owner)
            && condition.is_none_or(|condition| condition.holds(it))
            && (topic.is_empty() || group.spec.subscriptions.iter().any(|it| *it.topic == *topic))
    });
    let orders: [Order<GroupSummary>; 6] = [
        ("state", t("State"), severity),
        ("backlog", t("Backlog"), |it| it.backlog),
        ("dead", t("Dead letters"), |it| it.dead),
        ("in-flight", t("In flight"), |it| it.in_flight),
        ("consumers", t("Consumers"), |it| it.consumers),
        ("acked", t("Acked/s"), |it| it.recent.acked.cast_signed()),
    ];
    let states = [("", t("Any state"))].into_iter().chain(Condition::ALL.map(Condition::names));
    let form = listing.form_with([
        Field::text("topic", t("Topic"), ""),
        Field::choice("state", t("State"), states),
        sort_rows(request, &mut overview.groups, &orders),
    ]);
    let empty = EmptyState::new(t("There is no group yet."), first_group(request, &overview));
    let table = listing.table(headings(), &overview.groups, |it| row(&overview, it), empty);
    let mut page = Page::new("groups", t("Groups")).with(form).with(table);
    page.actions = vec![Item::button(t("New group"), "./edit-group".into()).tone(Tone::Info)];
    Ok(page.into())
}

/// Ranks groups by the order of [`Condition::ALL`], and those in one state by their backlog.
fn severity(group: &GroupSummary) -> i64 {
    const BACKLOG_BITS: u32 = 56;
    let states = &Condition::ALL[1..];
    let rank = states.iter().position(|it| it.holds(group)).map_or(0, |at| states.len() - at);
    ((rank as i64) << BACKLOG_BITS) + group.backlog.clamp(0, (1 << BACKLOG_BITS) - 1)
}

fn first_group(request: &PageRequest, overview: &Overview) -> String {
    let Some(example) = Example::new(request) else { return String::new() };
    match overview.topics.first() {
        Some(it) => script(request, &[example.create_group(&it.topic.name)]),
        None => script(request, &[example.create_topic(), example.create_group(&example.topic)]),
    }
}

/// The figures come first, because a phone shows only the first columns.
pub(super) fn headings() -> [&'static str; 9] {
    [
        t("Name"),
        t("Backlog"),
        t("Dead"),
        t("In flight"),
        t("Consumers"),
        t("Acked/s"),
        t("Application"),
        t("Topics"),
        t("Mode"),
    ]
}

pub(super) fn row(overview: &Overview, it: &GroupSummary) -> [Cell; 9] {
    let name = &it.group.name;
    let spec = &it.group.spec;
    let others = (spec.subscriptions.len() > 2)
        .then(|| Item::text(format!("+{}", spec.subscriptions.len() - 2)));
    [
        [group_link(name)]
            .into_iter()
            .chain(it.state().map(badge))
            .chain(manager_badge(it.group.manager.as_ref()))
            .collect(),
        Item::count(it.backlog).cell(),
        count_link(it.dead, Tone::Bad, object_link("dead-letters", name)),
        Item::count(it.in_flight).cell(),
        Item::count(it.consumers).cell(),
        rate(overview, it.recent.acked),
        Cell::of(spec.application.as_ref()),
        spec.subscriptions.iter().take(2).map(|it| topic_link(&it.topic)).chain(others).collect(),
        mode(spec.mode, spec.broadcast),
    ]
}

pub(super) fn mode(mode: rowmq_api::Mode, broadcast: bool) -> Cell {
    [Item::text(variant_name(mode))]
        .into_iter()
        .chain(broadcast.then(|| Item::badge(Tone::Plain, t("Broadcast"))))
        .collect()
}

pub(super) fn rate(overview: &Overview, count: u64) -> Cell {
    Item::new(
        ItemKind::Number,
        format::approximate(count as f64 / overview.recent_time.as_secs_f64()),
    )
    .cell()
}
