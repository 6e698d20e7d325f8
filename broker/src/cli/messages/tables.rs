//! Formats stored messages, traces and reports as tables.

use jiff::Timestamp;
use rowmq_api::{Origin, Report, StoredMessage, variant_name};

use crate::cli::output::{one_line, or_empty, table};

fn body(message: &StoredMessage) -> String {
    message.body().map(|body| body.to_text().into_owned()).unwrap_or_default()
}

pub fn message_row(message: &StoredMessage) -> [String; 7] {
    [
        message.id.to_string(),
        message.topic.to_string(),
        variant_name(message.status),
        or_empty(message.key.as_ref()),
        or_empty(message.tag.as_ref()),
        format!("{:.0}", message.published_at),
        body(message).chars().take(100).collect(),
    ]
}

pub fn messages(rows: Vec<[String; 7]>) -> String {
    table(["ID", "TOPIC", "STATUS", "KEY", "TAG", "PUBLISHED", "BODY"], rows)
}

pub fn origin_text(origin: &Origin) -> String {
    match (&origin.client, &origin.token) {
        (Some(client), Some(token)) => format!("{client} (token {token})"),
        (None, Some(token)) => format!("token {token}"),
        (Some(client), None) => client.to_string(),
        (None, None) => "admin".to_owned(),
    }
}

/// A row of a message's trace.
struct TraceEvent {
    time: Timestamp,
    group: String,
    event: String,
    by: String,
    note: String,
}

pub fn trace(message: &StoredMessage) -> String {
    let trace = message.trace.clone().unwrap_or_default();
    let mut events = vec![TraceEvent {
        time: message.published_at,
        group: String::new(),
        event: "published".to_owned(),
        by: origin_text(&trace.published_by),
        note: String::new(),
    }];
    events.extend(trace.changes.iter().map(|it| TraceEvent {
        time: it.at,
        group: or_empty(it.group.as_ref()),
        event: variant_name(it.action),
        by: origin_text(&it.by),
        note: String::new(),
    }));
    events.extend(trace.attempts.iter().map(|it| TraceEvent {
        time: it.started_at,
        group: it.group.to_string(),
        event: format!("attempt {}: {}", it.attempt, variant_name(it.outcome)),
        by: or_empty(it.consumer.as_ref()),
        note: or_empty(it.note.as_ref()),
    }));
    events.sort_by_key(|it| it.time);
    let rows = events
        .into_iter()
        .map(|it| [format!("{:.3}", it.time), it.group, it.event, it.by, it.note]);
    let groups = message.groups.iter().map(|it| {
        let retry_at = or_empty(it.retry_at.map(|time| format!("{time:.0}")));
        [
            it.group.to_string(),
            or_empty(it.consumer.as_ref()),
            variant_name(it.status) + if it.edited { " (edited)" } else { "" },
            retry_at,
            or_empty(it.reason.as_ref()),
        ]
    });
    let due = or_empty(message.due_at.map(|time| format!(" until {time:.0}")));
    let version = or_empty(message.version.map(|version| format!(" (version {version})")));
    let status = variant_name(message.status);
    let heading = format!("{} in {} is {status}{due}{version}", message.id, message.topic);
    let parts = [
        format!("{heading}\n{}", one_line(&body(message))),
        table(["GROUP", "CONSUMER", "STATUS", "RETRY-AT", "REASON"], groups),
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
