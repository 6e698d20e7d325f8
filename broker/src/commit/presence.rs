//! Keeps the consumers that a round hears from registered.

use std::{collections::HashMap, time::Duration};

use rowmq_api::{Name, Registration, Span};
use rowmq_engine::Millis;
use rowmq_store::{ConsumerRow, Presence, Result};

use super::round::Round;

/// A busy consumer's row is written this often, or ten times within a shorter `ttl`.
const RENEW_EVERY: Millis = 1000;

/// The consumers of one group that a round has heard from.
#[derive(Default)]
pub(super) struct Heard {
    /// For each that has spoken anew, rather than only kept a receive waiting, its topics.
    consumers: HashMap<Name, Option<Vec<Name>>>,
}

impl Heard {
    pub fn add(&mut self, consumer: Option<&Name>, anew: Option<&[Name]>) {
        if let Some(name) = consumer {
            let topics = self.consumers.entry(name.clone()).or_default();
            *topics = topics.take().or(anew.map(<[Name]>::to_vec));
        }
    }

    /// Renews them, and returns for each within what time it must be renewed again. One that has
    /// deregistered while its receive waited is left out, and stays deregistered.
    pub async fn renew(self, round: &mut Round<'_>, group: i64) -> Result<HashMap<Name, Duration>> {
        let mut names: Vec<_> = self.consumers.keys().cloned().collect();
        names.sort_unstable();
        let stored: HashMap<_, _> = round.tx.presence(group, &names).await?.into_iter().collect();
        let (mut present, mut overdue) = (HashMap::new(), Vec::new());
        for name in names {
            let Presence { seen_at, ttl } = match stored.get(&name) {
                Some(presence) => *presence,
                None if self.consumers[&name].is_some() => {
                    Presence { seen_at: 0, ttl: Registration::default().ttl.millis() }
                }
                None => continue,
            };
            if round.now - seen_at >= RENEW_EVERY.min(ttl / 10) {
                let mut registration = Registration::default();
                registration.topics = self.consumers[&name].clone().unwrap_or_default();
                overdue.push(ConsumerRow { name: name.clone(), seen_at: round.now, registration });
            }
            present.insert(name, Span::from_millis(ttl / 3).duration());
        }
        round.tx.renew(group, &overdue).await?;
        Ok(present)
    }
}
