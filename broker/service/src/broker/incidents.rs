//! Lists the open incidents.

use rowmq_alerts::condition::State;
use rowmq_api::{Incidents, Invalid, Kind, PageQuery};
use rowmq_commit::{Result, Snapshot};

use super::{Broker, Caller};

impl Broker {
    /// Lists the open incidents that the caller may see, oldest first.
    pub async fn open_incidents(&self, caller: &Caller, query: &PageQuery) -> Result<Incidents> {
        let refuse = |_| Invalid::new("cursor", "is not the next of a page; start without it");
        let after = query.cursor.as_deref().map_or(Ok(0), str::parse).map_err(refuse)?;
        let (mut session, Snapshot { catalog, .. }) = self.storage.read().await?;
        let scope = caller.scope(&catalog)?;
        let mut rows = session.list_open_conditions::<State>(after, query.limit + 1).await?;
        let of_database = session.list_database_conditions::<State>().await?;
        rows.extend(of_database.into_iter().filter(|row| row.incident > after.max(0)));
        rows.sort_unstable_by_key(|row| row.incident);
        let mut page = Incidents::default();
        if rows.len() > query.limit as usize {
            rows.truncate(query.limit as usize);
            page.next = rows.last().map(|last| last.incident.to_string());
        }
        page.alerts = rows.into_iter().filter_map(|row| Some(row.state.open?.incident)).collect();
        page.alerts.retain(|incident| {
            let subjects = [(Kind::Topic, &incident.topic), (Kind::Group, &incident.group)];
            subjects.iter().any(|(kind, name)| {
                scope.check(&catalog, *kind, name.as_deref().unwrap_or("")).is_ok()
            })
        });
        Ok(page)
    }
}
