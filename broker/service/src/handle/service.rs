//! What an adapter can do before it knows its caller.

use std::{fmt, sync::Arc};

use rowmq_api::{Code, Problem, Settings, SignIn, SignedIn, TokenSpec, Validate};
use rowmq_forward::Admission;
use rowmq_store::TokenHash;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Handle;
use crate::{
    Result,
    broker::{Broker, Caller},
    metrics::Metrics,
};

/// Turns credentials into a [`Handle`]. It is cheap to clone.
#[derive(Clone)]
pub struct Service(Arc<Shared>);

struct Shared {
    broker: Arc<Broker>,
    /// The hash of the admin token. If there is no admin token, every caller is the admin.
    admin_hash: Option<String>,
    /// The same hash, in the form that is compared with each request's.
    admin_digest: Option<TokenHash>,
    metrics: Metrics,
    settings: Settings,
}

impl Service {
    pub(crate) fn new(broker: Arc<Broker>, admin_token: Option<&str>, settings: Settings) -> Self {
        let (admin_hash, metrics) =
            (admin_token.map(TokenSpec::hash), Metrics::new(&broker.storage));
        let admin_digest = admin_token.map(|token| hash(token.as_bytes()));
        Self(Arc::new(Shared { broker, admin_hash, admin_digest, metrics, settings }))
    }

    /// The handle of a program that has sent the admin token or an access token.
    pub fn handle_for_token(&self, token: &[u8]) -> Handle {
        let caller = self.0.admin_digest.map_or(Caller::Admin, |admin| {
            let hash = hash(token);
            let is_admin = hash.0.ct_eq(&admin.0).into();
            if is_admin { Caller::Admin } else { Caller::Bearer(hash) }
        });
        self.handle(caller, token)
    }

    /// The handle of a person who has signed in. It is `None` if `token` is not of the form that
    /// sessions have, and an error if the session has ended.
    pub async fn handle_for_session(&self, token: &[u8]) -> Result<Option<Handle>> {
        let caller = self.broker().resume_session(token, self.0.admin_hash.as_deref()).await?;
        Ok(caller.map(|caller| self.handle(caller, token)))
    }

    /// The handle of a person who has not signed in. It is `None` if the broker has an admin token.
    pub fn handle_without_session(&self) -> Option<Handle> {
        (!self.has_admin_token()).then(|| self.handle(Caller::AdminSession, b""))
    }

    fn handle(&self, caller: Caller, token: &[u8]) -> Handle {
        Handle {
            service: self.clone(),
            caller,
            token: token.into(),
            client: None,
            trace_headers: Vec::new(),
            precondition: Default::default(),
            catalog_read: None,
        }
    }

    /// Checks the proof of another broker that asks to open a link.
    pub fn admit_peer(&self, proof: &[u8]) -> Result<Admission> {
        self.broker().forwarder.admit(proof)
    }

    pub fn has_admin_token(&self) -> bool {
        self.0.admin_hash.is_some()
    }

    /// Whether anyone could sign in with a password.
    pub async fn has_users(&self) -> Result<bool> {
        Ok(!self.broker().snapshot().await?.catalog.users.is_empty())
    }

    pub async fn sign_in(&self, request: SignIn) -> Result<SignedIn> {
        request.validate()?;
        Ok(self.broker().sign_in(request).await?)
    }

    /// Opens a session that lasts only while the broker has this admin token.
    pub async fn sign_in_as_admin(&self, token: &str, remember: bool) -> Result<SignedIn> {
        let missing = || Problem::new(Code::Unauthorized, "this broker has no admin token");
        let admin = self.0.admin_hash.as_deref().ok_or_else(missing)?;
        Ok(self.broker().sign_in_with_token(token, admin, remember).await?)
    }

    /// Ends the session that has this token. Anyone who knows the token may end the session.
    pub async fn sign_out(&self, token: &[u8]) -> Result<()> {
        Ok(self.broker().sign_out(token).await?)
    }

    /// Fails if a publish would fail now. This call does not read the database.
    pub fn check_ready(&self) -> Result<()> {
        let fault = self.broker().health.unready_reason(&self.broker().storage.store);
        fault.map_or(Ok(()), |detail| Err(Problem::new(Code::Unavailable, detail)))
    }

    /// Counts a response for the metrics, with its error's code if it has one.
    pub fn count_response(&self, error: Option<Code>) {
        self.0.metrics.count_response(error);
    }

    pub(super) fn broker(&self) -> &Arc<Broker> {
        &self.0.broker
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub(super) async fn render_metrics(&self) -> Result<String, fmt::Error> {
        self.0.metrics.render(self.broker()).await
    }
}

fn hash(token: &[u8]) -> TokenHash {
    TokenHash(Sha256::digest(token).into())
}
