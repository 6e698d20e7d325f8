//! The conditions that a catalog asks to have watched.

use rowmq_api::{AlertKind, Alerts, Name, Span};
use rowmq_store::{Catalog, ConditionKey, Group, Topic};

/// A condition with its threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Test {
    Failures { least: u32, window: Span },
    DeadLetters { least: u32 },
    Backlog { above: u32 },
    BacklogAge(Span),
    Blocked(Span),
    NoConsumer(Span),
    Orphaned,
    MirrorFailing,
}

/// A test of a group, of a topic, or of a group's share of a topic.
pub(crate) struct Rule<'a> {
    pub test: Test,
    pub topic: Option<&'a Topic>,
    pub group: Option<&'a Group>,
    /// The declarations that say who is told.
    pub alerts: Vec<&'a Alerts>,
}

impl Test {
    /// The numbers are stored, and never change.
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
        self.test.identity().1
    }

    pub fn key(&self) -> ConditionKey {
        let group = self.group.map_or(0, |group| group.id);
        let owner = self.topic.map_or(group, |topic| topic.id);
        ConditionKey { owner, group, kind: self.test.identity().0 }
    }

    pub fn covers(&self, topic: &Name) -> bool {
        self.topic.is_none_or(|own| own.name == *topic)
    }

    pub fn remind_every(&self) -> Option<Span> {
        self.alerts.iter().filter_map(|alerts| alerts.remind_every).min()
    }
}

/// Those of one group follow each other.
pub(crate) fn all(catalog: &Catalog) -> Vec<Rule<'_>> {
    let mut rules = Vec::new();
    for group in catalog.groups.values() {
        let topics = group.spec.subscriptions.iter().filter_map(|it| catalog.topics.get(&it.topic));
        let shares = topics.filter_map(|topic| Some((Some(&**topic), topic.spec.alerts.as_ref()?)));
        let declared: Vec<_> =
            group.spec.alerts.iter().map(|it| (None, it)).chain(shares).collect();
        for &(topic, alerts) in &declared {
            let rule = |test| Rule { test, topic, group: Some(group), alerts: vec![alerts] };
            rules.extend(tests(alerts).map(rule));
        }
        if group.manager.as_ref().is_some_and(|manager| manager.orphaned) {
            let alerts = declared.into_iter().map(|(_, alerts)| alerts).collect();
            rules.push(Rule { test: Test::Orphaned, topic: None, group: Some(group), alerts });
        }
    }
    for topic in catalog.topics.values() {
        let alerts = topic.spec.alerts.as_ref();
        let unattended = alerts.and_then(|alerts| alerts.no_consumer_for);
        let unattended = unattended.filter(|_| catalog.subscribers(&topic.name).next().is_none());
        let mirror = topic.spec.mirror.as_ref().map(|_| Test::MirrorFailing);
        let rule =
            |test| Rule { test, topic: Some(topic), group: None, alerts: Vec::from_iter(alerts) };
        rules.extend(unattended.map(Test::NoConsumer).into_iter().chain(mirror).map(rule));
    }
    rules
}

fn tests(alerts: &Alerts) -> impl Iterator<Item = Test> {
    let tests = [
        alerts.failures.map(|least| Test::Failures { least, window: alerts.failure_window }),
        (alerts.dead_letters > 0).then_some(Test::DeadLetters { least: alerts.dead_letters }),
        alerts.backlog_above.map(|above| Test::Backlog { above }),
        alerts.backlog_age.map(Test::BacklogAge),
        alerts.blocked_for.map(Test::Blocked),
        alerts.no_consumer_for.map(Test::NoConsumer),
    ];
    tests.into_iter().flatten()
}
