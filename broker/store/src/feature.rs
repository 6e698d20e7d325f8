//! What a broker can read, for databases that brokers of several versions share.

use rowmq_engine::MAX_LISTED_LEASES;

use crate::{Catalog, encoding};

/// A stored format, field or kind that release 0.1.0 does not know. A broker writes it only while
/// every live broker lists it in the registry.
#[derive(Clone, Copy, Debug)]
pub struct Feature {
    /// The name is stored in the database, so it must never change.
    pub name: &'static str,
    /// Whether a broker that lacks the feature must refuse to start once the feature has been used.
    /// This is false only if such a broker can ignore the feature without harm to stored data.
    pub excludes_older_brokers: bool,
}

impl Feature {
    /// [`Topic::rerouted`](crate::Topic::rerouted).
    pub const REROUTED: Self = Self { name: "topic.rerouted", excludes_older_brokers: false };

    /// Cursors whose rows do not list all their open leases.
    pub const LEASE_INDEX: Self = Self { name: "cursor.lease-index", excludes_older_brokers: true };

    /// The indexes that TiDB keeps in shards. A broker without the feature is only slower.
    pub const SHARDED_INDEXES: Self =
        Self { name: "tidb.sharded-indexes", excludes_older_brokers: false };

    /// [`Group::paused`](crate::Group::paused). A broker without the feature would deliver the
    /// group's messages. The feature is required only while a group is paused.
    pub const PAUSED: Self = Self { name: "group.paused", excludes_older_brokers: true };

    /// A token's `read`, and the role `Viewer`.
    pub const READ_ONLY: Self = Self { name: "access.read-only", excludes_older_brokers: true };

    const ALL: &[Self] =
        &[Self::REROUTED, Self::LEASE_INDEX, Self::SHARDED_INDEXES, Self::PAUSED, Self::READ_ONLY];

    /// What this broker lists in the registry: each version of each format, and each feature.
    pub fn supported() -> Vec<String> {
        let formats = encoding::versions().flat_map(|(format, latest)| {
            (1..=latest).map(move |version| format!("{}/{version}", format.replace(' ', "-")))
        });
        formats.chain(Self::ALL.iter().map(|feature| feature.name.to_owned())).collect()
    }
}

impl Catalog {
    /// The value for [`set_max_listed_leases`](rowmq_engine::Cursor::set_max_listed_leases). It is
    /// `None` until [`Feature::LEASE_INDEX`] has been required.
    pub fn max_listed_leases(&self) -> Option<usize> {
        self.required_features().contains(Feature::LEASE_INDEX.name).then_some(MAX_LISTED_LEASES)
    }
}
