//! Brings a cached catalog up to date.
//!
//! Each change records which rows it has touched, and from which revision to which. If those records
//! lead from the cached revision to the current one, only their rows are read. Otherwise every row's
//! revision is compared. That is needed after a change by an older broker or by hand, and after a
//! restore or a fail-over to an older copy.

use std::{collections::BTreeMap, sync::Arc};

use super::definition::{Definition, FORMAT, Version};
use crate::{
    Catalog, Error, Result, Session,
    sql::{Row, Sql, Table, values},
    tables::counters::Counter,
};

pub(crate) const CHANGES: Table =
    Table { name: "rowmq_catalog_changes", key: "revision, id", rest: "previous, row_count" };

/// A broker that is further behind than this many records compares every row.
const MAX_RECORDS: usize = 1000;
/// The statement that reads rows also reads the revision, so that both come from one snapshot.
const REVISION: &str = "COALESCE((SELECT value FROM rowmq_counters WHERE name = ?), 0)";

/// The record of one row that a change has touched.
struct Record {
    /// The catalog's revision when the record was read.
    current: i64,
    previous: i64,
    revision: i64,
    row_count: i64,
    id: i64,
    row: RowState,
}

enum RowState {
    /// As this change left it.
    Stored(Definition),
    ChangedAgain,
    Deleted,
}

impl Record {
    fn read(row: &mut Row) -> Result<Self> {
        let (current, previous, revision) = (row.int()?, row.int()?, row.int()?);
        let (row_count, id) = (row.int()?, row.int()?);
        let row = match row.int()? {
            -1_i64 => RowState::Deleted,
            stored if stored > revision => RowState::ChangedAgain,
            stored => RowState::Stored(Definition::read(id, stored, row)?),
        };
        Ok(Self { current, previous, revision, row_count, id, row })
    }
}

/// The rows to replace or to remove, by id, and the revision that this leads to.
struct Difference {
    revision: i64,
    rows: BTreeMap<i64, Option<Definition>>,
}

impl Difference {
    /// `None` unless `records` are all the changes from the revision `from` to the current one.
    fn of_records(from: i64, records: &[Record]) -> Option<Self> {
        let mut revision = from;
        for change in records.chunk_by(|one, next| one.revision == next.revision) {
            let follows =
                |it: &Record| it.previous == revision && it.row_count == change.len() as i64;
            revision = change.iter().all(follows).then_some(change[0].revision)?;
        }
        let latest: BTreeMap<_, _> = records.iter().map(|it| (it.id, &it.row)).collect();
        let rows = latest.into_iter().map(|(id, row)| match row {
            RowState::Stored(definition) => Some((id, Some(definition.clone()))),
            RowState::Deleted => Some((id, None)),
            RowState::ChangedAgain => None,
        });
        let rows = rows.collect::<Option<_>>()?;
        (records.last()?.current == revision).then_some(Self { revision, rows })
    }

    fn apply_to(self, cached: &Catalog) -> Catalog {
        let mut catalog = Catalog { revision: self.revision, ..cached.clone() };
        catalog.restore_hidden_feeds();
        self.rows.keys().for_each(|id| catalog.remove_row(*id));
        self.rows.into_values().flatten().for_each(|definition| definition.add_to(&mut catalog));
        catalog.hide_unusable_feeds();
        catalog
    }
}

impl Session {
    /// The catalog at `revision` or later. Only the rows that differ from `cached` are read in
    /// full.
    pub async fn get_catalog(
        &mut self,
        revision: i64,
        cached: Arc<Catalog>,
    ) -> Result<Arc<Catalog>> {
        // `cached` is newer if a change was cached after `revision` was read, and also if the
        // database has lost changes. Only a new reading tells which.
        if cached.revision == revision
            || (cached.revision > revision
                && cached.revision == self.get_counter(Counter::Catalog).await?)
        {
            return Ok(cached);
        }
        let difference = match self.get_recorded_difference(cached.revision).await? {
            Some(difference) => difference,
            None => self.get_difference(revision, &cached).await?,
        };
        Ok(difference.apply_to(&cached).into())
    }

