//! One page of a search.

use std::time::Instant;

use rowmq_api::{Found, Search};
use rowmq_commit::{Result, Snapshot};
use rowmq_store::Session;

use crate::{PAGE_BYTES, criteria::Criteria, scan::Scan, viewpoint::Scope};

const DEFAULT_LIMIT: u32 = 100;

pub async fn search(
    session: &mut Session,
    snapshot: &Snapshot,
    search: &Search,
    scope: &dyn Scope,
) -> Result<Found> {
    let started = Instant::now();
    let mut criteria = Criteria::new(search, snapshot, scope)?;
    criteria.narrow(session).await?;
    let mut scan = Scan::new(&criteria, snapshot, search.cursor.as_deref())?;
    let limit = search.limit.unwrap_or(DEFAULT_LIMIT) as usize;
    let (mut found, mut bytes) = (Found::default(), 0);
    while let Some((view, matches)) = scan.step(session, limit - found.messages.len()).await? {
        for inspected in matches {
            bytes += inspected.message.record.bytes().len();
            found.messages.push(inspected.describe(&view, criteria.viewpoint)?);
        }
        if found.messages.len() >= limit || bytes >= PAGE_BYTES || scan.may_pause(started) {
            break;
        }
    }
    found.next = scan.position();
    Ok(found)
}
