//! A cursor's delivery state: its leases, lanes, lane pages and dismissals. The engine defines
//! their content, and they change only while the cursor is locked.

use rowmq_engine::{
    Changes, Cursor, DUE_LANES_PER_READ, Dismissal, IndexEntry, Lane, LaneId, Lease, LeaseId,
    Millis, Need, Offset, PageId, PendingMessage, block_of,
};

use super::{by_index::KeyRange, replays::REPLAYS};
use crate::{
    CursorId, Error, Pending, Result, Session,
    encoding::{decode, encode},
    sql::{Dialect, Row, Sql, Table, Value, values},
};

pub(super) const LEASES: Table = Table {
    name: "rowmq_leases",
    key: "cursor_id, block, token",
    rest: "closed_at, first_offset, last_offset, state",
};
pub(super) const LANES: Table = Table {
    name: "rowmq_lanes",
    key: "cursor_id, lane",
    rest: "due_at, floor_offset, retry_at, state",
};
pub(super) const PAGES: Table = Table {
    name: "rowmq_lane_pages",
    key: "cursor_id, lane, page",
    rest: "first_offset, last_offset, tickets",
};

pub(super) const DISMISSALS: Table =
    Table { name: "rowmq_dismissals", key: "cursor_id, block", rest: "offsets" };

const LANES_OF_CURSOR: KeyRange =
    KeyRange { table: &LANES, prefix: "cursor_id = ?", column: "lane", postgres_type: "BIGINT" };
const PAGES_OF_LANE: KeyRange = KeyRange {
    table: &PAGES,
    prefix: "cursor_id = ? AND lane = ?",
    column: "page",
    postgres_type: "BIGINT",
};
const LANES_BY_DUE: Option<&str> = Some("rowmq_lanes_by_due");
pub(super) const LANES_BY_FLOOR: Option<&str> = Some("rowmq_lanes_by_floor");

/// The count of due retries stops here, so that stats stay cheap. The rest are shown as retrying.
const MAX_COUNTED: usize = 100_000;

/// How many leases at the end of a cursor's log are searched for new ones.
const NEWEST_LEASES: usize = 128;
/// How many lanes are searched for the oldest ready message, so that waiting retries cost nothing.
const SEARCHED_LANES: usize = 256;

fn read_lane(row: &mut Row) -> Result<(LaneId, Lane)> {
    Ok((row.int()?, decode("lane", row.slice()?)?))
}

fn lane_row(cursor: CursorId, id: LaneId, lane: &Lane) -> Result<Vec<Value>> {
    let retry_at = lane.retry_at().unwrap_or_default();
    Ok(values![cursor, id, lane.due(), lane.floor(), retry_at, encode("lane", lane)?])
}

/// The lowest and the highest of `offsets`.
fn offset_bounds(offsets: impl Iterator<Item = Offset>) -> (Offset, Offset) {
    offsets.fold((Offset::NEVER, Offset(0)), |(first, last), offset| {
        (first.min(offset), last.max(offset))
    })
}

/// The lowest offsets in a cursor's lanes. Each is `Offset::NEVER` if there is no such lane.
#[derive(Clone, Copy, Debug)]
pub struct LaneFloors {
    /// The lowest offset in any lane.
    pub all: Offset,
    /// The lowest offset in a lane that does not wait for a retry. Behind many lanes that do wait,
    /// it is only the lowest among the lanes that have been due for longest.
    pub ready: Offset,
}

impl Session {
    /// Runs an engine operation on a locked cursor, and loads the rows that it needs until it
    /// succeeds. The operation must not need the log.
    pub async fn run_cursor_operation<T>(
        &mut self,
        id: CursorId,
        cursor: &mut Cursor,
        operation: impl Fn(&mut Cursor) -> Result<T, Need>,
    ) -> Result<T> {
        loop {
            match operation(cursor) {
                Ok(result) => return Ok(result),
                Err(need) => self.load_delivery_state(id, cursor, need).await?,
            }
        }
    }

