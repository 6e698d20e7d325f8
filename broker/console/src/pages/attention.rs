//! The overview's table of what needs attention.

use std::{cmp::Reverse, collections::HashSet};

use rowmq_api::{AlertKind, Incident, TransactionQuery, TransactionStatus};
use rowmq_service::{GroupState, GroupSummary, HungConsumer, Overview, RECENT_MINUTES};

use super::{
    common::*,
    groups::{self, Condition},
};
use crate::i18n::translate_api_text;

const ROWS_PER_PAGE: usize = 12;

/// The order of the rows, most urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    /// An unsafe setting.
    Critical,
    /// An open alert, or transactions that were given up.
    High,
    /// Dead letters, or a backlog that does not go down.
    Medium,
    /// A paused group with a backlog.
    Low,
}

/// A row of the table.
struct Warning {
    urgency: Urgency,
    /// How many messages it concerns. Within one urgency, larger problems come first.
    size: i64,
    /// Its text names the kind of problem.
    badge: Item,
    subject: Option<Item>,
    text: String,
    link: Option<String>,
}

pub(super) async fn table(request: &PageRequest, overview: &Overview) -> Result<Block> {
    let mut warnings: Vec<_> = overview.groups.iter().flat_map(group_warnings).collect();
    let incidents = request.handle()?.all_alerts().await?;
    // A group's dead letters have a row already.
    let is_listed = |it: &Incident| it.kind == AlertKind::DeadLetters && it.group.is_some();
    warnings.extend(incidents.iter().filter(|it| !is_listed(it)).map(incident));
    warnings.extend(unsafe_settings(request).await?);
    warnings.extend(given_up_transactions(request).await?);
    if warnings.is_empty() {
        return Ok(Block::Notice(Tone::Good, t("Nothing needs attention.").into()));
    }
    let warnings = ranked(warnings);
    let (shown, footer) = paginate(request, &warnings, ROWS_PER_PAGE);
    let headings = [t("What"), t("Where"), t("Detail"), ""];
    let mut table =
        Table { footer, ..Table::new(t("Needs attention"), headings, shown.iter().map(row)) };
    if shown.len() < warnings.len() {
        table.note = t_args("{0} of {1} problems", [&shown.len(), &format::count(warnings.len())]);
        table.actions =
            Condition::ALL[1..].iter().filter_map(|it| list_link(overview, *it)).collect();
    }
    Ok(table.into())
}

/// Sorts by urgency and size, except that the first page has the worst problem of each kind.
fn ranked(mut warnings: Vec<Warning>) -> Vec<Warning> {
    let rank = |it: &Warning| (it.urgency, Reverse(it.size));
    warnings.sort_by_key(rank);
    let mut kinds = HashSet::new();
    let (mut ranked, others): (Vec<_>, Vec<_>) =
        warnings.into_iter().partition(|it| kinds.insert(it.badge.text.clone()));
    ranked.extend(others);
    let first_page = ROWS_PER_PAGE.min(ranked.len());
    ranked[..first_page].sort_by_key(rank);
    ranked
}

fn row(it: &Warning) -> [Cell; 4] {
    [
        it.badge.clone().cell(),
        Cell::from_iter(it.subject.clone()),
        Item::prose(&it.text).cell(),
        Cell::from_iter(it.link.clone().map(|link| Item::button(t("Inspect"), link))),
    ]
}

/// A button that counts the groups in one state, and lists them all.
fn list_link(overview: &Overview, condition: Condition) -> Option<Item> {
    let count = overview.groups.iter().filter(|it| condition.holds(it)).count();
    let text = t_args("{0} ({1})", [&condition.names().1, &format::count(count)]);
    (count > 0).then(|| Item::button(text, condition.link()))
}

