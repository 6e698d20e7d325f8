//! Changes to stored rows, as a newer broker or a damaged disk would make them.

use rowmq_tests::Dialect;

use crate::rig::Rig;

/// A column of JSON, with the condition that selects its rows.
pub struct Rows<'a> {
    pub rig: &'a Rig,
    pub dialect: Dialect,
    pub table: &'a str,
    pub column: &'a str,
    pub condition: String,
}

/// A value for a column of bytes.
pub fn bytes(dialect: Dialect, text: &str) -> String {
    match dialect {
        Dialect::Sqlite => format!("CAST('{text}' AS BLOB)"),
        _ => format!("'{text}'"),
    }
}

/// Adds a row to the catalog.
pub async fn add_to_catalog(rig: &Rig, dialect: Dialect, kind: i64, name: &str) {
    let (name, json) = (bytes(dialect, name), bytes(dialect, r#"{"future":1}"#));
    let sql = format!(
        "INSERT INTO rowmq_catalog (id, kind, name, revision, definition) \
         VALUES (7, {kind}, {name}, 7, {json}); {}",
        raise_catalog(dialect)
    );
    rig.database.connect().await.execute(&sql).await;
}

fn raise_catalog(dialect: Dialect) -> String {
    format!(
        "UPDATE rowmq_counters SET value = value + 1 WHERE name = {}",
        bytes(dialect, "catalog")
    )
}

impl<'a> Rows<'a> {
    pub fn catalog(rig: &'a Rig, dialect: Dialect, name: &str) -> Self {
        Self::named(rig, dialect, ["rowmq_catalog", "definition"], name)
    }

    pub fn named(
        rig: &'a Rig,
        dialect: Dialect,
        [table, column]: [&'a str; 2],
        name: &str,
    ) -> Self {
        Self { rig, dialect, table, column, condition: format!("name = {}", bytes(dialect, name)) }
    }

    fn text(&self) -> String {
        match self.dialect {
            Dialect::Sqlite => format!("CAST({} AS TEXT)", self.column),
            Dialect::Postgres => format!("convert_from({}, 'UTF8')", self.column),
            Dialect::MariaDb => self.column.to_owned(),
        }
    }

    pub async fn contain(&self, part: &str) -> bool {
        let (Self { table, condition, .. }, text) = (self, self.text());
        let sql =
            format!("SELECT COUNT(*) FROM {table} WHERE {condition} AND {text} LIKE '%{part}%'");
        self.rig.database.connect().await.number(&sql).await > 0
    }

    pub async fn replace(&self, old: &str, new: &str) {
        assert!(self.contain(old).await, "no row has {old}");
        let Self { table, column, condition, .. } = self;
        let text = format!("REPLACE({}, '{old}', '{new}')", self.text());
        let value = match self.dialect {
            Dialect::Sqlite => format!("CAST({text} AS BLOB)"),
            Dialect::Postgres => format!("convert_to({text}, 'UTF8')"),
            Dialect::MariaDb => text,
        };
        let mut sql = format!("UPDATE {table} SET {column} = {value} WHERE {condition}");
        if *table == "rowmq_catalog" {
            let revise = format!("UPDATE {table} SET revision = revision + 1 WHERE {condition}");
            sql = format!("{sql}; {revise}; {}", raise_catalog(self.dialect));
        }
        self.rig.database.connect().await.execute(&sql).await;
    }
}
