//! Stats, alerts, metrics and settings.

use rowmq_api::{
    Brokers, Cluster, Code, GroupStats, Incident, Incidents, Name, PageQuery, Problem,
    ProducerQuery, Producers, Report, ReportQuery, Settings,
};

use super::{Handle, configuration::whole_list};
use crate::{
    Result,
    broker::{Activity, Overview, Right, StatsScope},
};

/// A setting of the database with which a power cut can lose confirmed messages.
pub struct UnsafeSetting {
    pub name: &'static str,
    pub value: String,
    /// The value to set instead.
    pub safe: &'static str,
}

impl Handle {
    pub async fn stats(&self, group: &Name) -> Result<GroupStats> {
        let broker = self.allow(Right::ObserveGroup(group)).await?;
        Ok(broker.stats(&self.caller, group).await?)
    }

    /// Whether the caller may open the topic. This uses the cached catalog, so it is only for
    /// choosing which links to show.
    pub fn may_observe_topic(&self, name: &str) -> bool {
        let catalog = self.broker().storage.cached_catalog();
        self.caller.check(&catalog, Right::ObserveTopic(name)).is_ok()
    }

    pub async fn overview(&self) -> Result<Overview> {
        let broker = self.allow(Right::Observe).await?;
        Ok(broker.overview(&self.caller).await?)
    }

    /// Counts messages by minute or by day.
    pub async fn report(&self, query: &ReportQuery) -> Result<Report> {
        let broker = self.accept(Right::Observe, query).await?;
        Ok(broker.report(&self.caller, query).await?)
    }

    /// The counts of the current minute, and of the `minutes` before it.
    pub async fn activity(&self, subject: StatsScope<'_>, minutes: u16) -> Result<Activity> {
        let broker = self.allow(Right::Observe).await?;
        Ok(broker.activity(&self.caller, subject, minutes).await?)
    }

    /// The open incidents, oldest first.
    pub async fn alerts(&self, query: &PageQuery) -> Result<Incidents> {
        let broker = self.accept(Right::Observe, query).await?;
        Ok(broker.open_incidents(&self.caller, query).await?)
    }

    /// All the open incidents that the caller may see, without paging.
    pub async fn all_alerts(&self) -> Result<Vec<Incident>> {
        let broker = self.allow(Right::Observe).await?;
        Ok(broker.open_incidents(&self.caller, &whole_list()).await?.alerts)
    }

    /// Who has published within the last day.
    pub async fn producers(&self, query: &ProducerQuery) -> Result<Producers> {
        let broker = self.accept(Right::Observe, query).await?;
        Ok(broker.producers(&self.caller, query).await?)
    }

    /// The live brokers.
    pub async fn brokers(&self) -> Result<Brokers> {
        let broker = self.allow(Right::Connect).await?;
        let mut live = broker.brokers().await?;
        if self.caller.check(&broker.storage.cached_catalog(), Right::ObserveAll).is_err() {
            // The topic may belong to another application.
            live.brokers.iter_mut().for_each(|it| it.busiest_topic = None);
        }
        Ok(live)
    }

    /// Identifies the brokers' database.
    pub async fn cluster(&self) -> Result<Cluster> {
        let broker = self.allow(Right::Connect).await?;
        Ok(broker.cluster().await?)
    }

    /// This broker's settings, without their secrets.
    pub async fn settings(&self) -> Result<Settings> {
        self.allow(Right::Administer).await?;
        Ok(self.service.settings().clone())
    }

    /// The database's settings that put confirmed messages at risk, as of their last check.
    pub async fn unsafe_settings(&self) -> Result<Vec<UnsafeSetting>> {
        let found = self.allow(Right::Administer).await?.storage.store.unsafe_settings();
        Ok(found
            .into_iter()
            .map(|it| UnsafeSetting { name: it.name, value: it.value, safe: it.safe })
            .collect())
    }

    /// All series, in the OpenMetrics text format.
    pub async fn metrics(&self) -> Result<String> {
        self.allow(Right::ObserveAll).await?;
        let failed = |_| Problem::new(Code::Internal, "the metrics could not be written");
        self.service.render_metrics().await.map_err(failed)
    }
}
