//! Which groups a request is about, and which of them its caller may see.

use rowmq_api::Name;
use rowmq_store::Topic;

/// The applications whose topics and groups a caller may see.
pub trait Scope: Sync {
    fn includes(&self, application: &Option<String>) -> bool;
}

struct Everything;

impl Scope for Everything {
    fn includes(&self, _: &Option<String>) -> bool {
        true
    }
}

#[derive(Clone, Copy)]
pub struct Viewpoint<'a> {
    /// `None` stands for all groups in the scope.
    pub group: Option<&'a Name>,
    pub scope: &'a dyn Scope,
}

impl Viewpoint<'_> {
    /// Sees every group of every application.
    pub const ALL: Self = Self { group: None, scope: &Everything };

    /// Whether the caller may see all of the topic's messages, and not only those of a group.
    pub(crate) fn owns(self, topic: &Topic) -> bool {
        self.scope.includes(&topic.spec.application)
    }
}
