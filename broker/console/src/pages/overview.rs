//! The first page: totals, what needs attention, and charts.

use std::cmp::Reverse;

use rowmq_api::{AlertKind, Incident, PageQuery, TransactionQuery, TransactionStatus};
use rowmq_service::{GroupSummary, Overview, RECENT_MINUTES, StatsScope};

use super::{charts, common::*};
use crate::i18n::translate_api_text;

const MAX_WARNINGS: usize = 12;

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let overview = request.handle()?.overview().await?;
    let Overview { topics, groups, .. } = &overview;
    let of_groups = |count: fn(&GroupSummary) -> i64| groups.iter().map(count).sum::<i64>();
    let stats = vec![
        Stat::new(t("Topics"), topics.len()).link("./topics".into()),
        Stat::new(t("Groups"), groups.len()).link("./groups".into()),
        Stat::new(t("Consumers"), of_groups(|it| it.consumers)).link("./cluster".into()),
        Stat::new(t("Stored"), topics.iter().map(|it| it.stored).sum::<i64>())
            .link("./messages".into()),
        Stat::new(t("Backlog"), of_groups(|it| it.backlog)).link("./groups".into()),
        Stat::new(t("Delayed"), topics.iter().map(|it| it.delayed).sum::<i64>())
            .link(link("messages", [("status", "delayed")])),
        Stat::new(t("Dead letters"), of_groups(|it| it.dead))
            .link("./dead-letters".into())
            .highlight(Tone::Bad),
    ];
    let mut page = Page::new("", t("Overview")).live().with(Block::Stats(stats));
    if topics.is_empty() {
        let note = t("There is no topic yet. Create one, or publish a first message:");
        page.add(CodeBlock::block(
            t("First steps"),
            note,
            curl(request, "POST", "topics/orders/messages", r#"{"body": "hello"}"#),
        ));
        page.actions = vec![Item::button(t("New topic"), "./edit-topic".into()).tone(Tone::Info)];
    }
    page.add(warning_table(request, &overview).await?);
    let backlog = topics.iter().map(|it| it.backlog).sum();
    charts::add_activity(&mut page, request, StatsScope::All, backlog).await?;
    charts::add_history(&mut page, request).await?;
    Ok(page.into())
}

/// The order of the rows under "Needs attention", most urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    /// An unsafe setting, or dead letters.
    Critical,
    /// An open alert, or transactions that were given up.
    High,
    /// A group that has no consumer or is falling behind.
    Medium,
    /// A paused group with a backlog.
    Low,
}

/// A row of the table "Needs attention".
struct Warning {
    urgency: Urgency,

    /// The size of the problem. Within one urgency, larger problems come first.
    size: i64,
    cells: [Cell; 4],
}

async fn warning_table(request: &PageRequest, overview: &Overview) -> Result<Block> {
    let mut warnings: Vec<_> = overview.groups.iter().flat_map(group_warnings).collect();
    let incidents = request.handle()?.alerts(&PageQuery::default()).await?.alerts;
    warnings.extend(incidents.iter().filter(|it| it.kind != AlertKind::DeadLetters).map(incident));
    warnings.extend(unsafe_settings(request).await?);
    let mut query = TransactionQuery::default();
    query.status = Some(TransactionStatus::GivenUp);
    if let given_up @ 1.. = request.handle()?.transactions(&query).await?.transactions.len() {
        let badge = Item::badge(Tone::Warning, t("Undecided"));
        let text = t_args("{0} transaction{0s} given up by check-backs", [&given_up]);
        let cells = [
            badge,
            Item::text(t("Transactions")),
            Item::prose(text),
            Item::button(t("Inspect"), "./transactions".into()),
        ];
        warnings.push(Warning { urgency: Urgency::High, size: 0, cells: cells.map(Item::cell) });
    }
    if warnings.is_empty() {
        return Ok(Block::Notice(Tone::Good, t("Nothing needs attention.").into()));
    }
    warnings.sort_by_key(|warning| (warning.urgency, Reverse(warning.size)));
    let footer = (warnings.len() > MAX_WARNINGS)
        .then(|| Item::text(t_args("And {0} more.", [&(warnings.len() - MAX_WARNINGS)])));
    let rows = warnings.into_iter().take(MAX_WARNINGS).map(|warning| warning.cells);
    let table = Table::new(t("Needs attention"), [t("What"), t("Where"), t("Detail"), ""], rows);
    Ok(Table { footer: Vec::from_iter(footer), ..table }.into())
}

/// Only an admin is shown the database's settings.
async fn unsafe_settings(request: &PageRequest) -> Result<Vec<Warning>> {
    if !request.is_admin() {
        return Ok(Vec::new());
    }
    let settings = request.handle()?.unsafe_settings().await?;
    let warnings = settings.iter().map(|it| {
        let text = t_args(
            "A power cut can lose confirmed messages, as {0} is {1}. Set it to {2}.",
            [&it.name, &it.value, &it.safe],
        );
        let cells = [
            Item::badge(Tone::Warning, t("Unsafe setting")).cell(),
            Item::text(t("Database")).cell(),
            Item::prose(text).cell(),
            Cell::from_iter(None::<Item>),
        ];
        Warning { urgency: Urgency::Critical, size: i64::MAX, cells }
    });
    Ok(warnings.collect())
}

fn group_warnings(row: &GroupSummary) -> impl Iterator<Item = Warning> {
    let name = &row.group.name;
    let warning = |urgency, size, badge, text: String, link| Warning {
        urgency,
        size,
        cells: [badge, group_link(name), Item::prose(text), Item::button(t("Inspect"), link)]
            .map(Item::cell),
    };
    let dead = (row.dead > 0).then(|| {
        let text = t_args("{0} message{0s} given up on", [&format::count(row.dead)]);
        warning(
            Urgency::Critical,
            row.dead,
            Item::badge(Tone::Bad, t("Dead letters")),
            text,
            object_link("dead-letters", name),
        )
    });
    let stuck = super::group::state(row).filter(|_| row.backlog > 0).map(|badge| {
        let [backlog, growth] = [row.backlog, row.growth].map(format::count);
        let text = match row.growth {
            1.. => t_args(
                "{0} waiting, up by {1} in {2} minutes",
                [&backlog, &growth, &RECENT_MINUTES],
            ),
            _ => t_args("{0} waiting", [&backlog]),
        };
        warning(
            if badge.tone == Tone::Plain { Urgency::Low } else { Urgency::Medium },
            row.backlog,
            badge,
            text,
            object_link("group", name),
        )
    });
    dead.into_iter().chain(stuck)
}

fn incident(incident: &Incident) -> Warning {
    let subject =
        incident.group.as_deref().map(group_link).or(incident.topic.as_deref().map(topic_link));
    let open = subject
        .as_ref()
        .and_then(|it| it.link.clone())
        .map(|link| Item::button(t("Inspect"), link));
    let badge = Item::badge(Tone::Bad, t("Alert")).cell();
    let cells = [
        badge,
        Cell::from_iter(subject),
        Item::prose(alert_text(incident)).cell(),
        Cell::from_iter(open),
    ];
    Warning { urgency: Urgency::High, size: 1, cells }
}

pub(super) fn alert_text(incident: &Incident) -> String {
    t_args(
        "Since {0}: {1}",
        [&format::time(incident.opened_at), &translate_api_text(&incident.summary)],
    )
}
