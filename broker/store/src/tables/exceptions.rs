//! The rows that hang from a cursor and that only the engine understands: leases, lanes, pages and
//! dismissals.

use rowmq_engine::{
    Changes, Cursor, DUE_PAGE, Dismissal, Lane, LaneId, Lease, LeaseId, Millis, NEVER, Need,
    Offset, PageId, Ticket,
};

use super::dead_letters::REPLAYS;
use crate::{
    CursorId, Error, Result, Session,
    encoding::{pack, unpack},
    sql::{Row, Sql, Table, Value, values},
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

/// Counting due retries stops here, so that stats stay cheap. The rest show as retrying.
const MOST_COUNTED: usize = 100_000;

fn read_lane(row: &mut Row) -> Result<(LaneId, Lane)> {
    Ok((LaneId(row.int()?), unpack("lane", row.slice()?)?))
}

fn lane_row(cursor: CursorId, LaneId(id): LaneId, lane: &Lane) -> Result<Vec<Value>> {
    let retry_at = lane.retry_at().unwrap_or(0);
    Ok(values![cursor, id, lane.due(), lane.floor(), retry_at, pack("lane", lane)?])
}

/// The lowest and the highest.
fn span(offsets: impl Iterator<Item = Offset>) -> (Offset, Offset) {
    offsets.fold((NEVER, 0), |(first, last), offset| (first.min(offset), last.max(offset)))
}

impl Session {
    /// Runs an operation that does not read the log to its end, on a locked cursor.
    pub async fn drive<T>(
        &mut self,
        id: CursorId,
        cursor: &mut Cursor,
        operation: impl Fn(&mut Cursor) -> Result<T, Need>,
    ) -> Result<T> {
        loop {
            match operation(cursor) {
                Ok(result) => return Ok(result),
                Err(need) => self.supply(id, cursor, need).await?,
            }
        }
    }

    /// Gives a locked cursor what it needs, unless that is in the log.
    pub async fn supply(&mut self, id: CursorId, cursor: &mut Cursor, need: Need) -> Result<()> {
        match need {
            Need::Leases(ids) => cursor.supply_leases(&ids, self.leases(id, &ids).await?),
            Need::Lanes(ids) => cursor.supply_lanes(&ids, self.lanes(id, &ids).await?),
            Need::Due { after } => cursor.supply_due(self.lanes_by_due(id, after).await?),
            Need::Page(page) => cursor.supply_page(page, self.page(id, page).await?),
            Need::Dismissals(block) => {
                cursor.supply_dismissals(block, self.dismissals(id, vec![block]).await?);
            }
            Need::Log { .. } | Need::Expiries(_) => return Err(Error::Damaged("cursor")),
        }
        Ok(())
    }

    pub async fn dismissals(
        &mut self,
        cursor: CursorId,
        blocks: Vec<i64>,
    ) -> Result<Vec<Dismissal>> {
        let sql = "SELECT offsets FROM rowmq_dismissals WHERE cursor_id = ? AND block IN (?...)";
        let read = |row: &mut Row| unpack::<Vec<Dismissal>>("dismissal", row.slice()?);
        Ok(self.query(Sql::new(sql, values![cursor]).list(blocks), read).await?.concat())
    }

    async fn leases(&mut self, cursor: CursorId, ids: &[LeaseId]) -> Result<Vec<Lease>> {
        let mut ids = ids.to_vec();
        ids.sort_unstable_by_key(|id| id.block);
        let mut leases = Vec::new();
        for block in ids.chunk_by(|one, next| one.block == next.block) {
            let sql = "SELECT state FROM rowmq_leases WHERE cursor_id = ? AND block = ? AND token IN (?...)";
            let sql = Sql::new(sql, values![cursor, block[0].block])
                .list(block.iter().map(|id| id.token));
            leases.extend(self.query(sql, |row| unpack::<Lease>("lease", row.slice()?)).await?);
        }
        Ok(leases)
    }

    pub async fn lanes(&mut self, cursor: CursorId, ids: &[LaneId]) -> Result<Vec<(LaneId, Lane)>> {
        let sql = "SELECT lane, state FROM rowmq_lanes WHERE cursor_id = ? AND lane IN (?...)";
        let sql = Sql::new(sql, values![cursor]).list(ids.iter().map(|id| id.0));
        self.query(sql, read_lane).await
    }

    /// A cursor's next lanes, by id. Only an empty answer means the end.
    pub async fn lanes_after(
        &mut self,
        cursor: CursorId,
        LaneId(after): LaneId,
    ) -> Result<Vec<(LaneId, Lane)>> {
        let sql = format!(
            "SELECT lane, state FROM rowmq_lanes WHERE cursor_id = ? AND lane > ? \
             ORDER BY lane LIMIT {DUE_PAGE}"
        );
        self.query(Sql::new(sql, values![cursor, after]), read_lane).await
    }

    pub(super) async fn save_lanes(
        &mut self,
        cursor: CursorId,
        lanes: &[(LaneId, Lane)],
    ) -> Result<()> {
        let rows = lanes.iter().map(|(id, lane)| lane_row(cursor, *id, lane));
        self.upsert(&LANES, rows.collect::<Result<_>>()?).await
    }

    async fn lanes_by_due(
        &mut self,
        cursor: CursorId,
        after: (Millis, LaneId),
    ) -> Result<Vec<(LaneId, Lane)>> {
        let sql = format!(
            "SELECT lane, state FROM rowmq_lanes \
             WHERE cursor_id = ? AND due_at >= ? AND due_at < ? AND (due_at > ? OR lane > ?) \
             ORDER BY due_at, lane LIMIT {DUE_PAGE}"
        );
        let (due, LaneId(lane)) = after;
        self.query(Sql::new(sql, values![cursor, due, NEVER, due, lane]), read_lane).await
    }

    async fn page(&mut self, cursor: CursorId, id: PageId) -> Result<Vec<Ticket>> {
        let sql =
            "SELECT tickets FROM rowmq_lane_pages WHERE cursor_id = ? AND lane = ? AND page = ?";
        let sql = Sql::new(sql, values![cursor, id.lane.0, id.number]);
        self.first(sql, |row| unpack("page", row.slice()?)).await?.ok_or(Error::Damaged("page"))
    }

    /// Stores the leases, lanes, pages and dismissals of `changes`.
    pub async fn save_exceptions(&mut self, changes: &[(CursorId, Changes)]) -> Result<()> {
        let (mut leases, mut lanes, mut pages) = (Vec::new(), Vec::new(), Vec::new());
        for &(cursor, ref changes) in changes {
            let emptied = LANES.delete("cursor_id = ? AND lane IN (?...)", values![cursor]);
            let emptied = emptied.list(changes.emptied_lanes.iter().map(|id| id.0));
            self.change(emptied).await?;
            for used in changes.used_pages.chunk_by(|one, next| one.lane == next.lane) {
                let condition = "cursor_id = ? AND lane = ? AND page IN (?...)";
                let sql = PAGES.delete(condition, values![cursor, used[0].lane.0]);
                let sql = sql.list(used.iter().map(|id| id.number));
                self.change(sql).await?;
            }
            self.save_dismissals(cursor, &changes.dismissals).await?;
            for lease in &changes.leases {
                let LeaseId { token, block } = lease.id;
                let (first, last) = span(lease.entries.iter().map(|entry| entry.ticket.offset));
                leases.push(values![
                    cursor,
                    block,
                    token,
                    lease.closed_at(),
                    first,
                    last,
                    pack("lease", lease)?
                ]);
            }
            for (id, lane) in &changes.lanes {
                lanes.push(lane_row(cursor, *id, lane)?);
            }
            for (id, tickets) in &changes.pages {
                let logged = tickets.iter().filter(|ticket| !ticket.replayed);
                let (first, last) = span(logged.map(|ticket| ticket.offset));
                pages.push(values![
                    cursor,
                    id.lane.0,
                    id.number,
                    first,
                    last,
                    pack("page", tickets)?
                ]);
            }
        }
        self.upsert(&LEASES, leases).await?;
        self.upsert(&LANES, lanes).await?;
        self.upsert(&PAGES, pages).await
    }

    async fn save_dismissals(
        &mut self,
        cursor: CursorId,
        blocks: &[(i64, Vec<Dismissal>)],
    ) -> Result<()> {
        let (emptied, kept): (Vec<_>, Vec<_>) = blocks.iter().partition(|(_, it)| it.is_empty());
        let sql = DISMISSALS.delete("cursor_id = ? AND block IN (?...)", values![cursor]);
        self.change(sql.list(emptied.iter().map(|(block, _)| *block))).await?;
        let rows =
            kept.iter().map(|(block, it)| Ok(values![cursor, *block, pack("dismissal", it)?]));
        self.upsert(&DISMISSALS, rows.collect::<Result<_>>()?).await
    }

    /// Deletes every lane and dismissal of a locked cursor, and the copies of the replays in them.
    pub async fn clear_lanes(&mut self, cursor: CursorId) -> Result<()> {
        for table in [&LANES, &PAGES, &DISMISSALS, &REPLAYS] {
            self.change(table.delete("cursor_id = ?", values![cursor])).await?;
        }
        Ok(())
    }

    /// How many retries have waited long enough and could be handed out.
    pub async fn due_retries(&mut self, cursor: CursorId, now: Millis) -> Result<i64> {
        let sql = format!(
            "SELECT COUNT(*) FROM (SELECT 1 AS one FROM rowmq_lanes \
             WHERE cursor_id = ? AND due_at <= ? AND retry_at > 0 LIMIT {MOST_COUNTED}) due"
        );
        Ok(self.first(Sql::new(sql, values![cursor, now]), Row::int).await?.unwrap_or_default())
    }

    /// The lowest offset in any lane, and the lowest in a lane that does not wait for a retry.
    pub async fn lane_floors(&mut self, cursor: CursorId, now: Millis) -> Result<(Offset, Offset)> {
        let mut floors = [NEVER; 2];
        for (floor, retry_by) in floors.iter_mut().zip([NEVER, now]) {
            let sql = "SELECT floor_offset FROM rowmq_lanes WHERE cursor_id = ? AND retry_at <= ? \
                       ORDER BY floor_offset LIMIT 1";
            *floor = self
                .first(Sql::new(sql, values![cursor, retry_by]), Row::int)
                .await?
                .unwrap_or(NEVER);
        }
        Ok(floors.into())
    }
}
