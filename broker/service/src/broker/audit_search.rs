//! Searches the audit log. Only an entry's name has an index, so a request examines a bounded number
//! of entries, and its `next` says where to go on.

use rowmq_api::{Audit, AuditEntry, AuditQuery, Deed};
use rowmq_commit::Result;

use super::{Broker, Caller, Right, paging::page_start};

const DEFAULT_PAGE_SIZE: u32 = 100;
/// The most statements of one request.
const MAX_READS: usize = 5;
/// The entries that one statement of a search reads.
const SEARCH_ROWS: u32 = 1000;

impl Broker {
    pub async fn audit_log(&self, caller: &Caller, query: &AuditQuery) -> Result<Audit> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Administer)?;
        let mut before = query.cursor.as_deref().map_or(Ok(i64::MAX), |it| page_start(Some(it)))?;
        let (limit, filter) = (query.limit.unwrap_or(DEFAULT_PAGE_SIZE), Filter::new(query));
        let wanted = if filter.is_empty() { limit + 1 } else { SEARCH_ROWS };
        let mut page = Audit::default();
        'reads: for _ in 0..MAX_READS {
            let rows = session.list_audit_entries(query.name.as_deref(), before, wanted).await?;
            let is_last = rows.len() < wanted as usize;
            for (id, entry) in rows {
                if let Some(entry) = entry.filter(|it| filter.matches(it)) {
                    if page.entries.len() == limit as usize {
                        break 'reads;
                    }
                    page.entries.push(entry);
                }
                before = id;
            }
            if is_last {
                return Ok(page);
            }
        }
        page.next = Some(before.to_string());
        Ok(page)
    }
}

/// The conditions that the database does not check. An empty text is no condition.
struct Filter<'a> {
    by: &'a str,
    action: Option<Deed>,
    /// In lower case.
    text: String,
}

impl<'a> Filter<'a> {
    fn new(query: &'a AuditQuery) -> Self {
        let [by, text] = [&query.by, &query.text].map(|it| it.as_deref().unwrap_or("").trim());
        Self { by, action: query.action, text: text.to_lowercase() }
    }

    fn is_empty(&self) -> bool {
        self.by.is_empty() && self.action.is_none() && self.text.is_empty()
    }

    fn matches(&self, entry: &AuditEntry) -> bool {
        let own_name = entry.by.split_once('/').map_or("", |(_, name)| name);
        let has_text = |it: &String| it.to_lowercase().contains(&self.text);
        ["", entry.by.as_str(), own_name].contains(&self.by)
            && self.action.is_none_or(|it| it == entry.action)
            && [&entry.by, &entry.name, &entry.detail].into_iter().any(has_text)
    }
}
