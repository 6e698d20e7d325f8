//! Lists the open incidents.

use rowmq_alerts::condition::State;
use rowmq_api::{Incident, Incidents, Invalid, Kind, PageQuery};
use rowmq_commit::{Result, Snapshot};

use super::{Broker, Caller, Right, access::read_only};

impl Broker {
    /// Lists the open incidents that the caller may see, oldest first.
    pub async fn open_incidents(&self, caller: &Caller, query: &PageQuery) -> Result<Incidents> {
        let refuse = |_| Invalid::new("cursor", "is not the next of a page; start without it");
        let after = query.cursor.as_deref().map_or(Ok(0), str::parse).map_err(refuse)?;
        let (mut session, Snapshot { catalog, .. }) = self.storage.read().await?;
        let scope = caller.read_scope(&catalog)?;
        // The store reads all rows anyway. Cutting the page last keeps it full for a member.
        let mut rows = session.list_open_conditions::<State>(after, u32::MAX).await?;
        let of_database = session.list_database_conditions::<State>().await?;
        rows.extend(of_database.into_iter().filter(|row| row.incident > after.max(0)));
        rows.sort_unstable_by_key(|row| row.incident);
        let is_visible = |incident: &Incident| {
            let subjects = [(Kind::Topic, &incident.topic), (Kind::Group, &incident.group)];
            subjects.iter().any(|(kind, name)| {
                scope.check(&catalog, *kind, name.as_deref().unwrap_or("")).is_ok()
            })
        };
        let open =
            rows.into_iter().filter_map(|row| Some((row.incident, row.state.open?.incident)));
        let mut open: Vec<_> = open.filter(|(_, incident)| is_visible(incident)).collect();
        let mut page = Incidents::default();
        if open.len() > query.limit as usize {
            open.truncate(query.limit as usize);
            page.next = open.last().map(|(id, _)| id.to_string());
        }
        page.alerts = open.into_iter().map(|(_, incident)| incident).collect();
        for incident in &mut page.alerts {
            // The alert of a shared topic may be about another application's group.
            incident.group.take_if(|group| scope.check(&catalog, Kind::Group, group).is_err());
        }
        if caller.check(&catalog, Right::Operate).is_err() {
            page.alerts.iter_mut().for_each(read_only::hide_key);
        }
        Ok(page)
    }
}