    /// Loads the rows that a locked cursor needs. A need for the log is an error, because only the
    /// caller can meet it.
    pub async fn load_delivery_state(
        &mut self,
        id: CursorId,
        cursor: &mut Cursor,
        need: Need,
    ) -> Result<()> {
        match need {
            Need::Leases(ids) => cursor.supply_leases(&ids, self.list_leases(id, &ids).await?),
            Need::IndexedLeases(filter) => {
                let mut ids = self.list_indexed_lease_ids(id, &filter).await?;
                ids.retain(|lease| !cursor.has_lease(*lease));
                cursor.supply_indexed_leases(&filter, self.list_leases(id, &ids).await?);
            }
            Need::IndexEntries { after, wanted } => {
                let range = [after, IndexEntry::end(after.kind)];
                let found = self.list_index_entries(id, range, wanted).await?;
                cursor.supply_index_entries(after.kind, wanted, found);
            }
            Need::Lanes(ids) => cursor.supply_lanes(&ids, self.list_lanes(id, &ids).await?),
            Need::DueLanes { after } => {
                cursor.supply_due_lanes(self.list_lanes_by_due(id, after).await?)
            }
            Need::Page(page) => cursor.supply_page(page, self.get_lane_page(id, page).await?),
            Need::Dismissals(block) => {
                cursor.supply_dismissals(block, self.list_dismissals(id, vec![block]).await?);
            }
            Need::Log { .. } | Need::Expiries(_) => return Err(Error::Damaged("cursor")),
        }
        Ok(())
    }

    pub async fn list_dismissals(
        &mut self,
        cursor: CursorId,
        blocks: Vec<i64>,
    ) -> Result<Vec<Dismissal>> {
        let sql = "SELECT offsets FROM rowmq_dismissals WHERE cursor_id = ? AND block IN (?...)";
        let read = |row: &mut Row| decode::<Vec<Dismissal>>("dismissal", row.slice()?);
        Ok(self.query(Sql::new(sql, values![cursor]).with_list(blocks), read).await?.concat())
    }

    async fn list_leases(&mut self, cursor: CursorId, ids: &[LeaseId]) -> Result<Vec<Lease>> {
        let mut leases = Vec::new();
        for pending in self.queue_leases(cursor, ids) {
            leases.extend(self.fetch(pending).await?);
        }
        Ok(leases)
    }

    /// Queues reads of the leases among `ids` that exist.
    pub fn queue_leases(&mut self, cursor: CursorId, ids: &[LeaseId]) -> Vec<Pending<Lease>> {
        let mut ids = ids.to_vec();
        ids.sort_unstable_by_key(|id| id.block);
        let queue = |block: &[LeaseId]| {
            let sql = "SELECT state FROM rowmq_leases WHERE cursor_id = ? AND block = ? AND token IN (?...)";
            let sql = Sql::new(sql, values![cursor, block[0].block]);
            self.queue(sql.with_list(block.iter().map(|id| id.token)), |row| {
                decode("lease", row.slice()?)
            })
        };
        ids.chunk_by(|previous, next| previous.block == next.block).map(queue).collect()
    }

    /// Queues a read of open leases with a token above `token`. It finds only some: those that are
    /// last in the log, and not in a block before `from`.
    pub fn queue_new_leases(
        &mut self,
        cursor: CursorId,
        from: Offset,
        token: i64,
    ) -> Pending<Lease> {
        let newest = |columns: &str| {
            format!(
                "(SELECT {columns}, token, closed_at FROM {} WHERE cursor_id = ? AND block >= ? \
                 ORDER BY block DESC, token DESC LIMIT {NEWEST_LEASES}) newest",
                self.through_index(&LEASES, None)
            )
        };
        let tables = match self.dialect() {
            // MySQL would write a subquery's blobs to a temporary table on the disk.
            Dialect::MySql => format!(
                "{} STRAIGHT_JOIN rowmq_leases l {{by key}} ON l.cursor_id = newest.cursor_id \
                 AND l.block = newest.block AND l.token = newest.token",
                newest("cursor_id, block")
            ),
            _ => newest("state"),
        };
        let sql =
            format!("SELECT state FROM {tables} WHERE newest.token > ? AND newest.closed_at = ?");
        let values = values![cursor, block_of(from), token, Millis::NEVER];
        self.queue(Sql::new(sql, values), |row| decode("lease", row.slice()?))
    }

