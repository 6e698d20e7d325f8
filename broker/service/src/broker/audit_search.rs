//! Reads the audit log.

use rowmq_api::{Audit, AuditQuery};
use rowmq_commit::Result;

use super::{Broker, Caller, Right, paging::page_start};

const DEFAULT_PAGE_SIZE: u32 = 100;

impl Broker {
    pub async fn audit_log(&self, caller: &Caller, query: &AuditQuery) -> Result<Audit> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Administer)?;
        let before = query.cursor.as_deref().map_or(Ok(i64::MAX), |it| page_start(Some(it)))?;
        let (limit, mut page) = (query.limit.unwrap_or(DEFAULT_PAGE_SIZE), Audit::default());
        let mut rows = session.list_audit_entries(query.name.as_deref(), before, limit + 1).await?;
        if rows.len() > limit as usize {
            rows.pop();
            page.next = rows.last().map(|(id, _)| id.to_string());
        }
        page.entries = rows.into_iter().map(|(_, entry)| entry).collect();
        Ok(page)
    }
}
