//! Everything that is spelt differently in the three databases.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Sqlite,
    Postgres,
    /// Also MariaDB and TiDB.
    MySql,
}

/// Each placeholder of a template, with its replacement in SQLite, PostgreSQL and MySQL.
const PLACEHOLDERS: [(&str, [&str; 3]); 10] = [
    (
        "{now}",
        [
            "CAST(round(unixepoch('subsec') * 1000) AS INTEGER)",
            "CAST(floor(extract(epoch FROM statement_timestamp()) * 1000) AS BIGINT)",
            "CAST(FLOOR(UNIX_TIMESTAMP(NOW(3)) * 1000) AS SIGNED)",
        ],
    ),
    // SQLite needs no row locks, because its one writer locks the whole file.
    ("{lock}", ["", "FOR UPDATE", "FOR UPDATE"]),
    // MySQL would scan a small table, and wait for the locks of rows that were not asked for.
    ("{by key}", ["", "", "FORCE INDEX (PRIMARY)"]),
    // Text is stored as bytes: MySQL's collations fold case, and PostgreSQL's text refuses NUL.
    ("{key}", ["BLOB", "BYTEA", "VARBINARY(255)"]),
    ("{data}", ["BLOB", "BYTEA", "MEDIUMBLOB"]),
    // These three are for the outbox, which applications write.
    ("{text}", ["TEXT", "TEXT", "LONGTEXT CHARACTER SET utf8mb4"]),
    ("{integer}", ["INTEGER", "BIGINT", "SIGNED"]),
    (
        "{serial}",
        [
            "INTEGER PRIMARY KEY AUTOINCREMENT",
            "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
            "BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY",
        ],
    ),
    ("{narrow}", ["WITHOUT ROWID", "", "ENGINE = InnoDB"]),
    ("{wide}", ["", "", "ENGINE = InnoDB"]),
];

impl Dialect {
    /// Replaces the placeholders in braces.
    pub fn expand(self, template: &str) -> String {
        let used = PLACEHOLDERS.iter().filter(|(placeholder, _)| template.contains(placeholder));
        used.fold(template.to_owned(), |text, (placeholder, replacements)| {
            text.replace(placeholder, replacements[self as usize])
        })
    }

    /// The clause that makes an insert overwrite `columns` of a row with the same `key`.
    pub fn on_duplicate(self, key: &str, columns: &str) -> String {
        let assign = |column| match self {
            Self::MySql => format!("{column} = VALUES({column})"),
            _ => format!("{column} = excluded.{column}"),
        };
        let assignments = columns.split(", ").map(assign).collect::<Vec<_>>().join(", ");
        match self {
            Self::MySql => format!("ON DUPLICATE KEY UPDATE {assignments}"),
            _ => format!("ON CONFLICT ({key}) DO UPDATE SET {assignments}"),
        }
    }
}
