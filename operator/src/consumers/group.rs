//! What the consumer loop remembers about one group between its passes.

use std::{sync::Arc, time::Instant};

use rowmq_api::{
    GroupStats, Name,
    resource::{Autoscaling, GroupResource},
};

use super::{
    decide::{Demand, StabilizationWindow},
    with_timeout,
    workload::{ScaleError, Workload},
};
use crate::{
    broker::Broker,
    context::Context,
    kinds::Object,
    resources::GroupStatsFields,
    runtime::{EventType, Runtime, write_stats},
};

/// The least number of passes between two writes of a group's stats.
const PASSES_PER_WRITE: u32 = 6;

pub struct GroupState {
    pub group: Arc<Object<GroupResource>>,
    /// The stats from the current pass, or `None` if they could not be read.
    stats: Option<GroupStats>,
    window: StabilizationWindow,
    scale_error: Option<&'static str>,
    passes_until_write: u32,
}

impl GroupState {
    pub fn new(group: Arc<Object<GroupResource>>) -> Self {
        Self {
            group,
            stats: None,
            window: StabilizationWindow::default(),
            scale_error: None,
            passes_until_write: 0,
        }
    }

    /// Returns the group's broker, and its name in that broker. Returns `None` if the cluster does
    /// not admit the group's namespace, so that the namespace learns nothing from the cluster.
    fn broker_and_name(&self, context: &Context) -> Option<(Broker, &Name)> {
        let cluster = context.clusters.informer.get(self.group.cluster_key())?;
        let name = self.group.status.fields.applied_name.as_ref()?;
        let broker = context.clusters.broker(&cluster)?;
        cluster.admits(self.group.own_namespace()).then_some((broker, name))
    }

    pub async fn read_stats(&mut self, context: &Context) {
        self.stats = match self.broker_and_name(context) {
            Some((broker, name)) => {
                with_timeout(broker.client.stats(name)).await.and_then(Result::ok)
            }
            None => None,
        };
    }

    fn rules(&self) -> Option<&Autoscaling> {
        self.group.valid_spec().ok()?.autoscaling.as_ref().filter(|_| !self.group.is_deleted())
    }

    pub fn workload(&self) -> Option<Workload> {
        Some(Workload::new(self.group.own_namespace(), &self.rules()?.target_ref))
    }

    /// Returns the demand to scale by, or the reason not to scale.
    fn demand(&self) -> Result<Demand, &'static str> {
        let spec = &self.group.spec.as_ref().map_err(|_| "InvalidSpec")?.group;
        let is_paused_in_broker = self.stats.as_ref().is_some_and(|stats| stats.paused);
        // The operator also pauses a stalled group whose access has ended. That shows as `Stalled`.
        if spec.paused
            || self.group.is_paused()
            || (is_paused_in_broker && !self.group.status.is_stalled())
        {
            return Err("Paused");
        }
        // The broker's group may differ from the spec. For example, it may deliver nothing.
        if self.group.status.is_stalled() {
            return Err("Stalled");
        }
        self.stats.as_ref().map(|stats| Demand::of(stats, spec.mode)).ok_or("BacklogUnknown")
    }

    /// Returns how many replicas the group needs from a workload that has `current` replicas.
    pub fn desired_replicas(&mut self, current: u32, now: Instant) -> u32 {
        let (rules, demand) = (self.rules().cloned(), self.demand().ok());
        rules.map_or(current, |rules| self.window.decide(&rules, demand, current, now))
    }

    /// Records whether the group's workload could be scaled. A new reason for failure gets an
    /// Event.
    pub fn record_scaling(&mut self, runtime: &Runtime, scale_error: Option<&ScaleError>) {
        if let Some(ScaleError { reason, message }) = scale_error {
            self.window = StabilizationWindow::default();
            if self.scale_error != Some(reason) {
                runtime.record_event(&self.group, EventType::Warning, reason, message);
            }
        }
        self.scale_error = scale_error.map(|scale_error| scale_error.reason);
    }

    /// Updates the stats in the group's status, unless they were written in the last few passes.
    /// A pause and a resume are written at once.
    pub async fn update_status(&mut self, context: &Context) {
        self.passes_until_write = self.passes_until_write.saturating_sub(1);
        let shown = self.group.status.stats.paused;
        let is_toggled = self.stats.as_ref().is_some_and(|it| shown == Some(!it.paused));
        if self.passes_until_write > 0 && !is_toggled {
            return;
        }
        let Some(mut stats) = self.status_stats(context).await else { return };
        let state = self.scale_error.or(self.demand().err()).unwrap_or("Active");
        stats.autoscaling = self.rules().map(|_| state.to_owned());
        if stats != self.group.status.stats {
            self.passes_until_write = PASSES_PER_WRITE;
            let written =
                with_timeout(write_stats(&context.runtime.kube, &self.group, &stats)).await;
            if let Some(Err(error)) = written {
                tracing::warn!(group = %self.group.key(), %error, "its figures were not written");
            }
        }
    }

    async fn status_stats(&self, context: &Context) -> Option<GroupStatsFields> {
        let Some(stats) = &self.stats else {
            // During an outage, old stats would mislead, so they are cleared. A group that is still
            // ready has only missed one pass, and keeps its stats.
            return (!self.group.status.is_ready()).then(GroupStatsFields::default);
        };
        let (broker, name) = self.broker_and_name(context)?;
        let consumers = with_timeout(broker.client.consumers(name)).await?.ok()?;
        Some(self.group.status.stats.updated(consumers.len(), stats))
    }
}
