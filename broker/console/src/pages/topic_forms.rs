//! Creating and changing a topic.

use rowmq_api::{Edit, Object, TopicSpec};

use super::{common::*, editor::*};

pub(super) async fn edit(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let spec = match request.optional("name")? {
        Some(name) => handle.topic(&name).await?.spec,
        None => TopicSpec::default().stored(),
    };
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
    let editor = Editor::new(request, "topics", t("New topic"), &spec, fields)?.with_yaml();
    if !request.is_post {
        return editor.show();
    }
    let saving = async {
        let (name, spec) = editor.read(Object::Topic).await?;
        handle.put_topic(&name, spec, &Edit::default()).await?;
        Ok(saved("topic", &name))
    };
    let saved = saving.await;
    editor.finish(saved)
}
