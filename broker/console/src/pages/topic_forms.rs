//! Creating, changing and deleting a topic.

use rowmq_api::{Edit, Kind, Object, TopicSpec};
use rowmq_service::TopicSummary;

use super::{common::*, editor::*, topic};

pub(super) async fn edit(visit: &Visit) -> Result<Reply> {
    let handle = visit.handle()?;
    let spec = match visit.optional("name")? {
        Some(name) => handle.topic(&name).await?.spec,
        None => TopicSpec::default().stored(),
    };
    let mut fields = Vec::from(ownership_fields(visit));
    fields.push(Field::heading(t("Storage")));
    fields
        .extend((!visit.is_set("name")).then(|| Field::number("partitions", t("Partitions"), "1")));
    fields.extend([
        word_field("routing", t("Routing"), &["Hash", "RoundRobin", "Random", "First", "Last"]),
        Field::number("priority", t("Priority"), "1–5"),
        Field::text("archive.retention", t("Keep consumed messages for"), "7d, forever"),
        Field::text("ttl", t("Time to live"), "24h"),
        Field::text("dedupWindow", t("Deduplication window"), "10m"),
        Field::number("maxMessageBytes", t("Largest body, in bytes"), ""),
        Field::number("maxBacklogBytes", t("Largest backlog, in bytes"), ""),
    ]);
    fields.extend(alert_fields());
    let editor = Editor::new(visit, "topics", t("New topic"), &spec, fields)?.with_yaml();
    if !visit.posted {
        return editor.show();
    }
    let saving = async {
        let (name, spec) = editor.read(Object::Topic).await?;
        handle.put_topic(&name, spec, &Edit::default()).await?;
        Ok(saved("topic", &name))
    };
    let saved = saving.await;
    editor.conclude(saved)
}

pub(super) async fn delete(visit: &Visit) -> Result<Reply> {
    if visit.posted {
        visit.handle()?.delete(Kind::Topic, &visit.value("name")?, &forced(true)).await?;
        return Ok(deleted("topics"));
    }
    let (overview, place) = topic::find(visit).await?;
    let TopicSummary { topic, stored, delayed, backlog, dead, .. } = &overview.topics[place];
    let [stored, delayed, backlog, dead] = [*stored, *delayed, *backlog, *dead].map(format::count);
    let question = say(
        "This deletes {0} stored and {1} delayed messages for good. Its groups lose a backlog of {2}, and {3} dead letter{3s}.",
        [&stored, &delayed, &backlog, &dead],
    );
    Ok(ask_to_delete(visit, "topics", &topic.name, question, about("topic", &topic.name)))
}

pub(super) fn forced(force: bool) -> Edit {
    let mut edit = Edit::default();
    edit.force = force;
    edit
}
