//! The one way into the service for an adapter.
//!
//! | Module | Job |
//! |---|---|
//! | `service` | What needs no caller: turning a token into a handle, signing in, readiness |
//! | `messaging`, `publish_each`, `transactions` | Publishing, receiving and settling |
//! | `consumers` | Registrations, and sequential consumers |
//! | `configuration`, `accounts` | Topics, groups, tokens, applications and users |
//! | `messages`, `monitoring` | Stored messages and dead letters; stats, alerts and metrics |
//! | `retry` | Retries inside the broker, for protocols whose clients do not retry |
//!
//! Every method first checks the caller's right and then the input, so that a caller without the
//! right learns nothing from the error.

mod accounts;
mod configuration;
mod consumers;
mod messages;
mod messaging;
mod monitoring;
mod publish_each;
mod retry;
mod service;
mod transactions;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rowmq_api::{Name, Origin, Validate};
use rowmq_store::Catalog;

pub use self::{
    accounts::Person,
    monitoring::UnsafeSetting,
    publish_each::OnRefusal,
    retry::{RetryPolicy, RetryUntil},
    service::Service,
};
use crate::{
    Result,
    broker::{Broker, Caller, Right},
};

/// How long a request's methods may reuse the catalog that [`Handle::authorize`] has read. The time
/// is short because a body can arrive slowly. Meanwhile the token may be revoked, or the topic may
/// move to another application.
const CATALOG_REUSE: Duration = Duration::from_millis(5);

/// The service, bound to one caller. Each method authorises the caller and validates its input.
///
/// A handle does not prove that its caller has any right. The token may be unknown, and can be
/// revoked at any time.
#[derive(Clone)]
pub struct Handle {
    service: Service,
    caller: Caller,
    /// The secret that the caller sent. Idempotency keys are scoped by it.
    token: Arc<[u8]>,
    /// The name that the caller gave itself.
    client: Option<Name>,
    /// The catalog that [`Handle::authorize`] has read. `None` in any other handle.
    catalog_read: Option<CatalogRead>,
}

#[derive(Clone)]
struct CatalogRead {
    catalog: Arc<Catalog>,
    at: Instant,
}

impl Handle {
    /// Checks a right early, so that an adapter can refuse a request before it reads the body.
    ///
    /// The returned handle is for the request that has just arrived. Its methods check their own
    /// rights as always, but spare the database a second read of the catalog. Do not use it for a
    /// later request, which must see a token that was revoked in between.
    pub async fn authorize(&self, right: Right<'_>) -> Result<Self> {
        let catalog = self.broker().catalog_to_authorize(&self.caller).await?;
        self.caller.check(&catalog, right)?;
        Ok(Self { catalog_read: Some(CatalogRead { catalog, at: Instant::now() }), ..self.clone() })
    }

    /// Sets the name that traces and the list of producers show for the caller.
    #[must_use]
    pub fn with_client_name(self, client: Option<Name>) -> Self {
        Self { client, ..self }
    }

    fn broker(&self) -> &Broker {
        self.service.broker()
    }

    /// The catalog to check the caller's rights against.
    async fn catalog(&self) -> Result<Arc<Catalog>> {
        match self.catalog_read.as_ref().filter(|read| read.at.elapsed() <= CATALOG_REUSE) {
            Some(read) => Ok(read.catalog.clone()),
            None => self.broker().catalog_to_authorize(&self.caller).await,
        }
    }

    /// Checks that the caller has `right`, and returns the broker to run the operation on.
    async fn allow(&self, right: Right<'_>) -> Result<&Broker> {
        self.caller.check(&*self.catalog().await?, right)?;
        Ok(self.broker())
    }

    /// Like `allow`, but also validates `input`.
    async fn accept(&self, right: Right<'_>, input: &impl Validate) -> Result<&Broker> {
        let broker = self.allow(right).await?;
        input.validate()?;
        Ok(broker)
    }

    /// The sender to record in traces. Call this after authorising, which loads the caller's token
    /// into the cached catalog.
    fn origin(&self) -> Origin {
        self.broker().origin(&self.caller, self.client.clone())
    }
}
