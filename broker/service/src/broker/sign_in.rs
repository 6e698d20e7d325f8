//! Passwords and sessions. All their state is in the database, so they work on every broker.

use std::sync::Arc;

use argon2::{
    Argon2,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use rowmq_api::{Code, Name, Password, Problem, SignIn, SignedIn, Span, TokenSpec};
use rowmq_commit::{Result, transact};
use rowmq_engine::{Millis, timestamp};
use rowmq_store::{Catalog, Session, SignInAttempts, SignInRow, User};
use tokio::sync::Semaphore;

use super::{Broker, Caller, access::signed_out, publish::digest};

const SESSION_PREFIX: &str = "rowmq_session_";
const HOUR_SECS: i64 = 3600;
const SESSION_TTL: Span = Span::from_secs(12 * HOUR_SECS);
const REMEMBERED_SESSION_TTL: Span = Span::from_secs(30 * 24 * HOUR_SECS);
/// The backoff starts after this many wrong attempts. Each further attempt doubles it, up to
/// `MAX_BACKOFF`.
const FREE_ATTEMPTS: i64 = 5;
const FIRST_BACKOFF: Span = Span::from_secs(15);
const MAX_BACKOFF: Span = Span::from_secs(300);
/// The name under which attempts with the admin token are counted. No user can have this name.
const ADMIN_ATTEMPTS_NAME: &str = "@admin";

/// Hashes and verifies passwords. One hash takes 19 MiB and tens of milliseconds, so only one runs
/// at a time, and only a few sign-ins may wait.
pub(super) struct PasswordHashing {
    waiting: Semaphore,
    running: Arc<Semaphore>,
}

impl Default for PasswordHashing {
    fn default() -> Self {
        Self { waiting: Semaphore::new(32), running: Semaphore::new(1).into() }
    }
}

impl PasswordHashing {
    pub async fn hash(&self, Password(password): Password) -> Result<String, Problem> {
        let hash = self.run(move || Argon2::default().hash_password(password.as_bytes()).ok());
        hash.await?.map(|hash| hash.to_string()).ok_or_else(hashing_failed)
    }

    async fn matches(&self, Password(password): Password, hash: String) -> Result<bool, Problem> {
        let verify = move |hash| Argon2::default().verify_password(password.as_bytes(), &hash);
        self.run(move || PasswordHash::new(&hash).is_ok_and(|hash| verify(hash).is_ok())).await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let permit = self.running.clone().acquire_owned().await;
        // The blocking task owns the permit, because that task continues if the request is
        // cancelled.
        let task = tokio::task::spawn_blocking(move || (work(), permit).0);
        task.await.map_err(|_| hashing_failed())
    }

    /// Takes a place in the queue of sign-ins, or fails if the queue is full.
    fn enter_queue(&self) -> Result<impl Drop, Problem> {
        let busy = |_| Problem::new(Code::Overloaded, "too many are signing in; try again");
        self.waiting.try_acquire().map_err(busy)
    }
}

fn hashing_failed() -> Problem {
    Problem::new(Code::Internal, "hashing the password failed")
}

impl Broker {
    pub async fn sign_in(&self, request: SignIn) -> Result<SignedIn> {
        let wrong = || Problem::new(Code::Unauthorized, "the name or the password is wrong");
        let user =
            self.verify_password(&request.user, request.password).await?.ok_or_else(wrong)?;
        self.start_session(Some(&user.name), request.remember, |_| user.credential).await
    }

    /// Opens a session that lasts only while the admin token has the hash `admin`.
    pub async fn sign_in_with_token(
        &self,
        token: &str,
        admin: &str,
        remember: bool,
    ) -> Result<SignedIn> {
        let _permit = self.passwords.enter_queue()?;
        self.count_attempt(ADMIN_ATTEMPTS_NAME).await?;
        if TokenSpec::hash(token.trim()) != admin {
            return Err(Problem::new(Code::Unauthorized, "that is not the admin token").into());
        }
        self.reset_attempts(ADMIN_ATTEMPTS_NAME).await?;
        self.start_session(None, remember, |secret| admin_credential(secret.as_bytes(), admin))
            .await
    }

    /// Returns the user if `password` is theirs. An unknown name takes as long and also counts as
    /// an attempt, so that the reply does not reveal which names exist.
    pub(super) async fn verify_password(
        &self,
        name: &Name,
        password: Password,
    ) -> Result<Option<Arc<User>>> {
        let _permit = self.passwords.enter_queue()?;
        self.count_attempt(name).await?;
        let Some(user) = self.snapshot().await?.catalog.users.get(name).cloned() else {
            return Ok(self.passwords.hash(password).await.map(|_| None)?);
        };
        if !self.passwords.matches(password, user.password_hash.clone()).await? {
            return Ok(None);
        }
        self.reset_attempts(name).await?;
        Ok(Some(user))
    }

    /// Counts an attempt, or fails during the backoff. An attempt is counted before its password is
    /// checked, so that concurrent guesses all count.
    async fn count_attempt(&self, name: &str) -> Result<()> {
        transact!(self.storage, |tx| {
            let attempts =
                add_attempt(tx.lock_sign_in_attempts(name).await?, tx.read_clock().await?.now)?;
            Ok(tx.upsert_sign_in_attempts(name, attempts).await?)
        })
        .await
    }

    async fn reset_attempts(&self, name: &str) -> Result<()> {
        transact!(self.storage, |tx| Ok(tx
            .upsert_sign_in_attempts(name, SignInAttempts::default())
            .await?))
        .await
    }

    async fn start_session(
        &self,
        user: Option<&Name>,
        remember: bool,
        credential: impl FnOnce(&str) -> i64,
    ) -> Result<SignedIn> {
        let secret =
            SESSION_PREFIX.to_owned() + &BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>());
        let (credential, ttl) =
            (credential(&secret), if remember { REMEMBERED_SESSION_TTL } else { SESSION_TTL });
        transact!(self.storage, |tx| {
            let expires_at = tx.read_clock().await?.now + ttl;
            let row = SignInRow { user: user.cloned(), credential, expires_at };
            tx.insert_sign_in(&TokenSpec::hash(&secret), &row).await?;
            Ok(SignedIn::new(secret.clone(), timestamp(expires_at)))
        })
        .await
    }

    /// The caller that a session token belongs to. `None` if `token` does not have the form of a
    /// session token. `admin` is the hash of the admin token.
    pub async fn resume_session(
        &self,
        token: &[u8],
        admin: Option<&str>,
    ) -> Result<Option<Caller>> {
        if !token.starts_with(SESSION_PREFIX.as_bytes()) {
            return Ok(None);
        }
        let hash = TokenSpec::hash(token);
        // Boxed, so that the requests of programs do not carry this large future.
        let row = Box::pin(async { self.storage.store.read().await?.get_sign_in(&hash).await });
        match row.await?.ok_or_else(signed_out)? {
            SignInRow { user: Some(name), credential, .. } => {
                Ok(Some(Caller::User { name, credential }))
            }
            row if admin.is_some_and(|admin| row.credential == admin_credential(token, admin)) => {
                Ok(Some(Caller::AdminSession))
            }
            _ => Err(signed_out().into()),
        }
    }

    pub async fn sign_out(&self, token: &[u8]) -> Result<()> {
        transact!(self.storage, |tx| Ok(tx.delete_sign_in(&TokenSpec::hash(token)).await?)).await
    }
}

