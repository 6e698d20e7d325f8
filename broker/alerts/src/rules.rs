//! Lists the alert conditions that the specs in a catalog declare.

use rowmq_api::{AlertKind, Alerts, Name, Span};
use rowmq_store::{Catalog, ConditionKey, Group, Topic, TopicOrGroupId};

/// The kind of a condition, with its threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threshold {
    Failures { min: u32, window: Span },
    DeadLetters { min: u32 },
    Backlog { above: u32 },
    BacklogAge(Span),
    Blocked(Span),
    NoConsumer(Span),
    Orphaned,
    MirrorFailing,
}

/// A threshold on a group, on a topic, or on one group's subscription to a topic.
pub struct Rule<'a> {
    pub threshold: Threshold,
    pub topic: Option<&'a Topic>,
    pub group: Option<&'a Group>,
    /// The declarations that name the recipients.
    pub alerts: Vec<&'a Alerts>,
}

impl Threshold {
    /// The number and the kind of the condition. The numbers are stored, so they must never change.
    fn identity(self) -> (i64, AlertKind) {
        match self {
            Self::Failures { .. } => (1, AlertKind::Failures),
            Self::DeadLetters { .. } => (2, AlertKind::DeadLetters),
            Self::Backlog { .. } => (3, AlertKind::Backlog),
            Self::BacklogAge(_) => (4, AlertKind::BacklogAge),
            Self::Blocked(_) => (5, AlertKind::Blocked),
            Self::NoConsumer(_) => (6, AlertKind::NoConsumer),
            Self::Orphaned => (7, AlertKind::Orphaned),
            Self::MirrorFailing => (8, AlertKind::MirrorFailing),
        }
    }
}

impl Rule<'_> {
    pub fn kind(&self) -> AlertKind {
        self.threshold.identity().1
    }

    pub fn key(&self) -> ConditionKey {
        let group = self.group.map(|group| group.id);
        // Every rule has a topic or a group.
        let owner = self.topic.map(|topic| topic.id.into()).or(group.map(TopicOrGroupId::from));
        let owner = owner.unwrap_or(TopicOrGroupId::ALL);
        ConditionKey { owner, group, kind: self.threshold.identity().0 }
    }

    pub fn covers(&self, topic: &Name) -> bool {
        self.topic.is_none_or(|own| own.name == *topic)
    }

    pub fn remind_every(&self) -> Option<Span> {
        self.alerts.iter().filter_map(|alerts| alerts.remind_every).min()
    }
}

/// Returns all rules. The rules of one group are adjacent, so that its stats can be read once.
pub fn all(catalog: &Catalog) -> Vec<Rule<'_>> {
    let mut rules = Vec::new();
    for group in catalog.groups.values() {
        rules.extend(of_group(catalog, group));
    }
    for topic in catalog.topics.values() {
        let alerts = topic.spec.alerts.as_ref();
        let no_consumer_for = alerts.and_then(|alerts| alerts.no_consumer_for);
        let no_consumer_for =
            no_consumer_for.filter(|_| catalog.subscribers(&topic.name).next().is_none());
        let mirror = topic.spec.mirror.as_ref().map(|_| Threshold::MirrorFailing);
        let rule = |threshold| Rule {
            threshold,
            topic: Some(topic),
            group: None,
            alerts: Vec::from_iter(alerts),
        };
        rules
            .extend(no_consumer_for.map(Threshold::NoConsumer).into_iter().chain(mirror).map(rule));
    }
    rules
}

/// Returns the rules that a group or its topics declare for that group.
pub fn of_group<'a>(catalog: &'a Catalog, group: &'a Group) -> Vec<Rule<'a>> {
    let mut rules = Vec::new();
    let topics = group.spec.subscriptions.iter().filter_map(|it| catalog.topics.get(&it.topic));
    let of_topics = topics.filter_map(|topic| Some((Some(&**topic), topic.spec.alerts.as_ref()?)));
    let declared: Vec<_> = group.spec.alerts.iter().map(|it| (None, it)).chain(of_topics).collect();
    for &(topic, alerts) in &declared {
        let rule = |threshold| Rule { threshold, topic, group: Some(group), alerts: vec![alerts] };
        rules.extend(thresholds(alerts).map(rule));
    }
    if group.manager.as_ref().is_some_and(|manager| manager.orphaned) {
        let alerts = declared.into_iter().map(|(_, alerts)| alerts).collect();
        rules.push(Rule {
            threshold: Threshold::Orphaned,
            topic: None,
            group: Some(group),
            alerts,
        });
    }
    rules
}

fn thresholds(alerts: &Alerts) -> impl Iterator<Item = Threshold> {
    let thresholds = [
        alerts.failures.map(|min| Threshold::Failures { min, window: alerts.failure_window }),
        (alerts.dead_letters > 0).then_some(Threshold::DeadLetters { min: alerts.dead_letters }),
        alerts.backlog_above.map(|above| Threshold::Backlog { above }),
        alerts.backlog_age.map(Threshold::BacklogAge),
        alerts.blocked_for.map(Threshold::Blocked),
        alerts.no_consumer_for.map(Threshold::NoConsumer),
    ];
    thresholds.into_iter().flatten()
}
