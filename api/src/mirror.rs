//! The settings for mirroring a topic of another cluster.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Invalid, Name, Validate,
    invalid::{check_bytes, check_count},
};

/// The header in which a mirrored message lists the topics that it has passed through. The entries
/// have the form `CLUSTER/TOPIC`, oldest first, and are separated by commas.
pub const MIRROR_PATH: &str = "rowmq-mirror-path";

const MAX_REMOTES: usize = 64;
const MAX_REMOTE_TOPICS: usize = 1024;
const PREFIX_BYTES: usize = 63;

/// The topic of another cluster whose messages are copied into this one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Mirror {
    /// A cluster that the brokers' configuration names.
    pub remote: Name,
    /// The topic there. By default the one with this topic's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<Name>,
}

impl Mirror {
    pub fn new(remote: Name) -> Self {
        Self { remote, topic: None }
    }
}

/// Another cluster, whose topics this one's may follow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Remote<Secret> {
    /// What a topic's `mirror` calls it.
    pub name: Name,
    /// Its broker, or several with commas between them.
    #[schemars(length(max = 2048), pattern(r"^https?://[^@?#\s]+$"))]
    pub url: String,
    /// The bearer token. Leave it out for an open broker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Secret>,
    /// Certificates in PEM form to trust, instead of the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca: Option<Secret>,
    /// A topic follows through the remote's group PREFIX.TOPIC. Each cluster that follows the
    /// remote needs a prefix of its own.
    pub group_prefix: Name,
    /// The remote's topics that may be followed, or "*" for all.
    #[schemars(length(min = 1, max = MAX_REMOTE_TOPICS), inner(length(max = 253)))]
    pub topics: Vec<String>,
}

impl<Secret> Validate for [Remote<Secret>] {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("remotes", self.len(), MAX_REMOTES)?;
        for (index, remote) in self.iter().enumerate() {
            let checked = match self[..index].iter().find(|other| other.name == remote.name) {
                Some(_) => Err(Invalid::new("name", "is that of an earlier remote; keep one")),
                None => remote.validate(),
            };
            checked.map_err(|fault| fault.within(format_args!("remotes[{index}]")))?;
        }
        Ok(())
    }
}

impl<Secret> Validate for Remote<Secret> {
    fn validate(&self) -> Result<(), Invalid> {
        check_bytes("groupPrefix", Some(&self.group_prefix), PREFIX_BYTES)?;
        // With a dot in a prefix, two clusters could get the same group name `PREFIX.TOPIC`.
        if self.group_prefix.contains('.') {
            return Err(Invalid::new("groupPrefix", "has a dot; use '-' instead"));
        }
        if self.topics.is_empty() {
            return Err(Invalid::new("topics", "is empty; name the topics that may be followed"));
        }
        check_count("topics", self.topics.len(), MAX_REMOTE_TOPICS)?;
        let mut names = self.topics.iter().filter(|topic| *topic != "*");
        names.try_for_each(|name| name.parse::<Name>().map(drop).map_err(|it| it.within("topics")))
    }
}

/// The brokers that share one database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Cluster {
    /// Drawn at random, once.
    pub id: Name,
}

impl Cluster {
    pub fn new(id: Name) -> Self {
        Self { id }
    }
}
