//! The PostgreSQL schema that a URL names for the tables.

use crate::{Error, Result, postgres::Postgres};

/// A name that is safe between quotes in SQL, and in a start-up parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Schema(String);

impl Schema {
    /// The exact name, as Prisma gives it.
    pub fn named(name: &str) -> Option<Self> {
        let is_plain = name.chars().all(|it| it.is_alphanumeric() || matches!(it, '_' | '-'));
        (is_plain && (1..=63).contains(&name.len())).then(|| Self(name.to_owned()))
    }

    /// The first schema of a search path, as JDBC gives it. Tables are created in that schema.
    pub fn first_of(path: &str) -> Option<Self> {
        let first = path.split(',').next()?.trim();
        match first.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(quoted) => Self::named(quoted),
            None => Self::named(&first.to_ascii_lowercase()),
        }
    }

    pub fn quoted(&self) -> String {
        format!("\"{}\"", self.0)
    }

    /// Creates the schema if it is missing. `connection` has the login's own search path.
    pub async fn prepare(&self, connection: &mut Postgres) -> Result<()> {
        // Release 0.1.0 ignored the schema option, so its tables are in the default schema.
        // Creating new tables would abandon its messages and users.
        let has_other_tables = format!(
            "to_regclass('rowmq_counters') IS NOT NULL AND NOT EXISTS (SELECT 1 FROM pg_tables \
             WHERE schemaname = '{}' AND tablename = 'rowmq_counters')",
            self.0
        );
        if is_true(connection, &has_other_tables).await? {
            return Err(unavailable(
                "RowMQ's tables are in the login's default schema, not in the one that the URL \
                 names; remove the option to go on using them, or move them",
            ));
        }
        let is_usable = format!(
            "EXISTS (SELECT 1 FROM pg_namespace \
             WHERE nspname = '{}' AND has_schema_privilege(oid, 'USAGE'))",
            self.0
        );
        if !is_true(connection, &is_usable).await? {
            // Another broker may be creating the schema too, so ignore an error and check the
            // result.
            let create = format!("CREATE SCHEMA {}", self.quoted());
            let _ = connection.run_script(&create).await;
            if !is_true(connection, &is_usable).await? {
                return Err(unavailable(
                    "the login can neither use nor create the schema that the URL names; create \
                     it, and grant USAGE and CREATE on it",
                ));
            }
        }
        Ok(())
    }

    /// Whether a connection has this schema. A pooler may drop the parameter that asks for it.
    pub async fn is_current(&self, connection: &mut Postgres) -> Result<bool> {
        is_true(connection, &format!("current_schema() IS NOT DISTINCT FROM '{}'", self.0)).await
    }
}

/// Evaluates a SQL condition.
pub(super) async fn is_true(connection: &mut Postgres, condition: &str) -> Result<bool> {
    Ok(connection.query_number(&format!("SELECT {condition}")).await? != 0)
}

pub(super) fn unavailable(reason: &str) -> Error {
    Error::Unavailable(reason.to_owned())
}
