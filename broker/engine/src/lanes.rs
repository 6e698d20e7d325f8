//! The part of a cursor's lanes that is in memory, and what is known about the rest.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use crate::{Changes, DUE_LANES_PER_READ, Lane, LaneId, Millis, Need, PageId, PendingMessage};

/// If more lanes than this are in memory at a commit, all are dropped from memory.
const MAX_CACHED_LANES: usize = 4096;
/// If more lanes than this are known not to exist at a commit, that is forgotten.
const MAX_ABSENT_LANES: usize = 16_384;
/// The most ids that are kept of lanes that were dropped from memory.
const MAX_UNLOADED_IDS: usize = 200_000;

#[derive(Debug)]
pub(crate) struct Lanes {
    /// A lane that has become empty stays in this map until the next `flush`.
    known: HashMap<LaneId, Lane>,
    /// The memory that the lanes in `known` point to.
    known_bytes: usize,
    /// Lanes that are known not to exist, so that an ack need not look for a lane that its receive
    /// has looked for.
    absent: HashSet<LaneId>,
    /// The ids of all keys' lanes that are not in memory, if this cursor has seen them all. Other
    /// keys then need no read, however many keys wait.
    unloaded_ids: Option<HashSet<LaneId>>,
    /// The known lanes that have a due time, soonest first.
    schedule: BTreeSet<(Millis, LaneId)>,
    /// How many lanes exist. When `known_total` equals this, no lane needs to be loaded.
    total: i64,
    known_total: i64,
    /// Every lane that is not in memory comes after this position in the schedule.
    loaded_until: (Millis, LaneId),
    changed: BTreeSet<LaneId>,
    new_pages: BTreeMap<PageId, Vec<PendingMessage>>,
    used_pages: Vec<PageId>,
}

impl Lanes {
    pub fn new(total: i64, earliest_due: Millis) -> Self {
        Self {
            known: HashMap::default(),
            known_bytes: 0,
            absent: HashSet::default(),
            unloaded_ids: None,
            schedule: BTreeSet::new(),
            total,
            known_total: 0,
            loaded_until: (earliest_due, LaneId::BEFORE_ALL),
            changed: BTreeSet::new(),
            new_pages: BTreeMap::new(),
            used_pages: Vec::new(),
        }
    }

    pub fn total(&self) -> i64 {
        self.total
    }

    fn all_known(&self) -> bool {
        self.known_total == self.total
    }

    pub fn is_known(&self, id: LaneId) -> bool {
        self.all_known()
            || self.known.contains_key(&id)
            || self.absent.contains(&id)
            || (id.key().is_some()
                && self.unloaded_ids.as_ref().is_some_and(|it| !it.contains(&id)))
    }

    pub fn require(&self, ids: impl Iterator<Item = LaneId>) -> Result<(), Need> {
        let unknown: BTreeSet<_> = ids.filter(|id| !self.is_known(*id)).collect();
        if unknown.is_empty() { Ok(()) } else { Err(Need::Lanes(unknown.into_iter().collect())) }
    }

    pub fn supply(&mut self, asked: &[LaneId], found: Vec<(LaneId, Lane)>) {
        for (id, lane) in found {
            // The lane in memory is newer than the stored lane.
            if !self.known.contains_key(&id) {
                if let Some(unloaded) = &mut self.unloaded_ids {
                    unloaded.remove(&id);
                }
                self.insert_known(id, lane);
            }
        }
        self.absent.extend(asked.iter().filter(|id| !self.known.contains_key(id)));
    }

    pub fn supply_due_lanes(&mut self, found: Vec<(LaneId, Lane)>) {
        let last = found.last().filter(|_| found.len() == DUE_LANES_PER_READ);
        self.loaded_until =
            last.map_or((Millis::NEVER, LaneId::BEFORE_ALL), |(id, lane)| (lane.due, *id));
        self.supply(&[], found);
    }

    pub fn supply_page(&mut self, id: PageId, page: Vec<PendingMessage>) {
        self.used_pages.push(id);
        self.edit(id.lane, |lane| lane.load_first_page(page));
    }

    /// A known lane, if it exists.
    pub fn get(&self, id: LaneId) -> Option<&Lane> {
        self.known.get(&id).filter(|lane| !lane.is_empty())
    }

    /// The lane that has been due for longest.
    pub fn next_due(&self, now: Millis) -> Result<Option<LaneId>, Need> {
        let first = self.schedule.first().filter(|(due, _)| *due <= now);
        let unknown_may_be_first =
            self.loaded_until.0 <= now && first.is_none_or(|first| *first > self.loaded_until);
        if unknown_may_be_first && !self.all_known() {
            return Err(Need::DueLanes { after: self.loaded_until });
        }
        Ok(first.map(|(_, id)| *id))
    }

