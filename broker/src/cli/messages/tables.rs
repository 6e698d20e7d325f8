//! Stored messages, traces and reports, for people.

use rowmq_api::{Origin, Report, StoredMessage, variant_name};

use crate::cli::output::{one_line, or_nothing, table};

fn body(message: &StoredMessage) -> String {
    message.body().map(|body| body.to_text().into_owned()).unwrap_or_default()
}

pub fn message_row(message: &StoredMessage) -> [String; 7] {
    [
        message.id.to_string(),
        message.topic.to_string(),
        variant_name(message.status),
        or_nothing(message.key.as_ref()),
        or_nothing(message.tag.as_ref()),
        format!("{:.0}", message.published_at),
        body(message).chars().take(100).collect(),
    ]
}

pub fn messages(rows: Vec<[String; 7]>) -> String {
    table(["ID", "TOPIC", "STATUS", "KEY", "TAG", "PUBLISHED", "BODY"], rows)
}

pub fn who(origin: &Origin) -> String {
    match (&origin.client, &origin.token) {
        (Some(client), Some(token)) => format!("{client} (token {token})"),
        (None, Some(token)) => format!("token {token}"),
        (Some(client), None) => client.to_string(),
        (None, None) => "admin".to_owned(),
    }
}

pub fn trace(message: &StoredMessage) -> String {
    let trace = message.trace.clone().unwrap_or_default();
    let published =
        [String::new(), "published".to_owned(), who(&trace.published_by), String::new()];
    let mut events = vec![(message.published_at, published)];
    for change in &trace.changes {
        let group = or_nothing(change.group.as_ref());
        events.push((
            change.at,
            [group, variant_name(change.action), who(&change.by), String::new()],
        ));
    }
    for it in &trace.attempts {
        let event = format!("attempt {}: {}", it.attempt, variant_name(it.outcome));
        let (by, note) = (or_nothing(it.consumer.as_ref()), or_nothing(it.note.as_ref()));
        events.push((it.started_at, [it.group.to_string(), event, by, note]));
    }
    events.sort_by_key(|(time, _)| *time);
    let rows = events
        .into_iter()
        .map(|(time, [group, event, by, note])| [format!("{time:.3}"), group, event, by, note]);

    let standings = message.groups.iter().map(|it| {
        let retry_at = or_nothing(it.retry_at.map(|time| format!("{time:.0}")));
        [
            it.group.to_string(),
            or_nothing(it.consumer.as_ref()),
            variant_name(it.status),
            retry_at,
            or_nothing(it.reason.as_ref()),
        ]
    });
    let due = or_nothing(message.due_at.map(|time| format!(" until {time:.0}")));
    let heading =
        format!("{} in {} is {}{due}", message.id, message.topic, variant_name(message.status));
    let parts = [
        format!("{heading}\n{}", one_line(&body(message))),
        table(["GROUP", "CONSUMER", "STATUS", "RETRY-AT", "REASON"], standings),
        table(["TIME", "GROUP", "EVENT", "BY", "NOTE"], rows),
    ];
    parts.join("\n\n")
}

pub fn report(report: &Report) -> String {
    let rows = report.periods.iter().map(|it| {
        let [published, acked, failed, dead, expired] =
            [it.published, it.acked, it.failed, it.dead, it.expired].map(|count| count.to_string());
        [format!("{:.0}", it.start), published, acked, failed, dead, expired]
    });
    table(["START", "PUBLISHED", "ACKED", "FAILED", "DEAD", "EXPIRED"], rows)
}
