//! The topics, the groups and the tokens of one run.

use anyhow::Context;
use rowmq_api::{
    Archive, GroupSpec, Mode, Name, Retention, Retry, Span, Strategy, TokenSpec, TopicSpec, limits,
};
use rowmq_client::Client;

use super::plan::{GroupMode, Plan};
use crate::cli::{connection::if_found, output::progress};

#[derive(Clone)]
pub struct Resources {
    pub topics: Vec<Name>,
    /// For each topic, its groups.
    pub groups: Vec<Vec<Name>>,
    pub producer_token: Option<ScopedToken>,
    pub consumer_token: Option<ScopedToken>,
}

#[derive(Clone)]
pub struct ScopedToken {
    name: String,
    spec: TokenSpec,
    pub secret: String,
}

impl ScopedToken {
    /// The secret is made here, because the reply to a repeated request would not have it.
    fn new(name: String, mut spec: TokenSpec) -> Self {
        let secret = TokenSpec::secret(rand::random());
        spec.sha256 = Some(TokenSpec::hash(&secret));
        Self { name, spec, secret }
    }
}

impl Resources {
    pub fn new(plan: &Plan) -> anyhow::Result<Self> {
        let numbered = |stem: &str, count| -> Result<Vec<Name>, _> {
            (0..count).map(|number| format!("{stem}-{number}").parse()).collect()
        };
        let stem = format!("bench-{:08x}", rand::random::<u32>());
        let topics: Vec<Name> = numbered(&stem, plan.topics)?;
        let groups: Vec<_> =
            topics.iter().map(|it| numbered(it, plan.groups)).collect::<Result<_, _>>()?;
        let token = |role, publish, consume| {
            let spec = TokenSpec::new(publish, consume);
            plan.scoped.then(|| ScopedToken::new(format!("{stem}-{role}"), spec))
        };
        let producer_token = token("producer", topics.clone(), vec![]);
        let consumer_token = token("consumer", vec![], groups.concat());
        Ok(Self { topics, groups, producer_token, consumer_token })
    }

    fn tokens(&self) -> impl Iterator<Item = &ScopedToken> {
        self.producer_token.iter().chain(&self.consumer_token)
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
        for token in self.tokens() {
            client.put_token(&token.name, &token.spec).await?;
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
        for ScopedToken { name, .. } in self.tokens() {
            let deleted = if_found(client.delete_token(name).await);
            deleted.with_context(|| format!("cannot remove {name} and the others of that name"))?;
        }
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