    /// The known lanes that are due, in the order in which they are served.
    pub fn due(&self, now: Millis) -> impl Iterator<Item = &Lane> {
        self.schedule.iter().take_while(move |(due, _)| *due <= now).filter_map(|it| self.get(it.1))
    }

    pub fn heap_bytes(&self) -> usize {
        let ids = self.absent.capacity() + self.unloaded_ids.as_ref().map_or(0, HashSet::capacity);
        // A B-tree's nodes are at least half full.
        self.known.capacity() * size_of::<(LaneId, Lane)>()
            + self.schedule.len() * 2 * size_of::<(Millis, LaneId)>()
            + self.known_bytes
            + ids * size_of::<LaneId>()
    }

    /// No lane is due before this.
    pub fn earliest_due(&self) -> Millis {
        let known = self.schedule.first().map_or(Millis::NEVER, |(due, _)| *due);
        if self.all_known() { known } else { known.min(self.loaded_until.0) }
    }

    pub fn peek(&mut self, lane: LaneId) -> Result<Option<PendingMessage>, Need> {
        let number = match self.get(lane).map_or(Ok(None), Lane::peek) {
            Ok(message) => return Ok(message),
            Err(number) => number,
        };
        let id = PageId { lane, number };
        let page = self.new_pages.remove(&id).ok_or(Need::Page(id))?;
        let first = page.first().copied();
        self.edit(lane, |lane| lane.load_first_page(page));
        Ok(first)
    }

    pub fn push_back(&mut self, lane: LaneId, message: PendingMessage) {
        if let Some((number, page)) = self.edit(lane, |lane| lane.push_back(message)) {
            self.new_pages.insert(PageId { lane, number }, page);
        }
    }

    /// Changes a lane that is known, or that is certain not to exist.
    pub fn edit<T>(&mut self, id: LaneId, change: impl FnOnce(&mut Lane) -> T) -> T {
        let mut lane = self.known.remove(&id).unwrap_or_default();
        self.known_bytes -= lane.heap_bytes();
        self.absent.remove(&id);
        let existed = i64::from(!lane.is_empty());
        self.schedule.remove(&(lane.due, id));
        let result = change(&mut lane);
        self.total += i64::from(!lane.is_empty()) - existed;
        self.known_total -= existed;
        self.changed.insert(id);
        self.insert_known(id, lane);
        result
    }

    fn insert_known(&mut self, id: LaneId, lane: Lane) {
        self.known_bytes += lane.heap_bytes();
        self.known_total += i64::from(!lane.is_empty());
        if lane.due != Millis::NEVER {
            self.schedule.insert((lane.due, id));
        }
        self.known.insert(id, lane);
    }

    /// Moves what must be stored to `changes`.
    pub fn flush(&mut self, changes: &mut Changes) {
        for id in std::mem::take(&mut self.changed) {
            match self.get(id) {
                Some(lane) => changes.lanes.push((id, lane.clone())),
                None => changes.emptied_lanes.push(id),
            }
        }
        changes.used_pages = std::mem::take(&mut self.used_pages);
        changes.pages = std::mem::take(&mut self.new_pages).into_iter().collect();
        for id in &changes.emptied_lanes {
            self.known_bytes -= self.known.remove(id).map_or(0, |lane| lane.heap_bytes());
            if id.key().is_some() && !self.is_known(*id) {
                self.absent.insert(*id);
            }
        }
        if self.known.len() > MAX_CACHED_LANES {
            self.unload();
        }
        if self.all_known() {
            self.unloaded_ids = None;
        }
        if self.all_known() || self.absent.len() > MAX_ABSENT_LANES {
            self.absent.clear();
            self.absent.shrink_to_fit();
        }
        if self.known.is_empty() {
            self.known.shrink_to_fit();
        }
    }

    /// Drops all lanes from memory, and keeps what is known of their ids.
    fn unload(&mut self) {
        let unloaded =
            if self.all_known() { Some(HashSet::default()) } else { self.unloaded_ids.take() };
        let unloaded_ids = unloaded.and_then(|mut ids| {
            ids.extend(self.known.keys().filter(|id| id.key().is_some()));
            (ids.len() <= MAX_UNLOADED_IDS).then_some(ids)
        });
        let absent = std::mem::take(&mut self.absent);
        *self = Self { absent, unloaded_ids, ..Self::new(self.total, self.earliest_due()) };
    }
}
