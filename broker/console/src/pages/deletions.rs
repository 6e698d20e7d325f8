//! Deleting a topic or a group.

use rowmq_api::{Edit, Kind, Name};
use rowmq_service::TopicSummary;

use super::{common::*, editor::deleted, topic};

pub(super) async fn topic(request: &PageRequest) -> Result<PageResponse> {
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

pub(super) async fn group(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    if request.is_post {
        request.handle()?.delete(Kind::Group, &name, &forced(true)).await?;
        return Ok(deleted("groups"));
    }
    let counts = request.handle()?.stats(&name).await?.counts;
    let [backlog, dead] = [counts.backlog, counts.dead].map(format::count);
    let question = t_args(
        "This discards {0} unconsumed message{0s} and {1} dead letter{1s}. Other groups keep theirs.",
        [&backlog, &dead],
    );
    Ok(delete_confirmation(request, "groups", &name, question, object_link("group", &name)))
}

pub(super) fn forced(force: bool) -> Edit {
    let mut edit = Edit::default();
    edit.force = force;
    edit
}