    pub async fn list_lanes(
        &mut self,
        cursor: CursorId,
        ids: &[LaneId],
    ) -> Result<Vec<(LaneId, Lane)>> {
        let sql = self.select_listed(&LANES_OF_CURSOR, "lane, state", values![cursor]);
        self.query(sql.with_list(ids.iter().copied()), read_lane).await
    }

    /// A cursor's next lanes, by id. Only an empty result means the end.
    pub async fn list_lanes_after(
        &mut self,
        cursor: CursorId,
        after: LaneId,
    ) -> Result<Vec<(LaneId, Lane)>> {
        let sql = format!(
            "SELECT lane, state FROM {} WHERE cursor_id = ? AND lane > ? \
             ORDER BY lane LIMIT {DUE_LANES_PER_READ}",
            self.through_index(&LANES, None)
        );
        self.query(Sql::new(sql, values![cursor, after]), read_lane).await
    }

    pub(super) async fn upsert_lanes(
        &mut self,
        cursor: CursorId,
        lanes: &[(LaneId, Lane)],
    ) -> Result<()> {
        let rows = lanes.iter().map(|(id, lane)| lane_row(cursor, *id, lane));
        self.upsert(&LANES, rows.collect::<Result<_>>()?).await
    }

    async fn list_lanes_by_due(
        &mut self,
        cursor: CursorId,
        after: (Millis, LaneId),
    ) -> Result<Vec<(LaneId, Lane)>> {
        let (due, lane) = after;
        // Each form is the one from which the database starts its scan at `after`.
        let (is_after, values) = match self.dialect() {
            Dialect::MySql => (
                "(due_at > ? OR (due_at = ? AND lane > ?))",
                values![cursor, Millis::NEVER, due, due, lane],
            ),
            _ => ("(due_at, lane) > (?, ?)", values![cursor, Millis::NEVER, due, lane]),
        };
        let sql = format!(
            "SELECT lane, state FROM {} WHERE cursor_id = ? AND due_at < ? AND {is_after} \
             ORDER BY due_at, lane LIMIT {DUE_LANES_PER_READ}",
            self.through_index(&LANES, LANES_BY_DUE)
        );
        self.query(Sql::new(sql, values), read_lane).await
    }

    async fn get_lane_page(&mut self, cursor: CursorId, id: PageId) -> Result<Vec<PendingMessage>> {
        let sql =
            "SELECT tickets FROM rowmq_lane_pages WHERE cursor_id = ? AND lane = ? AND page = ?";
        let sql = Sql::new(sql, values![cursor, id.lane, id.number]);
        self.query_first(sql, |row| decode("page", row.slice()?))
            .await?
            .ok_or(Error::Damaged("page"))
    }

    /// Stores the leases, lanes, pages and dismissals of `changes`. Deletes run first, because
    /// `changes` may delete a row and write it again. The writes of all cursors share their
    /// statements.
    pub async fn update_delivery_state(&mut self, changes: &[(CursorId, Changes)]) -> Result<()> {
        let (mut leases, mut lanes, mut pages) = (Vec::new(), Vec::new(), Vec::new());
        for &(cursor, ref changes) in changes {
            if !changes.emptied_lanes.is_empty() {
                let emptied = self.delete_listed(&LANES_OF_CURSOR, values![cursor]);
                let emptied = emptied.with_list(changes.emptied_lanes.iter().copied());
                self.delete(emptied).await?;
            }
            for used in changes.used_pages.chunk_by(|previous, next| previous.lane == next.lane) {
                let sql = self.delete_listed(&PAGES_OF_LANE, values![cursor, used[0].lane]);
                let sql = sql.with_list(used.iter().map(|id| id.number));
                self.delete(sql).await?;
            }
            self.update_dismissals(cursor, &changes.dismissals).await?;
            for lease in &changes.leases {
                let LeaseId { token, block } = lease.id;
                let (first, last) =
                    offset_bounds(lease.entries.iter().map(|entry| entry.message.offset));
                leases.push(values![
                    cursor,
                    block,
                    token,
                    lease.closed_at(),
                    first,
                    last,
                    encode("lease", lease)?
                ]);
            }
            for (id, lane) in &changes.lanes {
                lanes.push(lane_row(cursor, *id, lane)?);
            }
            for (id, messages) in &changes.pages {
                let in_log = messages.iter().filter(|message| !message.replayed);
                let (first, last) = offset_bounds(in_log.map(|message| message.offset));
                pages.push(values![
                    cursor,
                    id.lane,
                    id.number,
                    first,
                    last,
                    encode("page", messages)?
                ]);
            }
        }
        self.update_lease_index(changes).await?;
        self.upsert(&LEASES, leases).await?;
        self.upsert(&LANES, lanes).await?;
        self.upsert(&PAGES, pages).await
    }

