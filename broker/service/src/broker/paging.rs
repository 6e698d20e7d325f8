//! Paging through lists that are ordered by a numeric id.

use rowmq_api::Invalid;

/// The id that a page starts after. It is 0 for the first page, which has no cursor.
pub(super) fn page_start(cursor: Option<&str>) -> Result<i64, Invalid> {
    let refuse = |_| Invalid::new("cursor", "is not from this list; send a page's next as it came");
    cursor.map_or(Ok(0), |cursor| cursor.parse().map_err(refuse))
}
