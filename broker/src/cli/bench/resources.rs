//! The topics and the groups of one run.

use anyhow::Context;
use rowmq_api::{
    Archive, GroupSpec, Mode, Name, Retention, Retry, Span, Strategy, TopicSpec, limits,
};
use rowmq_client::Client;

use super::plan::{GroupMode, Plan};
use crate::cli::{connection::if_found, output::progress};

#[derive(Clone)]
pub struct Resources {
    pub topics: Vec<Name>,
    /// For each topic, its groups.
    pub groups: Vec<Vec<Name>>,
}

impl Resources {
    pub fn new(plan: &Plan) -> anyhow::Result<Self> {
        let numbered = |stem: &str, count| -> Result<Vec<Name>, _> {
            (0..count).map(|number| format!("{stem}-{number}").parse()).collect()
        };
        let topics = numbered(&format!("bench-{:08x}", rand::random::<u32>()), plan.topics)?;
        let groups = topics.iter().map(|it| numbered(it, plan.groups)).collect::<Result<_, _>>()?;
        Ok(Self { topics, groups })
    }

    pub async fn create(&self, plan: &Plan, client: &Client) -> anyhow::Result<()> {
        let bar = progress("creating topics", Some(self.topics.len() as u64));
        for (topic, groups) in self.topics.iter().zip(&self.groups) {
            client.put_topic(topic, &topic_spec(plan)).await?;
            for group in groups {
                client.put_group(group, &group_spec(plan, topic), false).await?;
            }
            bar.inc(1);
        }
        Ok(())
    }

    /// Counts the messages that the broker reports as unconsumed or dead.
    pub async fn unsettled(&self, client: &Client) -> anyhow::Result<i64> {
        let mut unsettled = 0;
        for group in self.groups.iter().flatten() {
            let counts = client.stats(group).await?.counts;
            unsettled += (counts.backlog + counts.dead) as i64;
        }
        Ok(unsettled)
    }

    pub async fn remove(&self, client: &Client) -> anyhow::Result<()> {
        let bar = progress("removing topics", Some(self.topics.len() as u64));
        for (topic, groups) in self.topics.iter().zip(&self.groups) {
            let context = || format!("cannot remove {topic} and the others of that name");
            for group in groups {
                if_found(client.delete_group(group, true).await).with_context(context)?;
            }
            if_found(client.delete_topic(topic, true).await).with_context(context)?;
            bar.inc(1);
        }
        Ok(())
    }
}

fn topic_spec(plan: &Plan) -> TopicSpec {
    let mut topic = TopicSpec::default();
    topic.partitions = plan.partitions as u32;
    topic.max_message_bytes = limits::BODY_BYTES;
    // If the process is killed before it cleans up, its messages do not stay for a week.
    topic.archive = Some(Archive::new(Retention::For(Span::from_secs(3600))));
    topic.description = Some("Made by rowmq bench; safe to delete".to_owned());
    topic
}

fn group_spec(plan: &Plan, topic: &Name) -> GroupSpec {
    let mut group = GroupSpec::new([topic.clone()]);
    let mut retry = Retry::default();
    group.mode = if plan.mode == GroupMode::Ordered { Mode::Ordered } else { Mode::Parallel };
    retry.strategy = Strategy::Fixed;
    retry.interval = Span::from_millis(10);
    retry.max_attempts = 0;
    group.retry = Some(retry);
    group
}
