//! Reading and changing the stored catalog.

mod definition;
pub(super) mod refresh;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use rowmq_api::{Kind, Manager, Name, limits};
use rowmq_engine::{Millis, next_serial};

use self::definition::Definition;
use super::counters::Counter;
use crate::{
    Application, Catalog, Feature, Group, Result, Session, Token, Topic, UnreadableRow, User,
    catalog::Requirement,
    sql::{Sql, Table},
};

const CATALOG: Table =
    Table { name: "rowmq_catalog", key: "id", rest: "kind, name, revision, definition" };

/// A change to the catalog. It is made under the catalog's lock, so no other change can run at the
/// same time.
pub struct CatalogEdit {
    /// The catalog with the changes so far.
    pub catalog: Catalog,
    pub now: Millis,
    /// The last number taken from the catalog's counter, which gives both ids and revisions.
    serial: i64,
    /// The changed rows. They are kept by id, so that a row which is changed twice is written once.
    written: BTreeMap<i64, Definition>,
    removed: Vec<i64>,
}

impl CatalogEdit {
    /// Takes a new number for an id or a revision. The numbers after it stay free, so that a topic
    /// or a feed has consecutive ids for its partitions or cursors.
    pub fn new_id(&mut self) -> i64 {
        let id = next_serial(self.serial, self.now);
        self.serial = id + i64::from(limits::PARTITIONS);
        id
    }

    pub fn put_topic(&mut self, topic: Topic) {
        let revision = self.new_id();
        self.put(Definition::Topic(Topic { revision, ..topic }.into()));
    }

    pub fn put_group(&mut self, group: Group) {
        let revision = self.new_id();
        self.put(Definition::Group(Group { revision, ..group }.into()));
    }

    pub fn put_token(&mut self, token: Token) {
        let revision = self.new_id();
        self.put(Definition::Token(Token { revision, ..token }.into()));
    }

    pub fn put_application(&mut self, application: Application) {
        let revision = self.new_id();
        self.put(Definition::Application(Application { revision, ..application }.into()));
    }

    pub fn put_user(&mut self, user: User) {
        let revision = self.new_id();
        self.put(Definition::User(User { revision, ..user }.into()));
    }

    pub fn remove_application(&mut self, name: &str) {
        self.remove_row(self.catalog.applications.get(name).map(|it| it.id));
    }

    pub fn remove_user(&mut self, name: &str) {
        self.remove_row(self.catalog.users.get(name).map(|it| it.id));
    }

    pub fn set_manager(&mut self, kind: Kind, name: &str, manager: Manager) {
        let (manager, Catalog { topics, groups, tokens, .. }) = (Some(manager), &self.catalog);
        match (kind, topics.get(name), groups.get(name), tokens.get(name)) {
            (Kind::Topic, Some(it), _, _) => self.put_topic(Topic { manager, ..Topic::clone(it) }),
            (Kind::Group, _, Some(it), _) => self.put_group(Group { manager, ..Group::clone(it) }),
            (Kind::Token, _, _, Some(it)) => self.put_token(Token { manager, ..Token::clone(it) }),
            _ => {}
        }
    }

    pub fn remove(&mut self, kind: Kind, name: &str) {
        self.remove_row(match kind {
            Kind::Topic => self.catalog.topics.get(name).map(|topic| topic.id.0),
            Kind::Group => self.catalog.groups.get(name).map(|group| group.id.0),
            Kind::Token => self.catalog.tokens.get(name).map(|token| token.id),
        });
    }

    pub fn remove_unreadable(&mut self, row: &UnreadableRow) {
        self.remove_row(Some(row.id));
    }

    /// The groups that this edit may have changed, or whose topics it may have changed.
    pub fn affected_groups(&self) -> impl Iterator<Item = &Name> {
        self.catalog.affected_groups.iter()
    }

    /// Records that no broker may start without `feature`. Release 0.1.0 does not look for such a
    /// row, but it refuses to start anyway, because it does not know the row's kind.
    pub fn require_feature(&mut self, feature: Feature) {
        if !self.catalog.required_features().contains(feature.name) {
            let requirement = Requirement { id: self.new_id(), feature: feature.name.to_owned() };
            self.put(Definition::Requirement(requirement.into()));
        }
    }

    /// Lets brokers without `feature` start again. Call this only once nothing stored uses it.
    pub fn release_feature(&mut self, feature: Feature) {
        let row = self.catalog.requirements.iter().find(|row| row.feature == feature.name);
        self.remove_row(row.map(|row| row.id));
    }

    fn put(&mut self, definition: Definition) {
        definition.clone().add_to(&mut self.catalog);
        self.written.insert(definition.version().id, definition);
    }

    fn remove_row(&mut self, id: Option<i64>) {
        if let Some(id) = id {
            self.catalog.remove_row(id);
            self.written.remove(&id);
            self.removed.push(id);
        }
    }
}

impl Session {
    /// Locks the catalog until the transaction ends, and starts an edit. This lock is first in the
    /// lock order.
    pub async fn lock_catalog(&mut self, cached: Arc<Catalog>) -> Result<CatalogEdit> {
        let serial = self.lock_counter(Counter::Catalog).await?;
        let mut catalog = Arc::unwrap_or_clone(self.get_catalog(serial, cached).await?);
        catalog.restore_hidden_feeds();
        let now = self.read_clock().await?.now;
        Ok(CatalogEdit { catalog, now, serial, written: BTreeMap::new(), removed: Vec::new() })
    }

    /// Stores an edit and returns the new catalog. Writes nothing if the edit has changed nothing.
    pub async fn update_catalog(&mut self, mut edit: CatalogEdit) -> Result<Arc<Catalog>> {
        if !edit.written.is_empty() || !edit.removed.is_empty() {
            let revision = next_serial(edit.serial, edit.now);
            let previous = std::mem::replace(&mut edit.catalog.revision, revision);
            self.upsert_counter(Counter::Catalog, revision).await?;
            let ids = Vec::from_iter(edit.written.keys().chain(&edit.removed).copied());
            self.insert_catalog_change([previous, revision], &ids).await?;
            self.delete_ids(&CATALOG, edit.removed).await?;
            let sql =
                Sql::new("SELECT id, definition FROM rowmq_catalog WHERE id IN (?...)", vec![]);
            let sql = sql.with_list(edit.written.keys().copied());
            let stored = self.query(sql, |row| Ok((row.int::<i64>()?, row.bytes()?))).await?;
            let stored: HashMap<_, _> = stored.into_iter().collect();
            let rows = edit.written.iter().map(|(id, it)| it.row(stored.get(id).map(|it| &it[..])));
            let rows = rows.collect::<Result<_>>()?;
            self.upsert(&CATALOG, rows).await?;
        }
        edit.catalog.hide_unusable_feeds();
        Ok(edit.catalog.into())
    }
}
