//! Creating, changing and deleting a topic.

use rowmq_api::{Edit, Kind, Object, TopicSpec};
use rowmq_service::TopicSummary;

use super::{common::*, editor::*, topic};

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

pub(super) async fn delete(request: &PageRequest) -> Result<PageResponse> {
    if request.is_post {
        request.handle()?.delete(Kind::Topic, &request.value("name")?, &forced(true)).await?;
        return Ok(deleted("topics"));
    }
    let (overview, index) = topic::find(request).await?;
    let TopicSummary { topic, stored, delayed, backlog, dead, .. } = &overview.topics[index];
    let [stored, delayed, backlog, dead] = [*stored, *delayed, *backlog, *dead].map(format::count);
    let question = t_args(
        "This deletes {0} stored and {1} delayed messages for good. Its groups lose a backlog of {2}, and {3} dead letter{3s}.",
        [&stored, &delayed, &backlog, &dead],
    );
    Ok(delete_confirmation(
        request,
        "topics",
        &topic.name,
        question,
        object_link("topic", &topic.name),
    ))
}

pub(super) fn forced(force: bool) -> Edit {
    let mut edit = Edit::default();
    edit.force = force;
    edit
}
