//! A notice as people read it.

use rowmq_api::{Notice, NoticeEvent};

/// It holds only names and fixed words, so it is safe in a header.
pub(super) fn title(Notice { event, incident, .. }: &Notice) -> String {
    let event = match event {
        NoticeEvent::Firing => "alert",
        NoticeEvent::Reminder => "reminder",
        NoticeEvent::Resolved => "resolved",
    };
    format!("[RowMQ {event}] {:?}: {}", incident.kind, incident.subject())
}

pub(super) fn text(notice: &Notice) -> String {
    let (title, incident) = (title(notice), &notice.incident);
    let (summary, id, opened_at) = (&incident.summary, &incident.id, incident.opened_at);
    format!("{title}\n{summary}\nIncident {id}, opened at {opened_at:.0}")
}
