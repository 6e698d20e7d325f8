//! The stats of all topics and groups that a caller may see, with a few statements per 500 names.

mod hung;

use std::{collections::HashMap, time::Duration};

use rowmq_api::{GroupSpec, Named, Tally, TopicSpec};
use rowmq_commit::Result;
use rowmq_store::{Editable, Topic};

use self::hung::Holding;
pub use self::hung::HungConsumer;
use super::{
    Broker, Caller,
    activity::{minute_start, to_tally},
};

/// The number of whole minutes that count as recent, in addition to the current minute.
pub const RECENT_MINUTES: i64 = 5;

/// The topics and the groups that a person may see. Both lists are sorted by name.
pub struct Overview {
    pub topics: Vec<TopicSummary>,
    pub groups: Vec<GroupSummary>,
    /// The length of the period that `recent` and `growth` cover.
    pub recent_time: Duration,
}

pub struct TopicSummary {
    pub topic: Named<TopicSpec>,
    pub stored: i64,
    pub delayed: i64,
    /// The sum over all groups of the topic, including those that the person may not see.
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
    /// Of its hung consumers, the one that has been silent for longest.
    pub hung: Option<HungConsumer>,
}

/// Why a group's backlog may not be going down, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GroupState {
    Hung,
    Unattended,
    Failing,
    FallingBehind,
    Paused,
}

impl GroupSummary {
    /// `None` if the group works, or has nothing to do.
    pub fn state(&self) -> Option<GroupState> {
        match self {
            _ if self.group.paused || self.group.spec.paused => Some(GroupState::Paused),
            _ if self.hung.is_some() => Some(GroupState::Hung),
            _ if self.is_unattended() => Some(GroupState::Unattended),
            _ if self.is_failing() => Some(GroupState::Failing),
            _ if self.is_falling_behind() => Some(GroupState::FallingBehind),
            _ => None,
        }
    }

    /// Whether messages wait, and every recent attempt has failed. This is also how a hung consumer
    /// looks once its leases expire. Failures that became dead letters are reported as those.
    fn is_failing(&self) -> bool {
        self.backlog > 0 && self.recent.acked == 0 && self.recent.failed > self.recent.dead
    }

    /// Whether the group has a backlog and no consumer. A consumer need not register, so messages
    /// that are in flight or were settled recently also count as a sign of a consumer.
    fn is_unattended(&self) -> bool {
        let has_settled = self.recent.acked + self.recent.failed > 0;
        self.backlog > 0 && self.consumers + self.in_flight == 0 && !has_settled
    }

    /// Whether the backlog has recently grown by more than 10 messages, and by more than the group
    /// acks in half a minute.
    fn is_falling_behind(&self) -> bool {
        let acked = self.recent.acked.cast_signed();
        self.growth.min(self.backlog) > (acked / (2 * RECENT_MINUTES)).max(10)
    }
}

impl Broker {
    pub async fn overview(&self, caller: &Caller) -> Result<Overview> {
        let (mut session, snapshot) = self.storage.read().await?;
        let (catalog, scope) = (&snapshot.catalog, caller.read_scope(&snapshot.catalog)?);
        let from = minute_start(snapshot.now, RECENT_MINUTES);
        let (recent, growth) =
            (session.list_recent_stats(from).await?, session.list_backlog_growth(from).await?);
        let consumers: HashMap<_, _> =
            session.count_consumers_by_group(snapshot.now).await?.into_iter().collect();
        let topics = || catalog.topics.values().filter(|it| scope.includes(&it.spec.application));
        let partitions =
            session.list_partitions(topics().flat_map(|it| it.partitions()).collect()).await?;
        let erased = session.count_tombstones(&partitions).await?;
        let cursors = catalog.groups.values().flat_map(|group| group.cursors()).collect();
        let cursor_snapshots: HashMap<_, _> = session
            .list_cursor_snapshots(cursors)
            .await?
            .into_iter()
            .map(|it| (it.cursor, it))
            .collect();

        let recent = |id| to_tally(from, recent.get(&id).copied().unwrap_or_default());
        let indexes: HashMap<_, _> =
            topics().enumerate().map(|(index, it)| (it.id, index)).collect();
        let mut topics: Vec<_> =
            topics().map(|topic| TopicSummary::new(topic, recent(topic.id.into()))).collect();
        for partition in partitions {
            let Some(row) = indexes.get(&partition.topic_id).map(|index| &mut topics[*index])
            else {
                continue;
            };
            let erased = erased.get(&partition.id).copied().unwrap_or_default();
            row.stored += partition.head - partition.tail - erased.messages;
            row.delayed += partition.delayed_count;
            row.partitions.push(PartitionSummary {
                first_offset: partition.tail.0,
                end_offset: partition.head.0,
                bytes: partition.head_bytes - partition.tail_bytes - erased.bytes,
            });
        }
        let (mut groups, mut holdings) = (Vec::new(), Vec::new());
        for group in catalog.groups.values() {
            let mut row = GroupSummary {
                group: group.unversioned(),
                backlog: 0,
                in_flight: 0,
                dead: 0,
                consumers: consumers.get(&group.id).copied().unwrap_or(0),
                growth: growth.get(&group.id.into()).copied().unwrap_or(0),
                recent: recent(group.id.into()),
                hung: None,
            };
            for feed in &group.feeds {
                for cursor in feed.cursors().filter_map(|id| cursor_snapshots.get(&id)) {
                    let (backlog, dead) =
                        (cursor.progress.backlog(cursor.head), cursor.progress.dead);
                    (row.backlog, row.dead) = (row.backlog + backlog, row.dead + dead);
                    row.in_flight += cursor.progress.in_flight;
                    if let Some(topic) =
                        indexes.get(&feed.topic_id()).map(|index| &mut topics[*index])
                    {
                        (topic.backlog, topic.dead) = (topic.backlog + backlog, topic.dead + dead);
                    }
                }
            }
            let subscribed =
                row.group.spec.subscriptions.iter().filter_map(|it| catalog.topics.get(&it.topic));
            subscribed
                .filter_map(|topic| indexes.get(&topic.id))
                .for_each(|index| topics[*index].groups += 1);
            if scope.includes(&row.group.spec.application) {
                let (has_acked, has_waiting) = (row.recent.acked > 0, row.backlog > row.in_flight);
                let patience = hung::patience(group.spec.lease, has_acked, has_waiting);
                let cursors = group.cursors().filter_map(|id| cursor_snapshots.get(&id));
                let cursors = cursors.filter(|it| it.progress.in_flight > 0);
                holdings.extend(cursors.map(|cursor| Holding {
                    group: groups.len(),
                    cursor,
                    patience,
                }));
                groups.push(row);
            }
        }
        for (index, consumer) in hung::find(&mut session, &holdings, snapshot.now).await? {
            groups[index].hung = Some(consumer);
        }
        let recent_time = snapshot.now.since(from).duration();
        Ok(Overview { topics, groups, recent_time })
    }
}

impl TopicSummary {
    fn new(topic: &Topic, recent: Tally) -> Self {
        let (stored, delayed, backlog, dead, groups, partitions) = Default::default();
        let topic = topic.unversioned();
        Self { topic, stored, delayed, backlog, dead, groups, partitions, recent }
    }
}
