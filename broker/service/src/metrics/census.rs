//! The figures of all topics and groups, read with a few statements for each hundred of them.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use rowmq_api::Name;
use rowmq_commit::Storage;
use rowmq_engine::{Millis, NEVER, Totals};
use rowmq_store::{CursorId, Group, Result, Session, Survey, Topic};

use super::{
    MOST_NAMES,
    history::{History, Tally},
};
use crate::limits::COUNTED_REJECTIONS;

pub(super) struct Census {
    pub topics: Vec<(Name, TopicFigures)>,
    pub groups: Vec<(Name, GroupFigures)>,
    /// The topics and groups beyond [`MOST_NAMES`].
    pub omitted: usize,
    pub oldest_transaction: Option<Duration>,
    pub rejected_rows: i64,
}

#[derive(Default)]
pub(super) struct TopicFigures {
    pub published: i64,
    pub delayed: i64,
}

#[derive(Default)]
pub(super) struct GroupFigures {
    pub tally: Tally,
    pub backlog: i64,
    pub in_flight: i64,
    pub dead: i64,
    pub oldest_ready: Millis,
    pub paused: bool,
}

impl Census {
    pub async fn take(storage: &Storage, history: &mut History) -> Result<Self> {
        let (mut session, snapshot) = storage.read().await?;
        let catalog = &snapshot.catalog;
        let topics = oldest(catalog.topics.values(), |topic| topic.id);
        let groups = oldest(catalog.groups.values(), |group| group.id);
        Ok(Self {
            omitted: catalog.topics.len() + catalog.groups.len() - topics.len() - groups.len(),
            topics: count_topics(&mut session, &topics).await?,
            groups: count_groups(&mut session, &groups, history, snapshot.now).await?,
            oldest_transaction: session.oldest_transaction().await?,
            rejected_rows: session.count_rejections(COUNTED_REJECTIONS).await?,
        })
    }
}

/// Ids ascend, so a flood of new names takes no series from those that have them.
fn oldest<'a, T>(all: impl Iterator<Item = &'a Arc<T>>, id: fn(&T) -> i64) -> Vec<&'a T> {
    let mut all: Vec<&T> = all.map(Arc::as_ref).collect();
    all.sort_unstable_by_key(|object| id(object));
    all.truncate(MOST_NAMES);
    all
}

async fn count_topics(
    session: &mut Session,
    topics: &[&Topic],
) -> Result<Vec<(Name, TopicFigures)>> {
    let ids: Vec<_> = topics.iter().flat_map(|topic| topic.partitions()).collect();
    let partitions: HashMap<_, _> = session.heads_and_delays(ids).await?.into_iter().collect();
    let count = |topic: &&Topic| {
        let mut figures = TopicFigures::default();
        for (head, delayed) in topic.partitions().filter_map(|id| partitions.get(&id)) {
            figures.published += head;
            figures.delayed += delayed;
        }
        (topic.name.clone(), figures)
    };
    Ok(topics.iter().map(count).collect())
}

async fn count_groups(
    session: &mut Session,
    groups: &[&Group],
    history: &mut History,
    now: Millis,
) -> Result<Vec<(Name, GroupFigures)>> {
    let ids: Vec<_> = groups.iter().flat_map(|group| group.cursors()).collect();
    let surveys = session.survey(ids.clone()).await?;
    let deliveries: HashMap<_, _> = session.deliveries_so_far(ids).await?.into_iter().collect();
    let ages = ages(session, &surveys, now).await?;
    let surveys: HashMap<_, _> = surveys.into_iter().map(|it| (it.cursor, it)).collect();

    let mut earlier = std::mem::take(history);
    let count = |group: &&Group| {
        let mut figures = GroupFigures { paused: group.spec.paused, ..GroupFigures::default() };
        let mut tallies = HashMap::new();
        for id in group.cursors() {
            // It may have been deleted during the census.
            let Some((survey, delivered)) = surveys.get(&id).zip(deliveries.get(&id)) else {
                continue;
            };
            let Totals { acked, failed, died, expired } = survey.progress.totals;
            tallies.insert(id, [*delivered, acked, failed, died, expired]);
            figures.backlog += survey.progress.backlog(survey.head);
            figures.in_flight += survey.progress.in_flight;
            figures.dead += survey.progress.dead;
            figures.oldest_ready = figures.oldest_ready.max(ages.get(&id).copied().unwrap_or(0));
        }
        let mut past = earlier.remove(&group.id).unwrap_or_default();
        figures.tally = past.advance(tallies);
        history.insert(group.id, past);
        (group.name.clone(), figures)
    };
    Ok(groups.iter().map(count).collect())
}

/// The age of the oldest ready message of each cursor that has one.
async fn ages(
    session: &mut Session,
    surveys: &[Survey],
    now: Millis,
) -> Result<HashMap<CursorId, Millis>> {
    let with_lanes: Vec<_> =
        surveys.iter().filter(|it| it.progress.aside > 0).map(|it| it.cursor).collect();
    let floors = session.ready_floors(&with_lanes, now).await?;
    let floors: HashMap<_, _> = with_lanes.into_iter().zip(floors).collect();
    let first_ready = |&Survey { cursor, partition, head, progress, .. }: &Survey| {
        let offset = progress.next.min(floors.get(&cursor).copied().unwrap_or(NEVER));
        let waiting = offset < head && progress.backlog(head) > progress.in_flight;
        waiting.then_some((cursor, (partition, offset)))
    };
    let firsts: Vec<_> = surveys.iter().filter_map(first_ready).collect();
    let places = Vec::from_iter(BTreeSet::from_iter(firsts.iter().map(|(_, place)| *place)));
    let times = session.append_times(&places).await?;
    let times: HashMap<_, _> = places.into_iter().zip(times).collect();
    let age = |(cursor, place)| Some((cursor, (now - times.get(&place)?).max(0)));
    Ok(firsts.into_iter().filter_map(age).collect())
}
