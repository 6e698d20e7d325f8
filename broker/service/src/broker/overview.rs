//! How all of a person's topics and groups stand, read with a few statements for each 500 of them.

use std::{collections::HashMap, time::Duration};

use rowmq_api::{GroupSpec, Named, Tally, TopicSpec};
use rowmq_commit::Result;
use rowmq_store::{Period, Topic};

use super::{Broker, Caller, activity::tally, lists::named};

/// The whole minutes that count as recent, besides the present one.
pub const RECENT_MINUTES: i64 = 5;

/// The topics and the groups that a person may see. Both lists are sorted by name.
pub struct Overview {
    pub topics: Vec<TopicSummary>,
    pub groups: Vec<GroupSummary>,
    /// The length of the time that `recent` and `growth` cover.
    pub recent_time: Duration,
}

pub struct TopicSummary {
    pub topic: Named<TopicSpec>,
    pub stored: i64,
    pub delayed: i64,
    /// Summed over all its groups, even those that the person may not see.
    pub backlog: i64,
    pub dead: i64,
    pub groups: i64,
    pub partitions: Vec<PartitionSummary>,
    pub recent: Tally,
}

pub struct PartitionSummary {
    pub first_offset: i64,
    pub end_offset: i64,
    pub bytes: i64,
}

pub struct GroupSummary {
    pub group: Named<GroupSpec>,
    pub backlog: i64,
    pub in_flight: i64,
    pub dead: i64,
    pub consumers: i64,
    /// How much the backlog has grown recently.
    pub growth: i64,
    pub recent: Tally,
}

impl GroupSummary {
    /// A consumer need not register, so one that holds or has lately settled messages counts too.
    pub fn is_unattended(&self) -> bool {
        let has_settled = self.recent.acked + self.recent.failed > 0;
        self.backlog > 0 && self.consumers + self.in_flight == 0 && !has_settled
    }

    /// More than half a minute of its own work has piled up.
    pub fn is_falling_behind(&self) -> bool {
        let acked = self.recent.acked.cast_signed();
        self.growth.min(self.backlog) > (acked / (2 * RECENT_MINUTES)).max(10)
    }
}

impl Broker {
    pub async fn overview(&self, caller: &Caller) -> Result<Overview> {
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

        let recent = |id| tally(from, recent.get(&id).copied().unwrap_or_default());
        let places: HashMap<_, _> = topics().enumerate().map(|(at, it)| (it.id, at)).collect();
        let mut topics: Vec<_> =
            topics().map(|topic| TopicSummary::new(topic, recent(topic.id))).collect();
        for partition in partitions {
            let Some(row) = places.get(&partition.topic_id).map(|at| &mut topics[*at]) else {
                continue;
            };
            row.stored += partition.head - partition.tail;
            row.delayed += partition.delayed_count;
            row.partitions.push(PartitionSummary {
                first_offset: partition.tail,
                end_offset: partition.head,
                bytes: partition.head_bytes - partition.tail_bytes,
            });
        }
        let mut groups = Vec::new();
        for group in catalog.groups.values() {
            let [consumers, growth] =
                [&consumers, &growth].map(|it| it.get(&group.id).map_or(0, |it| *it));
            let mut row = GroupSummary {
                group: named(&group.name, &group.spec, &group.manager),
                backlog: 0,
                in_flight: 0,
                dead: 0,
                consumers,
                growth,
                recent: recent(group.id),
            };
            for feed in &group.feeds {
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
        let recent_time = Duration::from_millis((snapshot.now - from).unsigned_abs());
        Ok(Overview { topics, groups, recent_time })
    }
}

impl TopicSummary {
    fn new(topic: &Topic, recent: Tally) -> Self {
        let (stored, delayed, backlog, dead, groups, partitions) = Default::default();
        let topic = named(&topic.name, &topic.spec, &topic.manager);
        Self { topic, stored, delayed, backlog, dead, groups, partitions, recent }
    }
}
