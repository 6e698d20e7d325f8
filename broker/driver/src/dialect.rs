//! Everything that is spelt differently in the three databases.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    Postgres,
    /// Also MariaDB and TiDB.
    MySql,
}

/// Each placeholder of a template, with its replacement in SQLite, PostgreSQL and MySQL.
const PLACEHOLDERS: [(&str, [&str; 3]); 11] = [
    (
        "{now}",
        [
            "CAST(round(unixepoch('subsec') * 1000) AS INTEGER)",
            "CAST(floor(extract(epoch FROM statement_timestamp()) * 1000) AS BIGINT)",
            "CAST(FLOOR(UNIX_TIMESTAMP(NOW(3)) * 1000) AS SIGNED)",
        ],
    ),
    (
        "{now micros}",
        [
            "CAST(round(unixepoch('subsec') * 1000) AS INTEGER) * 1000",
            "CAST(extract(epoch FROM statement_timestamp()) * 1000000 AS BIGINT)",
            "CAST(UNIX_TIMESTAMP(NOW(6)) * 1000000 AS SIGNED)",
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
        let mut text = String::with_capacity(template.len() + 64);
        let mut rest = template;
        while let Some(brace) = rest.find('{') {
            let (before, from_brace) = rest.split_at(brace);
            let known = PLACEHOLDERS.iter().find(|(name, _)| from_brace.starts_with(name));
            let (name, replacement) =
                known.map_or(("{", "{"), |(name, by_dialect)| (name, by_dialect[self as usize]));
            text.extend([before, replacement]);
            rest = &from_brace[name.len()..];
        }
        text + rest
    }

    /// An expression that is 0 if `condition` holds. Otherwise it keeps the later writes of the
    /// transaction from having an effect.
    pub fn guard(self, condition: &str) -> String {
        match self {
            // An error would go into the server's log, so the writes test a setting instead.
            Self::Postgres => format!(
                "CASE WHEN {condition} THEN 0 ELSE length(set_config('rowmq.guards', 'failed', true)) END"
            ),
            // MySQL can raise an error only in a stored program, so the sum overflows instead.
            _ => format!("{max} + (({condition}) IS NOT TRUE) - {max}", max = i64::MAX),
        }
    }

    /// The condition that all guards so far have held, where a failed guard is no error.
    pub fn guards_passed(self) -> Option<&'static str> {
        (self == Self::Postgres).then_some("current_setting('rowmq.guards', true) = 'passed'")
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
