//! The group in the remote cluster through which a mirror consumes its source topic.

use rowmq_api::{Code, GroupSpec, Invalid, Mode, Name, Retry, Span};
use rowmq_client::{Client, Error};
use rowmq_commit::Failure;

/// Why a mirror makes no progress.
#[derive(Debug, thiserror::Error)]
pub(crate) enum MirrorError {
    #[error(transparent)]
    Configuration(#[from] Invalid),
    #[error("at the remote: {0}")]
    Remote(#[from] Error),
    #[error("here: {0}")]
    Local(#[from] Failure),
    #[error("the remote's group {0} {1}")]
    Group(Name, &'static str),
    #[error("the remote has no topic {0}; create it, or correct mirror.topic")]
    NoTopic(Name),
    #[error("the topic follows itself; correct mirror, or the remote's url")]
    MirrorsItself,
    #[error("the topic's mirror has just been changed or removed")]
    Changed,
}

pub(crate) struct Source {
    pub(crate) client: Client,
    pub(crate) group: Name,
    pub(crate) topic: Name,
}

pub(crate) const WRONG_SUBSCRIPTIONS: &str = "must subscribe to the followed topic and to no other";

impl Source {
    /// Creates the remote's group if it is missing, and checks that it keeps order and never
    /// dead-letters a message.
    pub(crate) async fn prepare(&self) -> Result<(), MirrorError> {
        let spec = match self.client.get_group(&self.group).await {
            Err(error) if error.is_not_found() => self.create().await?,
            Err(error) if error.code() == Some(Code::Forbidden) => {
                return Err(
                    self.group_error("is not among those that the token may consume as; add it")
                );
            }
            found => found?,
        };
        check_group(&spec, &self.topic).map_err(|reason| self.group_error(reason))?;
        if self.client.stats(&self.group).await?.partitions.is_empty() {
            return Err(MirrorError::NoTopic(self.topic.clone()));
        }
        Ok(())
    }

    async fn create(&self) -> Result<GroupSpec, MirrorError> {
        let mut spec = GroupSpec::new([self.topic.clone()]);
        (spec.mode, spec.retry) = (Mode::Ordered, Some(Retry::fixed(0, Span::from_secs(1))));
        match self.client.put_group(&self.group, &spec, false).await {
            // A topic that spreads a key over several partitions refuses `Ordered`. `Serial` keeps
            // the only order that such a topic has, which is that of each partition.
            Err(error) if error.code() == Some(Code::Conflict) => {
                spec.mode = Mode::Serial;
                Ok(self.client.put_group(&self.group, &spec, false).await?)
            }
            Err(error) if error.code() == Some(Code::Forbidden) => Err(self.group_error(
                "does not exist; create it there, Ordered and with retry.maxAttempts 0",
            )),
            created => Ok(created?),
        }
    }

    pub(crate) fn group_error(&self, reason: &'static str) -> MirrorError {
        MirrorError::Group(self.group.clone(), reason)
    }
}

fn check_group(spec: &GroupSpec, topic: &Name) -> Result<(), &'static str> {
    let [subscription] = &spec.subscriptions[..] else { return Err(WRONG_SUBSCRIPTIONS) };
    let retry = subscription.retry.as_ref().or(spec.retry.as_ref());
    if subscription.topic != *topic {
        Err(WRONG_SUBSCRIPTIONS)
    } else if spec.mode_of(subscription) == Mode::Parallel || spec.broadcasts(subscription) {
        Err("would reorder or miss messages; make it Ordered, without broadcast")
    } else if retry.is_none_or(|retry| retry.max_attempts != 0) {
        Err("would give up on messages; set its retry.maxAttempts to 0")
    } else {
        Ok(())
    }
}
