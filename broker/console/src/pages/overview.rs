//! The first page: totals, what needs attention, and charts.

use std::cmp::Reverse;

use rowmq_api::{AlertKind, Incident, PageQuery, TransactionQuery, TransactionStatus};
use rowmq_service::{GroupSummary, Overview, RECENT_MINUTES, StatsScope};

use super::{charts, common::*};
use crate::words::reworded;

const CONCERNS: usize = 12;

pub(super) async fn show(visit: &Visit) -> Result<Reply> {
    let overview = visit.handle()?.overview().await?;
    let Overview { topics, groups, .. } = &overview;
    let of_groups = |figure: fn(&GroupSummary) -> i64| groups.iter().map(figure).sum::<i64>();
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
            .alarming(Tone::Bad),
    ];
    let mut page = Page::new("", t("Overview")).live().with(Block::Stats(stats));
    if topics.is_empty() {
        let note = t("There is no topic yet. Create one, or publish a first message:");
        page.add(Code::block(
            t("First steps"),
            note,
            curl(visit, "POST", "topics/orders/messages", r#"{"body": "hello"}"#),
        ));
        page.actions = vec![Item::button(t("New topic"), "./edit-topic".into()).tone(Tone::Info)];
    }
    page.add(attention(visit, &overview).await?);
    let backlog = topics.iter().map(|it| it.backlog).sum();
    charts::add_activity(&mut page, visit, StatsScope::All, backlog).await?;
    charts::add_days(&mut page, visit).await?;
    Ok(page.into())
}

struct Concern {
    /// Lower is more urgent.
    rank: (u8, Reverse<i64>),
    cells: [Cell; 4],
}

async fn attention(visit: &Visit, overview: &Overview) -> Result<Block> {
    let mut concerns: Vec<_> = overview.groups.iter().flat_map(concerns_of).collect();
    let incidents = visit.handle()?.alerts(&PageQuery::default()).await?.alerts;
    concerns.extend(incidents.iter().filter(|it| it.kind != AlertKind::DeadLetters).map(incident));
    concerns.extend(unsafe_settings(visit).await?);
    let mut query = TransactionQuery::default();
    query.status = Some(TransactionStatus::GivenUp);
    if let given_up @ 1.. = visit.handle()?.transactions(&query).await?.transactions.len() {
        let (badge, text) = (
            Item::badge(Tone::Warning, t("Undecided")),
            say("{0} transaction{0s} given up by check-backs", [&given_up]),
        );
        let cells = [
            badge,
            Item::text(t("Transactions")),
            Item::prose(text),
            Item::button(t("Inspect"), "./transactions".into()),
        ];
        concerns.push(Concern { rank: (1, Reverse(0)), cells: cells.map(Item::cell) });
    }
    if concerns.is_empty() {
        return Ok(Block::Notice(Tone::Good, t("Nothing needs attention.").into()));
    }
    concerns.sort_by_key(|concern| concern.rank);
    let footer = (concerns.len() > CONCERNS)
        .then(|| Item::text(say("And {0} more.", [&(concerns.len() - CONCERNS)])));
    let rows = concerns.into_iter().take(CONCERNS).map(|concern| concern.cells);
    let table = Table::new(t("Needs attention"), [t("What"), t("Where"), t("Detail"), ""], rows);
    Ok(Table { footer: Vec::from_iter(footer), ..table }.into())
}

/// Only an admin is shown the server's settings.
async fn unsafe_settings(visit: &Visit) -> Result<Vec<Concern>> {
    if !visit.is_admin() {
        return Ok(Vec::new());
    }
    let settings = visit.handle()?.unsafe_settings().await?;
    let concerns = settings.iter().map(|it| {
        let text = say(
            "A power cut can lose confirmed messages, as {0} is {1}. Set it to {2}.",
            [&it.name, &it.value, &it.safe],
        );
        let cells = [
            Item::badge(Tone::Warning, t("Unsafe setting")).cell(),
            Item::text(t("Database")).cell(),
            Item::prose(text).cell(),
            Cell::from_iter(None::<Item>),
        ];
        Concern { rank: (0, Reverse(i64::MAX)), cells }
    });
    Ok(concerns.collect())
}

fn concerns_of(row: &GroupSummary) -> impl Iterator<Item = Concern> {
    let name = &row.group.name;
    let concern = |rank, size, badge, text: String, link| Concern {
        rank: (rank, Reverse(size)),
        cells: [badge, group_link(name), Item::prose(text), Item::button(t("Inspect"), link)]
            .map(Item::cell),
    };
    let dead = (row.dead > 0).then(|| {
        let text = say("{0} message{0s} given up on", [&format::count(row.dead)]);
        concern(
            0,
            row.dead,
            Item::badge(Tone::Bad, t("Dead letters")),
            text,
            about("dead-letters", name),
        )
    });
    let stuck = super::group::state(row).filter(|_| row.backlog > 0).map(|badge| {
        let [backlog, growth] = [row.backlog, row.growth].map(format::count);
        let text = match row.growth {
            1.. => {
                say("{0} waiting, up by {1} in {2} minutes", [&backlog, &growth, &RECENT_MINUTES])
            }
            _ => say("{0} waiting", [&backlog]),
        };
        concern(
            if badge.tone == Tone::Plain { 3 } else { 2 },
            row.backlog,
            badge,
            text,
            about("group", name),
        )
    });
    dead.into_iter().chain(stuck)
}

fn incident(incident: &Incident) -> Concern {
    let place =
        incident.group.as_deref().map(group_link).or(incident.topic.as_deref().map(topic_link));
    let open =
        place.as_ref().and_then(|it| it.link.clone()).map(|link| Item::button(t("Inspect"), link));
    let badge = Item::badge(Tone::Bad, t("Alert")).cell();
    let cells = [
        badge,
        Cell::from_iter(place),
        Item::prose(alert_text(incident)).cell(),
        Cell::from_iter(open),
    ];
    Concern { rank: (1, Reverse(1)), cells }
}

pub(super) fn alert_text(incident: &Incident) -> String {
    say("Since {0}: {1}", [&format::time(incident.opened_at), &reworded(&incident.summary)])
}
