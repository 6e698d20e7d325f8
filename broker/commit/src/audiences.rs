//! Which groups each topic feeds, so that a publish costs the same however many others there are.

use std::{collections::HashMap, sync::Arc};

use rowmq_api::Name;
use rowmq_store::Catalog;

#[derive(Default)]
pub(crate) struct Audiences {
    pub catalog: Arc<Catalog>,
    /// By the id of the topic.
    groups: HashMap<i64, Vec<Name>>,
}

impl Audiences {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let mut groups = HashMap::<_, Vec<_>>::new();
        for group in catalog.groups.values() {
            for feed in &group.feeds {
                let names = groups.entry(feed.first_partition).or_default();
                // A broadcast has a feed for each member.
                if names.last() != Some(&group.name) {
                    names.push(group.name.clone());
                }
            }
        }
        Self { catalog, groups }
    }

    pub fn of(&self, topic: i64) -> &[Name] {
        self.groups.get(&topic).map_or(&[], Vec::as_slice)
    }
}
