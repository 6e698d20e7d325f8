//! The commands that configure and repair.

use anyhow::bail;
use rowmq_client::{
    Client,
    api::{DeadLetterQuery, GroupSpec, Named, Replay, TopicSpec},
};
use serde_json::{Value, json};

use crate::protocol::{Fields, Outcome};

pub async fn run(client: &Client, command: &Fields) -> Outcome {
    let (name, group) = (|| command.text("name"), || command.text("group"));
    Ok(match command.text("do") {
        "putTopic" => {
            let mut spec = TopicSpec::default();
            spec.partitions = command.optional("partitions").unwrap_or(spec.partitions);
            json!(client.put_topic(name(), &spec).await?.partitions)
        }
        "putGroup" => {
            let mut spec = GroupSpec::new([command.required("topic")]);
            spec.mode = command.optional("mode").unwrap_or(spec.mode);
            spec.lease = command.millis("leaseMs").map_or(spec.lease, Into::into);
            client.put_group(name(), &spec, false).await?;
            Value::Null
        }
        "pauseGroup" => json!(client.pause_group(name()).await?),
        "resumeGroup" => json!(client.resume_group(name()).await?),
        "changeGroup" => {
            let mut spec = client.get_group(name()).await?;
            spec.paused = true;
            client.put_group(name(), &spec, false).await?;
            Value::Null
        }
        "topics" => names(client.topics().await?),
        "groups" => names(client.groups().await?),
        "deleteTopic" => json!(client.delete_topic(name(), command.flag("force")).await?),
        "deleteGroup" => json!(client.delete_group(name(), command.flag("force")).await?),
        "stats" => json!(client.stats(group()).await?.counts),
        "deadLetters" => dead_letters(client, group(), command.optional("byReason")).await?,
        "replay" => {
            let by_reason = command.optional::<String>("byReason").map(Replay::with_reason);
            let which = by_reason.unwrap_or_else(|| Replay::ids(command.required("ids")));
            json!(client.replay(group(), &which).await?)
        }
        "repair" => json!(client.repair(group(), command.required("repairs")).await?),
        "seek" => {
            client.seek(group(), command.required("to")).await?;
            json!(client.stats(group()).await?.counts.backlog)
        }
        "cancel" => json!(client.cancel(command.required("message")).await?),
        unknown => bail!("there is no command {unknown}"),
    })
}

fn names<Spec>(all: Vec<Named<Spec>>) -> Value {
    all.iter().map(|one| json!(one.name)).collect()
}

async fn dead_letters(client: &Client, group: &str, reason: Option<String>) -> Outcome {
    let (mut all, mut query) = (Vec::new(), DeadLetterQuery::default());
    query.reason = reason;
    loop {
        let page = client.find_dead_letters(group, &query).await?;
        all.extend(page.messages.iter().map(|it| json!({"id": it.id, "reason": it.reason})));
        query.cursor = page.next;
        if query.cursor.is_none() {
            return Ok(json!(all));
        }
    }
}