/// Only an admin is shown the database's settings.
async fn unsafe_settings(request: &PageRequest) -> Result<Vec<Warning>> {
    if !request.is_admin() {
        return Ok(Vec::new());
    }
    let settings = request.handle()?.unsafe_settings().await?;
    let warnings = settings.iter().map(|it| Warning {
        urgency: Urgency::Critical,
        size: 0,
        badge: Item::badge(Tone::Warning, t("Unsafe setting")),
        subject: Some(Item::text(t("Database"))),
        text: t_args(
            "A power cut can lose confirmed messages, as {0} is {1}. Set it to {2}.",
            [&it.name, &it.value, &it.safe],
        ),
        link: None,
    });
    Ok(warnings.collect())
}

async fn given_up_transactions(request: &PageRequest) -> Result<Option<Warning>> {
    let mut query = TransactionQuery::default();
    query.status = Some(TransactionStatus::GivenUp);
    let found = request.handle()?.transactions(&query).await?;
    let count = found.transactions.len();
    Ok((count > 0).then(|| Warning {
        urgency: Urgency::High,
        size: 0,
        badge: Item::badge(Tone::Warning, t("Undecided")),
        subject: Some(Item::text(t("Transactions"))),
        text: match found.next {
            Some(_) => t_args("At least {0} transaction{0s} given up by check-backs", [&count]),
            None => t_args("{0} transaction{0s} given up by check-backs", [&count]),
        },
        link: Some("./transactions".into()),
    }))
}

fn group_warnings(row: &GroupSummary) -> impl Iterator<Item = Warning> {
    let name = &row.group.name;
    let dead = (row.dead > 0).then(|| Warning {
        urgency: Urgency::Medium,
        size: row.dead,
        badge: Item::badge(Tone::Bad, t("Dead letters")),
        subject: Some(group_link(name)),
        text: t_args("{0} message{0s} given up on", [&format::count(row.dead)]),
        link: Some(object_link("dead-letters", name)),
    });
    let stuck = row.state().filter(|_| row.backlog > 0).map(|state| {
        let [backlog, growth] = [row.backlog, row.growth].map(format::count);
        let text = match (state, &row.hung) {
            (GroupState::Hung, Some(hung)) => {
                t_args("{0} waiting. {1}", [&backlog, &hung_text(hung)])
            }
            (GroupState::Failing, _) => t_args(
                "{0} waiting, with {1} failed attempt{1s} and no success in {2} minutes",
                [&backlog, &format::count(row.recent.failed), &RECENT_MINUTES],
            ),
            _ if row.growth > 0 => t_args(
                "{0} waiting, up by {1} in {2} minutes",
                [&backlog, &growth, &RECENT_MINUTES],
            ),
            _ => t_args("{0} waiting", [&backlog]),
        };
        Warning {
            urgency: if state == GroupState::Paused { Urgency::Low } else { Urgency::Medium },
            size: row.backlog,
            badge: groups::badge(state),
            subject: Some(group_link(name)),
            text,
            link: Some(object_link("group", name)),
        }
    });
    stuck.into_iter().chain(dead)
}

pub(super) fn hung_text(hung: &HungConsumer) -> String {
    let time = format::duration(hung.silent_for.as_secs());
    match &hung.name {
        Some(name) => t_args(
            "The consumer {0} holds messages, and has settled none of them for {1}.",
            [name, &time],
        ),
        None => t_args("A consumer holds messages, and has settled none of them for {0}.", [&time]),
    }
}

fn incident(incident: &Incident) -> Warning {
    let subject =
        incident.group.as_deref().map(group_link).or(incident.topic.as_deref().map(topic_link));
    Warning {
        urgency: Urgency::High,
        size: 1,
        badge: Item::badge(Tone::Bad, t("Alert")),
        link: subject.as_ref().and_then(|it| it.link.clone()),
        subject,
        text: alert_text(incident),
    }
}

pub(super) fn alert_text(incident: &Incident) -> String {
    t_args(
        "Since {0}: {1}",
        [&format::time(incident.opened_at), &translate_api_text(&incident.summary)],
    )
}
