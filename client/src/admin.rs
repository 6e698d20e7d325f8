//! Configuring and inspecting topics and groups.

use reqwest::Method;
use rowmq_api::{
    BrokerInfo, Brokers, Consumer, Consumers, DeadLetters, GroupSpec, GroupStats, Groups, Invalid,
    Kind, Moved, Named, PageQuery, Position, Reasons, Replay, Replayed, Seek, TopicSpec, Topics,
    Validate, limits,
};
use serde::de::DeserializeOwned;
use url::form_urlencoded;

use crate::{
    Client, Error, access::object_path, client::name, discovery::REGISTRY, transport::Request,
};

impl Client {
    /// Creates the topic or replaces its whole spec. Returns the spec as stored.
    pub async fn put_topic(&self, topic: &str, spec: &TopicSpec) -> Result<TopicSpec, Error> {
        self.call(self.change(Method::PUT, topic_path(topic, &self.edit_query(false))?).json(spec)?)
            .await
    }

    /// The topic's spec. A missing topic is an error that [`is_not_found`](Error::is_not_found).
    pub async fn get_topic(&self, topic: &str) -> Result<TopicSpec, Error> {
        self.call(Request::get(topic_path(topic, "")?)).await
    }

    /// Deletes the topic. Without `force`, a topic that has unconsumed messages or dead letters is
    /// refused.
    pub async fn delete_topic(&self, topic: &str, force: bool) -> Result<(), Error> {
        self.delete(topic_path(topic, &self.edit_query(force))?).await
    }

    /// Every topic, by name.
    pub async fn topics(&self) -> Result<Vec<Named<TopicSpec>>, Error> {
        self.list("/v1/topics", |page: Topics| (page.topics, page.next)).await
    }

    /// Creates the group or replaces its whole spec. Returns the spec as stored.
    ///
    /// Without `force`, dropping a subscription that has unconsumed messages or dead letters is
    /// refused.
    pub async fn put_group(
        &self,
        group: &str,
        spec: &GroupSpec,
        force: bool,
    ) -> Result<GroupSpec, Error> {
        self.call(self.change(Method::PUT, group_path(group, &self.edit_query(force))?).json(spec)?)
            .await
    }

    /// The group's spec. A missing group is an error that [`is_not_found`](Error::is_not_found).
    pub async fn get_group(&self, group: &str) -> Result<GroupSpec, Error> {
        self.call(Request::get(group_path(group, "")?)).await
    }

    /// Deletes the group. Without `force`, a group that has unconsumed messages or dead letters is
    /// refused.
    pub async fn delete_group(&self, group: &str, force: bool) -> Result<(), Error> {
        self.delete(group_path(group, &self.edit_query(force))?).await
    }

    /// Stops the group's deliveries until [`resume_group`](Self::resume_group). This works on a
    /// managed group, and no change of the spec ends it.
    pub async fn pause_group(&self, group: &str) -> Result<(), Error> {
        self.call(self.change(Method::POST, group_path(group, "/pause")?)).await
    }

    /// Lets the group go on. This also clears `paused` in the spec, and is refused if the group's
    /// manager has set that.
    pub async fn resume_group(&self, group: &str) -> Result<(), Error> {
        self.call(self.change(Method::POST, group_path(group, "/resume")?)).await
    }

    /// Every group, by name.
    pub async fn groups(&self) -> Result<Vec<Named<GroupSpec>>, Error> {
        self.list("/v1/groups", |page: Groups| (page.groups, page.next)).await
    }

    /// The group's message counts by state, in total and for each partition.
    pub async fn stats(&self, group: &str) -> Result<GroupStats, Error> {
        self.call(Request::get(group_path(group, "/stats")?)).await
    }

    /// One page of the group's dead letters.
    pub async fn dead_letters(&self, group: &str, page: &PageQuery) -> Result<DeadLetters, Error> {
        self.page(&group_path(group, "/dead-letters")?, page).await
    }

    /// The group's dead letters, counted by reason.
    pub async fn reasons(&self, group: &str) -> Result<Reasons, Error> {
        self.call(Request::get(group_path(group, "/dead-letters/reasons")?)).await
    }

    /// Returns dead letters to the group for delivery. The result is their number.
    pub async fn replay(&self, group: &str, which: &Replay) -> Result<u64, Error> {
        let request = Request::new(Method::POST, group_path(group, "/dead-letters/replay")?);
        Ok(self.call::<Replayed>(request.json(which)?).await?.count)
    }

    /// Moves the group to another position in all its topics. Its leases and retries are cleared,
    /// and every older receipt becomes stale.
    pub async fn seek(&self, group: &str, to: Position) -> Result<(), Error> {
        self.call(Request::new(Method::POST, group_path(group, "/seek")?).json(&Seek::new(to))?)
            .await
    }

    /// What a [`seek`](Self::seek) would do to the group's backlog.
    pub async fn preview_seek(&self, group: &str, to: Position) -> Result<Moved, Error> {
        let mut seek = Seek::new(to);
        seek.dry_run = true;
        self.call(Request::new(Method::POST, group_path(group, "/seek")?).json(&seek)?).await
    }

    /// The group's live consumers, by id.
    pub async fn consumers(&self, group: &str) -> Result<Vec<Consumer>, Error> {
        self.list(&consumers_path(group)?, |page: Consumers| (page.consumers, page.next)).await
    }

    /// The live brokers.
    pub async fn brokers(&self) -> Result<Vec<BrokerInfo>, Error> {
        Ok(self.call::<Brokers>(Request::get(REGISTRY)).await?.brokers)
    }

    /// Succeeds once some broker is ready to serve. It does not check the token.
    pub async fn ready(&self) -> Result<(), Error> {
        self.call(Request::get("/readyz")).await
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T, Error> {
        Ok(self.transport.call(request).await?)
    }

    pub(crate) async fn delete(&self, path: String) -> Result<(), Error> {
        match self.transport.call(self.change(Method::DELETE, path)).await {
            // An earlier attempt deleted the object, and its reply was lost.
            Err(failed) if failed.uncertain && failed.error.is_not_found() => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    async fn page<P: DeserializeOwned>(&self, path: &str, page: &PageQuery) -> Result<P, Error> {
        page.validate()?;
        let mut path = format!("{path}?limit={}", page.limit);
        if let Some(cursor) = &page.cursor {
            path.push_str("&cursor=");
            path.extend(form_urlencoded::byte_serialize(cursor.as_bytes()));
        }
        self.call(Request::get(path)).await
    }

    pub(crate) async fn list<P: DeserializeOwned, T>(
        &self,
        path: &str,
        unpack: fn(P) -> (Vec<T>, Option<String>),
    ) -> Result<Vec<T>, Error> {
        let (mut all, mut cursor) = (Vec::new(), None);
        loop {
            let (entries, next) =
                unpack(self.page(path, &PageQuery::new(cursor, limits::PAGE)).await?);
            all.extend(entries);
            if next.is_none() {
                return Ok(all);
            }
            cursor = next;
        }
    }
}

pub(crate) fn topic_path(topic: &str, rest: &str) -> Result<String, Invalid> {
    object_path(Kind::Topic, topic, rest)
}

pub(crate) fn group_path(group: &str, rest: &str) -> Result<String, Invalid> {
    object_path(Kind::Group, group, rest)
}

pub(crate) fn consumers_path(group: &str) -> Result<String, Invalid> {
    Ok(format!("/v1/registry/groups/{}/consumers", name("group", group)?))
}
