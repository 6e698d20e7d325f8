//! How all of a person's topics and groups stand, read with a few statements for each 500 of them.

use std::{collections::HashMap, sync::Arc};

use rowmq_commit::Result;
use rowmq_engine::Millis;
use rowmq_store::{Figures, Group, Period, Topic};

use super::{Broker, Caller};

/// What counts as lately, besides the present minute.
pub(crate) const RECENT_MINUTES: i64 = 5;

/// Both lists are by name.
pub(crate) struct Board {
    pub topics: Vec<TopicRow>,
    pub groups: Vec<GroupRow>,
    /// The length of the time that `recent` and `growth` cover.
    pub recent_time: Millis,
}

pub(crate) struct TopicRow {
    pub topic: Arc<Topic>,
    pub stored: i64,
    pub delayed: i64,
    /// Over all its groups, whoever's they are.
    pub backlog: i64,
    pub dead: i64,
    pub groups: i64,
    /// Each partition's first and end offset, and its bytes.
    pub partitions: Vec<(i64, i64, i64)>,
    pub recent: Figures,
}

pub(crate) struct GroupRow {
    pub group: Arc<Group>,
    pub backlog: i64,
    pub in_flight: i64,
    pub dead: i64,
    pub consumers: i64,
    pub growth: i64,
    pub recent: Figures,
}

impl GroupRow {
    /// A consumer need not register, so one that holds or has lately settled messages counts too.
    pub fn is_unattended(&self) -> bool {
        let [_, acked, failed, ..] = self.recent;
        self.backlog > 0 && self.consumers + self.in_flight + acked + failed == 0
    }

    /// More than half a minute of its own work has piled up.
    pub fn is_falling_behind(&self) -> bool {
        let [_, acked, ..] = self.recent;
        self.growth.min(self.backlog) > (acked / (2 * RECENT_MINUTES)).max(10)
    }
}

impl Broker {
    pub async fn board(&self, caller: &Caller) -> Result<Board> {
        let (mut session, snapshot) = self.storage.read().await?;
        let (catalog, scope) = (&snapshot.catalog, caller.scope(&snapshot.catalog)?);
        let from = Period::MINUTE.start_of(snapshot.now) - RECENT_MINUTES * Period::MINUTE.length;
        let (recent, growth) =
            (session.recent_tallies(from).await?, session.backlog_growth(from).await?);
        let consumers: HashMap<_, _> =
            session.consumer_counts(snapshot.now).await?.into_iter().collect();
        let topics = || catalog.topics.values().filter(|it| scope.has(&it.spec.application));
        let partitions =
            session.partitions(topics().flat_map(|it| it.partitions()).collect()).await?;
        let cursors = catalog.groups.values().flat_map(|group| group.cursors()).collect();
        let surveys: HashMap<_, _> =
            session.survey(cursors).await?.into_iter().map(|it| (it.cursor, it)).collect();

        let recent = |id| recent.get(&id).copied().unwrap_or_default();
        let mut topics: Vec<_> =
            topics().map(|topic| TopicRow::new(topic, recent(topic.id))).collect();
        let places: HashMap<_, _> =
            topics.iter().enumerate().map(|(at, it)| (it.topic.id, at)).collect();
        for partition in partitions {
            let Some(row) = places.get(&partition.topic_id).map(|at| &mut topics[*at]) else {
                continue;
            };
            row.stored += partition.head - partition.tail;
            row.delayed += partition.delayed_count;
            row.partitions.push((
                partition.tail,
                partition.head,
                partition.head_bytes - partition.tail_bytes,
            ));
        }
        let mut groups = Vec::new();
        for group in catalog.groups.values() {
            let [consumers, growth] =
                [&consumers, &growth].map(|it| it.get(&group.id).map_or(0, |it| *it));
            let (group, recent) = (group.clone(), recent(group.id));
            let mut row =
                GroupRow { group, backlog: 0, in_flight: 0, dead: 0, consumers, growth, recent };
            for feed in &row.group.feeds {
                for survey in feed.cursors().filter_map(|id| surveys.get(&id)) {
                    let (backlog, dead) =
                        (survey.progress.backlog(survey.head), survey.progress.dead);
                    (row.backlog, row.dead) = (row.backlog + backlog, row.dead + dead);
                    row.in_flight += survey.progress.in_flight;
                    if let Some(topic) =
                        places.get(&feed.first_partition).map(|at| &mut topics[*at])
                    {
                        (topic.backlog, topic.dead) = (topic.backlog + backlog, topic.dead + dead);
                    }
                }
            }
            let subscribed =
                row.group.spec.subscriptions.iter().filter_map(|it| catalog.topics.get(&it.topic));
            subscribed
                .filter_map(|topic| places.get(&topic.id))
                .for_each(|at| topics[*at].groups += 1);
            groups.extend(scope.has(&row.group.spec.application).then_some(row));
        }
        Ok(Board { topics, groups, recent_time: snapshot.now - from })
    }
}

impl TopicRow {
    fn new(topic: &Arc<Topic>, recent: Figures) -> Self {
        let (stored, delayed, backlog, dead, groups, partitions) = Default::default();
        Self { topic: topic.clone(), stored, delayed, backlog, dead, groups, partitions, recent }
    }
}
