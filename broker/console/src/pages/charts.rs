//! The charts of the overview, of a topic and of a group.

use jiff::{SignedDuration, Timestamp};
use rowmq_api::{ReportQuery, Resolution, Tally};
use rowmq_service::{Activity, Minute, StatsScope};

use super::common::*;
use crate::view::{Chart, Share};

/// Figures are sampled every few seconds, so a younger minute would show too low a rate.
const YOUNGEST_MINUTE: SignedDuration = SignedDuration::from_secs(20);
const DAY: SignedDuration = SignedDuration::from_hours(24);

/// The rates and the backlog, minute by minute.
pub(super) async fn add_activity(
    page: &mut Page,
    visit: &Visit,
    subject: StatsScope<'_>,
    backlog: i64,
) -> Result<()> {
    // A member's overview adds up each of their topics, so it keeps to the hour.
    let is_summed = matches!(subject, StatsScope::All) && !visit.is_admin();
    let offered = if is_summed { &[1][..] } else { &[1, 6, 24] };
    let (hours, choices) = choose(visit, "hours", offered, |hours| say("{0} h", [&hours]));
    let Activity { now, mut minutes } = visit.handle()?.activity(subject, hours * 60).await?;
    let label = |minute: &Minute| minute.counts.start.strftime("%H:%M").to_string();
    let mut labels: Vec<_> = minutes.iter().map(label).collect();
    let mut backlogs: Vec<_> = minutes.iter().map(|minute| minute.backlog as f64).collect();
    backlogs.splice(backlogs.len() - 1.., [backlog as f64]);
    let backlogs = Chart::lines(t("Backlog"), &labels, &[(t("Messages"), Tone::Warning, backlogs)]);

    let age = |minute: &Minute| now.duration_since(minute.counts.start);
    minutes.pop_if(|minute| age(minute) < YOUNGEST_MINUTE);
    labels.truncate(minutes.len());
    let rate = |count: fn(&Tally) -> u64| {
        let seconds = |minute| age(minute).as_secs_f64().min(60.0);
        minutes.iter().map(|minute| count(&minute.counts) as f64 / seconds(minute)).collect()
    };
    let rates = [
        (t("Published"), Tone::Info, rate(|it| it.published)),
        (t("Acknowledged"), Tone::Good, rate(|it| it.acked)),
        (t("Failed"), Tone::Bad, rate(|it| it.failed)),
    ];
    let rates = &rates[usize::from(matches!(subject, StatsScope::Group(_)))..];
    page.add(Block::Choices(t("Activity (UTC)").into(), choices));
    page.add(Block::Charts(vec![Chart::lines(t("Messages a second"), &labels, rates), backlogs]));
    Ok(())
}

/// Messages by day, and how their attempts ended.
pub(super) async fn add_days(page: &mut Page, visit: &Visit) -> Result<()> {
    let (days, choices) = choose(visit, "days", &[7, 30, 90], |days| say("{0} days", [&days]));
    let now = Timestamp::now();
    let today = now - SignedDuration::from_nanos_i128(now.as_nanosecond() % DAY.as_nanos());
    let starts: Vec<_> = (0..days).rev().map(|ago| today - DAY * i32::from(ago)).collect();
    let mut query = ReportQuery::default();
    (query.by, query.from) = (Resolution::Day, starts.first().copied());
    let periods = visit.handle()?.report(&query).await?.periods;

    let by_day = |figure: fn(&Tally) -> u64| {
        let of_day = |start| periods.iter().find(|it| it.start == start).map_or(0, figure) as f64;
        starts.iter().copied().map(of_day).collect()
    };
    let labels: Vec<_> = starts.iter().map(|start| start.strftime("%m-%d").to_string()).collect();
    let bars = [
        (t("Published"), Tone::Info, by_day(|it| it.published)),
        (t("Acknowledged"), Tone::Good, by_day(|it| it.acked)),
        (t("Failed"), Tone::Bad, by_day(|it| it.failed)),
    ];
    let sum = |figure: fn(&Tally) -> u64| periods.iter().map(figure).sum::<u64>();
    let outcomes = [
        (t("Acknowledged"), Tone::Good, sum(|it| it.acked)),
        (
            t("Failed and retried"),
            Tone::Warning,
            sum(|it| it.failed).saturating_sub(sum(|it| it.dead)),
        ),
        (t("Dead"), Tone::Bad, sum(|it| it.dead)),
        (t("Expired"), Tone::Plain, sum(|it| it.expired)),
    ];
    page.add(Block::Choices(t("History").into(), choices));
    page.add(Block::Charts(vec![Chart::bars(t("Messages a day"), &labels, &bars)]));
    page.add(Block::Shares(t("Outcomes").into(), Share::of(&outcomes)));
    Ok(())
}

/// The visitor's choice among `offered`, by default the first, and the links to the others.
fn choose(
    visit: &Visit,
    field: &'static str,
    offered: &[u16],
    label: fn(u16) -> String,
) -> (u16, Vec<Item>) {
    let chosen = visit.value(field).ok().filter(|it| offered.contains(it)).unwrap_or(offered[0]);
    let choice = |&value: &u16| {
        let kept = ["name", "hours", "days"].into_iter().filter(|name| *name != field);
        let query = kept
            .map(|name| (name, visit.text(name).to_owned()))
            .chain([(field, value.to_string())]);
        Item {
            link: (value != chosen).then(|| link(visit.page, query)),
            ..Item::text(label(value))
        }
    };
    (chosen, offered.iter().map(choice).collect())
}