/// Forgets the wrong attempts for a user who has got a new password between two catalogs. They were
/// guesses at the old one, and someone who is locked out asks for a reset to get in.
pub(super) async fn end_backoff_if_password_changed(
    tx: &mut Session,
    name: &Name,
    catalogs: [&Catalog; 2],
) -> Result<()> {
    let [old, new] = catalogs.map(|it| it.users.get(name).map(|user| user.credential));
    if new.is_some() && new != old {
        tx.upsert_sign_in_attempts(name, SignInAttempts::default()).await?;
    }
    Ok(())
}

/// The credential that ties a session to the admin token. The session's secret is not stored, so
/// someone who reads the database learns nothing about the admin token from this value.
fn admin_credential(secret: &[u8], admin: &str) -> i64 {
    let [a, b, c, d, e, f, g, h, ..] = digest(&[secret, admin.as_bytes()]);
    i64::from_be_bytes([a, b, c, d, e, f, g, h])
}

/// Counts one more attempt, and sets the time before which the next attempt is refused.
fn add_attempt(
    SignInAttempts { count, next_at }: SignInAttempts,
    now: Millis,
) -> Result<SignInAttempts, Problem> {
    if now < next_at {
        let seconds = next_at.since(now).millis().unsigned_abs().div_ceil(1000);
        let detail = format!("there were too many wrong attempts; try again in {seconds} s");
        return Err(Problem::new(Code::Overloaded, detail));
    }
    let backoff = match count + 1 - FREE_ATTEMPTS {
        ..0 => Span::ZERO,
        doublings => {
            Span::from_millis(FIRST_BACKOFF.millis() << doublings.min(16)).min(MAX_BACKOFF)
        }
    };
    Ok(SignInAttempts { count: count + 1, next_at: now + backoff })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backoff_starts_with_the_fifth_attempt_and_doubles_up_to_a_bound() {
        let now = Millis(7);
        let backoff = |count| {
            add_attempt(SignInAttempts { count, next_at: now }, now)
                .unwrap()
                .next_at
                .since(now)
                .millis()
        };
        assert_eq!([3, 4, 5, 9, 1000].map(backoff), [0, 15_000, 30_000, 300_000, 300_000]);
        assert_eq!(
            add_attempt(SignInAttempts { count: 5, next_at: Millis(8) }, now).unwrap_err().code,
            Code::Overloaded
        );
    }
}