    /// Records that the rows `ids` have changed between two revisions.
    pub(super) async fn insert_catalog_change(
        &mut self,
        [previous, revision]: [i64; 2],
        ids: &[i64],
    ) -> Result<()> {
        let rows = ids.iter().map(|id| values![revision, *id, previous, ids.len() as i64]);
        self.upsert(&CHANGES, rows.collect()).await
    }

    async fn get_recorded_difference(&mut self, from: i64) -> Result<Option<Difference>> {
        // A broker that has nothing cached needs every row.
        if from == 0 {
            return Ok(None);
        }
        // A subquery is a look-up by key whatever the statistics. A join could scan the catalog.
        let of_row = |column, default| {
            format!("COALESCE((SELECT {column} FROM rowmq_catalog c WHERE c.id = h.id), {default})")
        };
        let columns = [
            of_row("c.revision", "-1"),
            of_row("c.kind", "-1"),
            of_row("c.name", "?"),
            of_row("CASE WHEN c.revision <= h.revision THEN c.definition END", "?"),
        ];
        let sql = format!(
            "SELECT {REVISION}, h.previous, h.revision, h.row_count, h.id, {} \
             FROM rowmq_catalog_changes h {{by key}} WHERE h.revision > ? \
             ORDER BY h.revision, h.id LIMIT {MAX_RECORDS}",
            columns.join(", ")
        );
        let sql = Sql::new(sql, values![Counter::Catalog.name(), "", "", from]);
        Ok(Difference::of_records(from, &self.query(sql, Record::read).await?))
    }

    /// Compares the revision of every row with `cached`.
    async fn get_difference(&mut self, revision: i64, cached: &Catalog) -> Result<Difference> {
        let known = Definition::versions_in(cached);
        // After a restore from a backup, an old row can be missing from `cached`. The second pass
        // then reads every row in full.
        let sql = format!(
            "SELECT {REVISION}, id, revision, kind, name, \
             CASE WHEN revision > ? THEN definition ELSE name END FROM rowmq_catalog"
        );
        for since in [cached.revision, 0] {
            let read = |row: &mut Row| {
                let (current, id, revision) = (row.int()?, row.int()?, row.int()?);
                let definition = (revision > since).then(|| Definition::read(id, revision, row));
                Ok((current, Version { id, revision }, definition.transpose()?))
            };
            let sql = Sql::new(sql.clone(), values![Counter::Catalog.name(), since]);
            let stored = self.query(sql, read).await?;
            if stored.iter().any(|(_, version, read)| read.is_none() && !known.contains(version)) {
                continue;
            }
            let revision = stored.first().map_or(revision, |(current, ..)| *current);
            let mut rows: BTreeMap<_, _> = known.iter().map(|version| (version.id, None)).collect();
            for (_, Version { id, .. }, definition) in stored {
                match definition {
                    Some(_) => rows.insert(id, definition),
                    None => rows.remove(&id),
                };
            }
            return Ok(Difference { revision, rows });
        }
        Err(Error::Damaged(FORMAT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each record is its previous revision, its revision and its change's number of rows.
    fn leads_to(from: i64, current: i64, records: &[[i64; 3]]) -> Option<i64> {
        let record = |(id, &[previous, revision, row_count]): (i64, &[i64; 3])| Record {
            current,
            previous,
            revision,
            row_count,
            id,
            row: RowState::Deleted,
        };
        let records = Vec::from_iter((0..).zip(records).map(record));
        Difference::of_records(from, &records).map(|it| it.revision)
    }

    #[test]
    fn only_an_unbroken_run_of_whole_changes_is_used() {
        assert_eq!(leads_to(1, 3, &[[1, 2, 2], [1, 2, 2], [2, 3, 1]]), Some(3));
        // A change without a record came first, in between, or last.
        assert_eq!(leads_to(1, 3, &[[2, 3, 1]]), None);
        assert_eq!(leads_to(1, 4, &[[1, 2, 1], [3, 4, 1]]), None);
        assert_eq!(leads_to(1, 3, &[[1, 2, 1]]), None);
        assert_eq!(leads_to(1, 2, &[]), None);
        // The database has lost the cached revision.
        assert_eq!(leads_to(2, 3, &[[1, 3, 1]]), None);
        // A part of an old change's records has been deleted.
        assert_eq!(leads_to(1, 2, &[[1, 2, 2]]), None);
    }
}
