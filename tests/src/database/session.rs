use sqlx::{AssertSqlSafe, Connection, MySqlConnection, PgConnection, Row, SqliteConnection};

/// One connection to any of the databases, for what a test cannot do through a broker.
#[derive(Debug)]
pub struct Session(Link);

#[derive(Debug)]
enum Link {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
    MySql(MySqlConnection),
}

/// Evaluates `$body` with whichever type of connection `$session` holds.
macro_rules! with_link {
    ($session:expr, $link:ident => $body:expr) => {
        match &mut $session.0 {
            Link::Sqlite($link) => $body,
            Link::Postgres($link) => $body,
            Link::MySql($link) => $body,
        }
    };
}

impl Session {
    pub async fn open(url: &str) -> sqlx::Result<Self> {
        Ok(Self(match url.split(':').next() {
            Some("sqlite") => Link::Sqlite(SqliteConnection::connect(url).await?),
            Some("mysql") => Link::MySql(MySqlConnection::connect(url).await?),
            _ => Link::Postgres(PgConnection::connect(url).await?),
        }))
    }

    pub(crate) async fn try_execute(&mut self, sql: &str) -> sqlx::Result<()> {
        let statements = sqlx::raw_sql(AssertSqlSafe(sql));
        with_link!(self, link => statements.execute(link).await.map(drop))
    }

    pub(super) async fn close(self) {
        let closed = match self.0 {
            Link::Sqlite(link) => link.close().await,
            Link::Postgres(link) => link.close().await,
            Link::MySql(link) => link.close().await,
        };
        closed.expect("closing a connection");
    }

    /// Runs one or more statements.
    pub async fn execute(&mut self, sql: &str) {
        self.try_execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    }

    /// Runs a query whose answer is one 64-bit integer, such as a `COUNT(*)`.
    pub async fn number(&mut self, sql: &str) -> i64 {
        let query = sqlx::raw_sql(AssertSqlSafe(sql));
        with_link!(self, link => query.fetch_one(link).await.and_then(|row| row.try_get(0)))
            .unwrap_or_else(|error| panic!("{sql}: {error}"))
    }
}