    pub(super) async fn update_dismissals(
        &mut self,
        cursor: CursorId,
        blocks: &[(i64, Vec<Dismissal>)],
    ) -> Result<()> {
        let (emptied, kept): (Vec<_>, Vec<_>) = blocks.iter().partition(|(_, it)| it.is_empty());
        let sql = DISMISSALS.delete("cursor_id = ? AND block IN (?...)", values![cursor]);
        self.delete(sql.with_list(emptied.iter().map(|(block, _)| *block))).await?;
        let rows =
            kept.iter().map(|(block, it)| Ok(values![cursor, *block, encode("dismissal", it)?]));
        self.upsert(&DISMISSALS, rows.collect::<Result<_>>()?).await
    }

    /// Deletes every lane and dismissal of locked cursors, and the copies of the replays in them.
    pub async fn delete_all_lanes(&mut self, cursors: &[CursorId]) -> Result<()> {
        for table in [&LANES, &PAGES, &DISMISSALS, &REPLAYS] {
            let sql = table.delete_by_key(self.dialect(), "cursor_id IN (?...)", vec![]);
            self.execute(sql.with_list(cursors.iter().copied())).await?;
        }
        Ok(())
    }

    /// How many retries have finished their backoff and could be delivered.
    pub async fn count_due_retries(&mut self, cursor: CursorId, now: Millis) -> Result<i64> {
        let sql = format!(
            "SELECT COUNT(*) FROM (SELECT 1 AS one FROM {} \
             WHERE cursor_id = ? AND due_at <= ? AND retry_at > 0 \
             ORDER BY due_at LIMIT {MAX_COUNTED}) due",
            self.through_index(&LANES, LANES_BY_DUE)
        );
        Ok(self
            .query_first(Sql::new(sql, values![cursor, now]), Row::int)
            .await?
            .unwrap_or_default())
    }

    pub async fn get_lane_floors(&mut self, cursor: CursorId, now: Millis) -> Result<LaneFloors> {
        let never = Offset::NEVER.0;
        let lowest = format!(
            "SELECT COALESCE(MIN(floor_offset), {never}), \
                 COALESCE(MIN(CASE WHEN retry_at <= ? THEN floor_offset END), {never}) \
             FROM (SELECT floor_offset, retry_at FROM {} WHERE cursor_id = ? \
                   ORDER BY floor_offset LIMIT {SEARCHED_LANES}) lowest",
            self.through_index(&LANES, LANES_BY_FLOOR)
        );
        let read = |row: &mut Row| Ok(LaneFloors { all: row.int()?, ready: row.int()? });
        let floors = self.query_first(Sql::new(lowest, values![now, cursor]), read).await?;
        let mut floors = floors.ok_or(Error::Damaged("lane"))?;
        if floors.ready == Offset::NEVER && floors.all != Offset::NEVER {
            let due = format!(
                "SELECT COALESCE(MIN(floor_offset), {never}) \
                 FROM (SELECT floor_offset FROM {} WHERE cursor_id = ? AND due_at <= ? \
                       ORDER BY due_at LIMIT {SEARCHED_LANES}) due",
                self.through_index(&LANES, LANES_BY_DUE)
            );
            let ready = self.query_first(Sql::new(due, values![cursor, now]), Row::int).await?;
            floors.ready = ready.unwrap_or(Offset::NEVER);
        }
        Ok(floors)
    }
}
