//! Formats one or several notices as text for people.

use rowmq_api::{Notice, NoticeEvent};

const EVENTS: [NoticeEvent; 3] =
    [NoticeEvent::Firing, NoticeEvent::Reminder, NoticeEvent::Resolved];

/// The title contains only names and fixed words, so it is safe in a mail header.
pub(crate) fn title(notices: &[&Notice]) -> String {
    if let [Notice { event, incident, .. }] = notices {
        return format!("[RowMQ {}] {:?}: {}", word(*event), incident.kind, incident.subject());
    }
    let counts = EVENTS.into_iter().filter_map(|event| {
        let count = notices.iter().filter(|notice| notice.event == event).count();
        (count > 0).then(|| format!("{}: {count}", word(event)))
    });
    format!("[RowMQ] {} notices ({})", notices.len(), Vec::from_iter(counts).join(", "))
}

pub(crate) fn text(notices: &[&Notice]) -> String {
    let headline = (notices.len() > 1).then(|| title(notices));
    let paragraphs = headline.into_iter().chain(notices.iter().map(|notice| paragraph(notice)));
    Vec::from_iter(paragraphs).join("\n\n")
}

pub(crate) fn paragraph(notice: &Notice) -> String {
    let (title, incident) = (title(&[notice]), &notice.incident);
    let (summary, id, opened_at) = (&incident.summary, &incident.id, incident.opened_at);
    format!("{title}\n{summary}\nIncident {id}, opened at {opened_at:.0}")
}

fn word(event: NoticeEvent) -> &'static str {
    match event {
        NoticeEvent::Firing => "alert",
        NoticeEvent::Reminder => "reminder",
        NoticeEvent::Resolved => "resolved",
    }
}
