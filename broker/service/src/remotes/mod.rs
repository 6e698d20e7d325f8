//! The remote clusters that this broker may mirror. They come from the broker's configuration, and
//! a topic's spec can only choose among them.

pub(crate) mod source;

use std::{collections::BTreeMap, time::Duration};

use rowmq_api::{Invalid, Mirror, Name, Remote, Secret, Validate};
use rowmq_client::{Client, Error};

use self::source::Source;

pub struct Remotes(BTreeMap<Name, (Remote<Secret>, Client)>);

impl Remotes {
    pub fn new(remotes: Vec<Remote<Secret>>) -> Result<Self, Invalid> {
        remotes.validate()?;
        let entry = |(index, remote): (usize, Remote<Secret>)| {
            let client =
                client_of(&remote).map_err(|it| it.within(format_args!("remotes[{index}]")))?;
            Ok((remote.name.clone(), (remote, client)))
        };
        remotes.into_iter().enumerate().map(entry).collect::<Result<_, _>>().map(Self)
    }

    /// Returns the source that the topic `local_topic` mirrors, if the configuration allows it.
    pub(crate) fn source(&self, local_topic: &Name, mirror: &Mirror) -> Result<Source, Invalid> {
        let (name, topic) = (&mirror.remote, mirror.topic.as_ref().unwrap_or(local_topic));
        let Some((remote, client)) = self.0.get(name) else {
            let reason =
                format!("there is no remote {name}; use one from the brokers' configuration");
            return Err(Invalid::new("mirror.remote", reason));
        };
        if !remote.topics.iter().any(|allowed| allowed == "*" || **allowed == **topic) {
            let reason = format!(
                "{topic} may not be followed; have it added to the topics of remote {name} in the \
                 brokers' configuration"
            );
            return Err(Invalid::new("mirror.topic", reason));
        }
        // The group's name is derived and cannot be set in the spec. Otherwise a topic's author
        // could take the messages of the remote's own consumers.
        let group = format!("{}.{local_topic}", remote.group_prefix).parse().map_err(|_| {
            Invalid::new(
                "mirror",
                "makes too long a name for the remote's group; shorten the topic's",
            )
        })?;
        Ok(Source { client: client.clone(), group, topic: topic.clone() })
    }
}

/// Builds the client of a remote. Retries are off, because the follower retries by itself.
/// Discovery is off, because the addresses in the remote's registry may be unreachable from another
/// region.
fn client_of(remote: &Remote<Secret>) -> Result<Client, Invalid> {
    let mut builder = Client::builder([&remote.url]).retry_for(Duration::ZERO).discover_every(None);
    if let Some(token) = &remote.token {
        builder = builder.token(token.reveal("token")?);
    }
    if let Some(ca) = &remote.ca {
        builder = builder.root_certificate(ca.reveal("ca")?);
    }
    builder.timeout(Duration::from_secs(20)).build().map_err(|error| match error {
        Error::Invalid(invalid) if invalid.field == "root_certificate" => {
            Invalid::new("ca", invalid.reason)
        }
        Error::Invalid(invalid) => invalid,
        error => Invalid::new("url", error.to_string()),
    })
}
