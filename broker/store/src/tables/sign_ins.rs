//! Sign-ins to the console, and the attempts to sign in.

use rowmq_api::Name;
use rowmq_engine::Millis;

use crate::{
    Result, Session,
    sql::{Row, Sql, Table, values},
};

pub(super) const SIGN_INS: Table =
    Table { name: "rowmq_sign_ins", key: "digest", rest: "name, credential, expires_at" };
pub(super) const SIGN_IN_ATTEMPTS: Table =
    Table { name: "rowmq_attempts", key: "name", rest: "attempts, next_at" };

#[derive(Clone, Debug)]
pub struct SignInRow {
    /// `None` for a sign-in with the admin token.
    pub user: Option<Name>,
    /// Identifies the password or the token that was used. The sign-in ends when that changes.
    pub credential: i64,
    pub expires_at: Millis,
}

/// The attempts to sign in under one name since the last success.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SignInAttempts {
    pub count: i64,
    /// No further attempt is accepted before this time.
    pub next_at: Millis,
}

impl Session {
    pub async fn insert_sign_in(&mut self, hash: &str, row: &SignInRow) -> Result<()> {
        let user = row.user.as_deref().unwrap_or_default();
        self.insert(&SIGN_INS, vec![values![hash, user, row.credential, row.expires_at]]).await
    }

    pub async fn get_sign_in(&mut self, hash: &str) -> Result<Option<SignInRow>> {
        let sql = "SELECT name, credential, expires_at FROM rowmq_sign_ins \
                   WHERE digest = ? AND expires_at > {now}";
        let read = |row: &mut Row| {
            let user = row.optional_name()?;
            Ok(SignInRow { user, credential: row.int()?, expires_at: row.int()? })
        };
        self.query_first(Sql::new(sql, values![hash]), read).await
    }

    pub async fn delete_sign_in(&mut self, hash: &str) -> Result<()> {
        self.execute(SIGN_INS.delete("digest = ?", values![hash])).await.map(drop)
    }

    /// Locks the attempts for `name`. A missing row cannot be locked, so the row is inserted on
    /// first use.
    pub async fn lock_sign_in_attempts(&mut self, name: &str) -> Result<SignInAttempts> {
        let sql = "SELECT attempts, next_at FROM rowmq_attempts {by key} WHERE name = ? {lock}";
        let read = |row: &mut Row| Ok(SignInAttempts { count: row.int()?, next_at: row.int()? });
        if let Some(attempts) = self.query_first(Sql::new(sql, values![name]), read).await? {
            return Ok(attempts);
        }
        self.insert(&SIGN_IN_ATTEMPTS, vec![values![name, 0, 0]]).await?;
        Ok(SignInAttempts::default())
    }

    pub async fn upsert_sign_in_attempts(
        &mut self,
        name: &str,
        attempts: SignInAttempts,
    ) -> Result<()> {
        self.upsert(&SIGN_IN_ATTEMPTS, vec![values![name, attempts.count, attempts.next_at]]).await
    }
}
