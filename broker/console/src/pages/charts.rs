//! The charts of the overview, of a topic and of a group.

use jiff::{SignedDuration, Timestamp};
use rowmq_api::{ReportQuery, Resolution, Tally};
use rowmq_service::{Activity, Minute, StatsScope};

use super::common::*;
use crate::view::{Chart, Share, Values};

/// Stats are sampled every few seconds, so a minute younger than this would show too low a rate.
const MIN_MINUTE_AGE: SignedDuration = SignedDuration::from_secs(20);
const DAY: SignedDuration = SignedDuration::from_hours(24);

/// Adds the charts of the rates and the backlog, by minute.
pub(super) async fn add_activity(
    page: &mut Page,
    request: &PageRequest,
    subject: StatsScope<'_>,
    backlog: i64,
) -> Result<()> {
    // A member's overview sums the stats of each of their topics, so it offers only one hour.
    let applications = request.person().and_then(|person| person.applications.as_ref());
    let is_limited = applications.is_some_and(|it| !it.is_empty());
    let is_summed = matches!(subject, StatsScope::All) && is_limited;
    let offered = if is_summed { &[1][..] } else { &[1, 6, 24] };
    let (hours, choices) =
        range_selector(request, "hours", offered, |hours| t_args("{0} h", [&hours]));
    let Activity { now, mut minutes } = request.handle()?.activity(subject, hours * 60).await?;
    let label = |minute: &Minute| minute.counts.start.strftime("%H:%M").to_string();
    let mut labels: Vec<_> = minutes.iter().map(label).collect();
    let mut backlogs: Vec<_> = minutes.iter().map(|minute| minute.backlog as f64).collect();
    backlogs.splice(backlogs.len() - 1.., [backlog as f64]);
    let mut backlogs = Chart::lines(
        t("Backlog"),
        &labels,
        &[Values { name: t("Messages"), tone: Tone::Warning, values: backlogs }],
    );
    // Not rounded, so that it reads the same as the figure above the chart.
    backlogs.series.iter_mut().for_each(|series| series.latest = format::count(backlog));

    let age = |minute: &Minute| now.duration_since(minute.counts.start);
    minutes.pop_if(|minute| age(minute) < MIN_MINUTE_AGE);
    labels.truncate(minutes.len());
    let rate = |count: fn(&Tally) -> u64| {
        let seconds = |minute| age(minute).as_secs_f64().min(60.0);
        minutes.iter().map(|minute| count(&minute.counts) as f64 / seconds(minute)).collect()
    };
    let rates = [
        Values { name: t("Published"), tone: Tone::Info, values: rate(|it| it.published) },
        Values { name: t("Acknowledged"), tone: Tone::Good, values: rate(|it| it.acked) },
        Values { name: t("Failed"), tone: Tone::Bad, values: rate(|it| it.failed) },
    ];
    // A group's chart leaves out the first series, because messages are published to topics.
    let rates = &rates[usize::from(matches!(subject, StatsScope::Group(_)))..];
    page.add(Block::Choices(t("Activity (UTC)").into(), choices));
    page.add(Block::Charts(vec![Chart::lines(t("Messages a second"), &labels, rates), backlogs]));
    Ok(())
}

/// Adds the chart of messages by day, and the shares of their outcomes.
pub(super) async fn add_history(page: &mut Page, request: &PageRequest) -> Result<()> {
    let (days, choices) =
        range_selector(request, "days", &[7, 30, 90], |days| t_args("{0} days", [&days]));
    let now = Timestamp::now();
    let today = now - SignedDuration::from_nanos_i128(now.as_nanosecond() % DAY.as_nanos());
    let starts: Vec<_> = (0..days).rev().map(|ago| today - DAY * i32::from(ago)).collect();
    let mut query = ReportQuery::default();
    query.by = Resolution::Day;
    query.from = starts.first().copied();
    let periods = request.handle()?.report(&query).await?.periods;

    let by_day = |count: fn(&Tally) -> u64| {
        let of_day = |start| periods.iter().find(|it| it.start == start).map_or(0, count) as f64;
        starts.iter().copied().map(of_day).collect()
    };
    let labels: Vec<_> = starts.iter().map(|start| start.strftime("%m-%d").to_string()).collect();
    let bars = [
        Values { name: t("Published"), tone: Tone::Info, values: by_day(|it| it.published) },
        Values { name: t("Acknowledged"), tone: Tone::Good, values: by_day(|it| it.acked) },
        Values { name: t("Failed"), tone: Tone::Bad, values: by_day(|it| it.failed) },
    ];
    let sum = |count: fn(&Tally) -> u64| periods.iter().map(count).sum::<u64>();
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

/// Returns the user's choice among `offered`, which is the first by default, and an item for each
/// choice. All items but the chosen one are links.
fn range_selector(
    request: &PageRequest,
    field: &'static str,
    offered: &[u16],
    label: fn(u16) -> String,
) -> (u16, Vec<Item>) {
    let chosen = request.value(field).ok().filter(|it| offered.contains(it)).unwrap_or(offered[0]);
    let choice = |&value: &u16| {
        let kept =
            ["name", "hours", "days", "page", "after"].into_iter().filter(|name| *name != field);
        let query = kept
            .map(|name| (name, request.text(name).to_owned()))
            .chain([(field, value.to_string())]);
        Item {
            link: (value != chosen).then(|| link(request.page, query)),
            ..Item::text(label(value))
        }
    };
    (chosen, offered.iter().map(choice).collect())
}
