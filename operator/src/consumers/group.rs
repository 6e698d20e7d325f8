//! One consumer group, followed from round to round.

use std::{sync::Arc, time::Instant};

use rowmq_api::{
    GroupStats, Name,
    resource::{Autoscaling, GroupResource},
};

use super::{
    GroupFigures,
    decide::{Demand, Needs},
    in_time,
    workload::{Obstacle, Workload},
};
use crate::{
    cluster::Broker,
    kinds::Object,
    operator::Context,
    runtime::{EventType, Runtime, write_figures},
};

/// The rounds from one write of a group's figures to the next, at least.
const ROUNDS_PER_WRITE: u32 = 6;

pub struct Followed {
    pub group: Arc<Object<GroupResource>>,
    /// This round's, unless they are unknown.
    stats: Option<GroupStats>,
    needs: Needs,
    obstacle: Option<&'static str>,
    rounds_until_write: u32,
}

impl Followed {
    pub fn new(group: Arc<Object<GroupResource>>) -> Self {
        Self { group, stats: None, needs: Needs::default(), obstacle: None, rounds_until_write: 0 }
    }

    /// Where the group is. A namespace that its cluster shuts out learns nothing from it.
    fn place(&self, context: &Context) -> Option<(Broker, &Name)> {
        let cluster = context.clusters.tracker.get(self.group.cluster_key())?;
        let name = self.group.status.fields.applied_name.as_ref()?;
        let broker = context.clusters.broker(&cluster)?;
        cluster.admits(self.group.own_namespace()).then_some((broker, name))
    }

    pub async fn measure(&mut self, context: &Context) {
        self.stats = match self.place(context) {
            Some((broker, name)) => in_time(broker.client.stats(name)).await.and_then(Result::ok),
            None => None,
        };
    }

    fn rules(&self) -> Option<&Autoscaling> {
        self.group.valid_spec().ok()?.autoscaling.as_ref().filter(|_| !self.group.is_deleted())
    }

    pub fn workload(&self) -> Option<Workload> {
        Some(Workload::new(self.group.own_namespace(), &self.rules()?.target_ref))
    }

    /// The demand to scale by, or else the reason to hold still.
    fn demand(&self) -> Result<Demand, &'static str> {
        let spec = &self.group.spec.as_ref().map_err(|_| "InvalidSpec")?.group;
        if spec.paused || self.group.is_paused() {
            return Err("Paused");
        }
        // The broker may hold something else than the spec, such as a group that delivers nothing.
        if self.group.status.is_stalled() {
            return Err("Stalled");
        }
        self.stats.as_ref().map(|stats| Demand::of(stats, spec.mode)).ok_or("BacklogUnknown")
    }

    /// The replicas that the group asks of a workload that has `current`.
    pub fn wish(&mut self, current: u32, now: Instant) -> u32 {
        let (rules, demand) = (self.rules().cloned(), self.demand().ok());
        rules.map_or(current, |rules| self.needs.decide(&rules, demand, current, now))
    }

    /// Records how the scaling of its workload went, with an Event for a new obstacle.
    pub fn note(&mut self, runtime: &Runtime, obstacle: Option<&Obstacle>) {
        if let Some(Obstacle { reason, message }) = obstacle {
            self.needs = Needs::default();
            if self.obstacle != Some(reason) {
                runtime.publish(&self.group, EventType::Warning, reason, message);
            }
        }
        self.obstacle = obstacle.map(|obstacle| obstacle.reason);
    }

    /// Brings the figures in its status up to date, unless that was done lately.
    pub async fn show(&mut self, context: &Context) {
        self.rounds_until_write = self.rounds_until_write.saturating_sub(1);
        if self.rounds_until_write > 0 {
            return;
        }
        let Some(mut figures) = self.figures(context).await else { return };
        let state = self.obstacle.or(self.demand().err()).unwrap_or("Active");
        figures.autoscaling = self.rules().map(|_| state.to_owned());
        if figures != self.group.status.figures {
            self.rounds_until_write = ROUNDS_PER_WRITE;
            let written =
                in_time(write_figures(&context.runtime.kube, &self.group, &figures)).await;
            if let Some(Err(error)) = written {
                tracing::warn!(group = %self.group.key(), %error, "its figures were not written");
            }
        }
    }

    async fn figures(&self, context: &Context) -> Option<GroupFigures> {
        let Some(stats) = &self.stats else {
            // Old figures would mislead in an outage. A ready group has only missed a round.
            return (!self.group.status.is_ready()).then(GroupFigures::default);
        };
        let (broker, name) = self.place(context)?;
        let consumers = in_time(broker.client.consumers(name)).await?.ok()?;
        Some(self.group.status.figures.updated(consumers.len(), &stats.counts))
    }
}
