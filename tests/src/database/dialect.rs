use std::str::FromStr;

use super::server::Product;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    Postgres,
    MariaDb,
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

    pub(super) fn product(self) -> Option<Product> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => Some(Product::Postgres),
            Self::MariaDb => Some(Product::MariaDb),
        }
    }
}
