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
//! No method acts before it has checked both the caller's right and the input. For a publish, a
//! receive or a settle with a token, the last check of the right is made by the batch.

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
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use rowmq_api::{Message, Name, Origin, Precondition, Validate, limits};
use rowmq_store::Catalog;

use crate::{
    Result,
    broker::{Broker, Caller, Right},
};

pub use self::{
    accounts::Person,
    monitoring::UnsafeSetting,
    publish_each::OnRefusal,
    retry::{RetryPolicy, RetryUntil},
    service::Service,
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
    /// The W3C Trace Context headers of the caller's request.
    trace_headers: Vec<(&'static str, String)>,
    /// The state in which a write expects its object.
    precondition: Precondition,
    /// The catalog that [`Handle::authorize`] has read. `None` in any other handle.
    catalog_read: Option<CatalogRead>,
}

#[derive(Clone)]
struct CatalogRead {
    /// Weak, so that the handle of a long connection does not keep an old catalog in memory.
    catalog: Weak<Catalog>,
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
        let read = CatalogRead { catalog: Arc::downgrade(&catalog), at: Instant::now() };
        Ok(Self { catalog_read: Some(read), ..self.clone() })
    }

    /// Like [`Handle::authorize`], but lets a token in if the cached catalog gives it the right. So
    /// a token that another broker has just revoked may pass.
    ///
    /// The methods of the handle still refuse such a token. An adapter must call `authorize` before
    /// it sends any reply that is not the success of a method.
    pub async fn admit(self, right: Right<'_>) -> Result<Self> {
        if self.broker().presumes(&self.caller, right) {
            return Ok(self);
        }
        self.authorize(right).await
    }

    /// Sets the name that traces and the list of producers show for the caller.
    #[must_use]
    pub fn with_client_name(self, client: Option<Name>) -> Self {
        Self { client, ..self }
    }

    /// Makes the returned handle refuse to write, delete or edit an object that is not in this
    /// state. The state is checked under the object's lock.
    #[must_use]
    pub fn with_precondition(&self, precondition: impl Into<Precondition>) -> Self {
        Self { precondition: precondition.into(), ..self.clone() }
    }

    /// Sets the W3C Trace Context headers of one request. A publish, an ack or a prepare adds them to
    /// each message that has no trace context of its own. [`Handle::run_in_order`] does not, because
    /// its commands are not parts of one request.
    #[must_use]
    pub fn with_trace_context(self, trace_headers: Vec<(&'static str, String)>) -> Self {
        Self { trace_headers, ..self }
    }

    /// Call this after validating, so that the added bytes cannot get a valid message refused.
    fn propagate_trace(&self, message: &mut Message) {
        let fits = message.headers.len() + self.trace_headers.len() <= limits::MAP_ENTRIES;
        if fits && !message.headers.contains_key("traceparent") {
            let added = self.trace_headers.iter();
            message.headers.extend(added.map(|(name, value)| ((*name).into(), value.clone())));
        }
    }

    fn broker(&self) -> &Broker {
        self.service.broker()
    }

    /// The catalog to check the caller's rights against.
    async fn catalog(&self) -> Result<Arc<Catalog>> {
        let recent = self.catalog_read.as_ref().filter(|read| read.at.elapsed() <= CATALOG_REUSE);
        match recent.and_then(|read| read.catalog.upgrade()) {
            Some(catalog) => Ok(catalog),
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

    /// Like `accept`, for a job that carries the caller's token. Its batch checks the right, so the
    /// catalog is read only before a refusal.
    async fn accept_job(&self, right: Right<'_>, input: &impl Validate) -> Result<&Broker> {
        if self.broker().presumes(&self.caller, right) && input.validate().is_ok() {
            return Ok(self.broker());
        }
        self.accept(right, input).await
    }

    /// The sender to record in traces. Call this after authorising, which loads the caller's token
    /// into the cached catalog.
    fn origin(&self) -> Origin {
        self.broker().origin(&self.caller, self.client.clone())
    }
}
