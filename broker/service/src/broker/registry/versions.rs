//! Keeps a broker from writing data that another running broker cannot read.
//!
//! The first use of a feature and the start of a broker both hold the catalog's lock. So either the
//! first use sees the broker in the registry, or the starting broker sees that the feature is
//! required.

use rowmq_api::{BrokerInfo, Code, Invalid, Problem};
use rowmq_commit::{Result, transact};
use rowmq_engine::timestamp;
use rowmq_store::{Catalog, CatalogEdit, Feature, Session};

use super::BROKER_TTL;
use crate::broker::Broker;

/// The most brokers that an error message lists.
const MAX_LISTED_BROKERS: usize = 8;

/// Fails if a live broker cannot read `feature`, with an error on the request's `field`. Call this
/// before writing anything that needs the feature.
pub async fn require(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    feature: Feature,
    field: &str,
) -> Result<()> {
    if edit.catalog.required_features().contains(feature.name) {
        return Ok(());
    }
    // Only one broker can use a SQLite file, so any other broker in its registry has crashed.
    if tx.is_shared() {
        check_brokers(&tx.list_brokers(edit.now - BROKER_TTL).await?, feature, field)?;
    }
    if feature.excludes_older_brokers {
        edit.require_feature(feature);
    }
    Ok(())
}

fn check_brokers(live: &[BrokerInfo], feature: Feature, field: &str) -> Result<(), Problem> {
    let old = live.iter().filter(|broker| broker.reads.iter().all(|it| it != feature.name));
    let mut old: Vec<_> = old.map(describe).collect();
    if old.is_empty() {
        return Ok(());
    }
    if old.len() > MAX_LISTED_BROKERS {
        let more = old.split_off(MAX_LISTED_BROKERS).len();
        old.push(format!("{more} more"));
    }
    let reason = format!(
        "needs {}, which these brokers cannot read: {}; upgrade or stop them, then try again",
        feature.name,
        old.join(", ")
    );
    Err(Problem::of_field(Code::Conflict, Invalid::new(field, reason)))
}

fn describe(BrokerInfo { id, url, version, .. }: &BrokerInfo) -> String {
    let place = url.as_ref().map(|url| format!(" at {url}")).unwrap_or_default();
    format!("{id} (version {version}{place})")
}

/// Refuses a database that uses a feature which this broker lacks.
pub fn check_requirements(catalog: &Catalog) -> Result<(), Problem> {
    let (supported, mut lacking) = (Feature::supported(), catalog.required_features());
    lacking.retain(|feature| supported.iter().all(|it| it != feature));
    if lacking.is_empty() {
        return Ok(());
    }
    let detail = format!(
        "the database uses {}, which this broker cannot read; upgrade the broker",
        Vec::from_iter(lacking).join(", ")
    );
    Err(Problem::new(Code::Conflict, detail))
}

impl Broker {
    /// Adds this broker to the registry, unless the database uses a feature which it lacks.
    pub async fn register_broker(&self, info: &BrokerInfo) -> Result<()> {
        transact!(self.storage, |tx| {
            let edit = tx.lock_catalog(self.storage.cached_catalog()).await?;
            check_requirements(&edit.catalog)?;
            let mut info = info.clone();
            info.last_seen_at = timestamp(edit.now);
            Ok(tx.upsert_broker(&info, self.forwarder.announcement()).await?)
        })
        .await
    }
}
