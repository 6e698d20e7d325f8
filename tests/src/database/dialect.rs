use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    Postgres,
    /// MariaDB, unless `ROWMQ_TEST_MYSQL_PRODUCT` is `mysql` or `tidb`.
    MariaDb,
}

/// A database server's program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Product {
    Postgres,
    MariaDb,
    MySql,
    TiDb,
}

impl Product {
    fn of_mysql_dialect() -> Self {
        match std::env::var("ROWMQ_TEST_MYSQL_PRODUCT").as_deref() {
            Ok("mariadb") | Err(_) => Self::MariaDb,
            Ok("mysql") => Self::MySql,
            Ok("tidb") => Self::TiDb,
            Ok(other) => panic!("ROWMQ_TEST_MYSQL_PRODUCT is {other}; use mariadb, mysql or tidb"),
        }
    }
}

impl FromStr for Dialect {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|dialect| dialect.name() == name);
        found.ok_or("use sqlite, postgres or mariadb")
    }
}

impl Dialect {
    pub const ALL: [Self; 3] = [Self::Sqlite, Self::Postgres, Self::MariaDb];

    pub fn name(self) -> &'static str {
        ["sqlite", "postgres", "mariadb"][self as usize]
    }

    /// A commit as a [`Proxy`](crate::Proxy) sees it.
    pub fn commit_bytes(self) -> &'static [u8] {
        // PostgreSQL answers earlier statements of the same packet first, so wait for this answer.
        if self == Self::Postgres { b"C\0\0\0\x0bCOMMIT\0" } else { b"COMMIT\0" }
    }

    pub fn product(self) -> Option<Product> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => Some(Product::Postgres),
            Self::MariaDb => Some(Product::of_mysql_dialect()),
        }
    }
}
