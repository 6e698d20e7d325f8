//! Passwords and sessions. All state is in the database, so both hold across brokers.

use std::sync::Arc;

use argon2::{
    Argon2,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use rowmq_api::{Code, Name, Password, Problem, SignIn, SignedIn, TokenSpec};
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::{Attempts, SignInRow, User};
use tokio::sync::Semaphore;

use super::{Broker, Caller, access::signed_out, publish::digest};
use crate::time::timestamp;

const SESSION_PREFIX: &str = "rowmq_session_";
const HOUR: Millis = 3_600_000;
const SESSION_TIME: Millis = 12 * HOUR;
const REMEMBERED_TIME: Millis = 30 * 24 * HOUR;
/// After this many wrong attempts, each doubles the wait for the next, up to the longest.
const FREE_ATTEMPTS: i64 = 5;
const FIRST_WAIT: Millis = 15_000;
const LONGEST_WAIT: Millis = 300_000;
/// What the admin token's attempts are counted under. It is no user's name.
const ADMIN_TOKEN: &str = "@admin";

/// Hashing takes 19 MiB and tens of milliseconds, so one runs at a time and few may wait.
pub(super) struct Passwords {
    waiting: Semaphore,
    running: Arc<Semaphore>,
}

impl Default for Passwords {
    fn default() -> Self {
        Self { waiting: Semaphore::new(32), running: Semaphore::new(1).into() }
    }
}

impl Passwords {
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
        let turn = self.running.clone().acquire_owned().await;
        let working = tokio::task::spawn_blocking(move || (work(), turn).0);
        working.await.map_err(|_| hashing_failed())
    }

    fn admit(&self) -> Result<impl Drop, Problem> {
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
        let user = self.verify(&request.user, request.password).await?.ok_or_else(wrong)?;
        self.start_session(Some(&user.name), request.remember, |_| user.credential).await
    }

    /// Opens a session that lasts only while the admin token has the hash `admin`.
    pub async fn sign_in_with_token(
        &self,
        token: &str,
        admin: &str,
        remember: bool,
    ) -> Result<SignedIn> {
        let _place = self.passwords.admit()?;
        self.count_attempt(ADMIN_TOKEN).await?;
        if TokenSpec::hash(token.trim()) != admin {
            return Err(Problem::new(Code::Unauthorized, "that is not the admin token").into());
        }
        self.forget_attempts(ADMIN_TOKEN).await?;
        self.start_session(None, remember, |secret| seal(secret.as_bytes(), admin)).await
    }

    /// The user, if `password` is theirs. A name that is nobody's takes as long and counts the same.
    pub(super) async fn verify(
        &self,
        name: &Name,
        password: Password,
    ) -> Result<Option<Arc<User>>> {
        let _place = self.passwords.admit()?;
        self.count_attempt(name).await?;
        let Some(user) = self.snapshot().await?.catalog.users.get(name).cloned() else {
            return Ok(self.passwords.hash(password).await.map(|_| None)?);
        };
        if !self.passwords.matches(password, user.password_hash.clone()).await? {
            return Ok(None);
        }
        self.forget_attempts(name).await?;
        Ok(Some(user))
    }

    /// It is counted before it is checked, so that guesses at the same time count too.
    async fn count_attempt(&self, name: &str) -> Result<()> {
        transact!(self.storage, |tx| {
            let attempts = one_more(tx.lock_attempts(name).await?, tx.moment().await?.now)?;
            Ok(tx.save_attempts(name, attempts).await?)
        })
        .await
    }

    async fn forget_attempts(&self, name: &str) -> Result<()> {
        transact!(self.storage, |tx| Ok(tx.save_attempts(name, Attempts::default()).await?)).await
    }

    async fn start_session(
        &self,
        user: Option<&Name>,
        remember: bool,
        credential: impl FnOnce(&str) -> i64,
    ) -> Result<SignedIn> {
        let secret =
            SESSION_PREFIX.to_owned() + &BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>());
        let (credential, time) =
            (credential(&secret), if remember { REMEMBERED_TIME } else { SESSION_TIME });
        transact!(self.storage, |tx| {
            let expires_at = tx.moment().await?.now + time;
            let row = SignInRow { user: user.cloned(), credential, expires_at };
            tx.add_sign_in(&TokenSpec::hash(&secret), &row).await?;
            Ok(SignedIn::new(secret.clone(), timestamp(expires_at)))
        })
        .await
    }

    /// Who `token` belongs to, if it is a session's. `admin` is the hash of the admin token.
    pub async fn resume(&self, token: &[u8], admin: Option<&str>) -> Result<Option<Caller>> {
        if !token.starts_with(SESSION_PREFIX.as_bytes()) {
            return Ok(None);
        }
        let row = self.storage.store.read().await?.sign_in(&TokenSpec::hash(token)).await?;
        match row.ok_or_else(signed_out)? {
            SignInRow { user: Some(name), credential, .. } => {
                Ok(Some(Caller::User { name, credential }))
            }
            row if admin.is_some_and(|admin| row.credential == seal(token, admin)) => {
                Ok(Some(Caller::AdminInPerson))
            }
            _ => Err(signed_out().into()),
        }
    }

    pub async fn sign_out(&self, token: &[u8]) -> Result<()> {
        transact!(self.storage, |tx| Ok(tx.delete_sign_in(&TokenSpec::hash(token)).await?)).await
    }
}

/// Ties a session to the admin token. As the secret is not stored, it tells a reader of the
/// database nothing of the token.
fn seal(secret: &[u8], admin: &str) -> i64 {
    let [a, b, c, d, e, f, g, h, ..] = digest(&[secret, admin.as_bytes()]);
    i64::from_be_bytes([a, b, c, d, e, f, g, h])
}

fn one_more(Attempts { count, next_at }: Attempts, now: Millis) -> Result<Attempts, Problem> {
    if now < next_at {
        let seconds = (next_at - now).unsigned_abs().div_ceil(1000);
        let detail = format!("there were too many wrong attempts; try again in {seconds} s");
        return Err(Problem::new(Code::Overloaded, detail));
    }
    let wait = match count + 1 - FREE_ATTEMPTS {
        ..0 => 0,
        doublings => (FIRST_WAIT << doublings.min(16)).min(LONGEST_WAIT),
    };
    Ok(Attempts { count: count + 1, next_at: now + wait })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_starts_with_the_fifth_attempt_and_doubles_up_to_a_bound() {
        let wait = |count| one_more(Attempts { count, next_at: 7 }, 7).unwrap().next_at - 7;
        assert_eq!([3, 4, 5, 9, 1000].map(wait), [0, 15_000, 30_000, 300_000, 300_000]);
        assert_eq!(
            one_more(Attempts { count: 5, next_at: 8 }, 7).unwrap_err().code,
            Code::Overloaded
        );
    }
}
