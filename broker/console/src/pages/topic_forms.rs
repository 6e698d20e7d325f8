//! Creating and changing a topic.

use rowmq_api::{Name, Named, Object, TopicSpec};
use rowmq_service::Handle;
use serde_json::{Value, json};

use super::{common::*, editable::Editable, editing, editor::*};

pub(super) async fn edit(request: &PageRequest) -> Result<PageResponse> {
    editing::run::<TopicSpec>(request).await
}

impl Editable for TopicSpec {
    const SECTION: &str = "topics";
    const KIND: Object = Object::Topic;
    const HAS_YAML: bool = true;

    fn new_title() -> &'static str {
        t("New topic")
    }

    fn blank(_: &PageRequest) -> Result<Self> {
        Ok(Self::default().stored())
    }

    async fn load(handle: &Handle, name: &Name) -> Result<Option<Named<Self>>> {
        handle.topic(name).await.map(Some)
    }

    async fn fields(request: &PageRequest, _: &Value) -> Result<Vec<Field>> {
        Ok(fields(request))
    }

    fn write(edited: &Form, spec: &mut Value) {
        edited.write(spec);
        remove_emptied_alerts(edited, spec);
    }

    /// A move to another application ends the subscriptions of the former one's groups.
    async fn save(self, saving: &mut Saving<'_>) -> Result<Option<PageResponse>> {
        let cause = json!(self.application);
        let edit = saving.accepted_discards(&cause);
        let result = saving.handle.put_topic(&saving.name, self, &edit).await;
        Ok(saving.is_stored(result, &cause)?.then(|| Self::saved(&saving.name)))
    }

    fn saved(name: &Name) -> PageResponse {
        saved("topic", name)
    }
}

fn fields(request: &PageRequest) -> Vec<Field> {
    let mut fields = Vec::from(ownership_fields(request));
    fields.push(Field::heading(t("Storage")));
    fields.extend(
        (!request.is_set("name")).then(|| Field::number("partitions", t("Partitions"), "1")),
    );
    fields.extend([
        enum_field("routing", t("Routing"), &["Hash", "RoundRobin", "Random", "First", "Last"]),
        Field::number("priority", t("Priority"), "1–5"),
        Field::text("archive.retention", t("Keep consumed messages for"), "7d, forever"),
        Field::text("ttl", t("Time to live"), "24h"),
        Field::text("dedupWindow", t("Deduplication window"), "10m"),
        Field::number("maxMessageBytes", t("Largest body, in bytes"), ""),
        Field::number("maxBacklogBytes", t("Largest backlog, in bytes"), ""),
    ]);
    fields.extend(alert_fields());
    fields
}
