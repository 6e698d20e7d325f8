//! Dumping and restoring with each database's own tools.

use std::{
    fs::{self, File},
    path::Path,
    process::Command,
};

use reqwest::Url;

use super::{Database, Dialect, Product};
use crate::{output, run, temp_dir, tool};

impl Database {
    /// Writes a backup to `file` in the database's usual way.
    pub async fn dump(&self, file: &Path) {
        let (program, flags): (_, &[&str]) = match self.dialect {
            Dialect::Sqlite => {
                let file = file.display().to_string().replace('\'', "''");
                return self.connect().await.execute(&format!("VACUUM INTO '{file}'")).await;
            }
            Dialect::Postgres => ("pg_dump", &["--file"]),
            // TiDB refuses the savepoints that this program uses in a transaction.
            Dialect::MariaDb if self.dialect.product() == Some(Product::TiDb) => {
                ("mariadb-dump", &["--skip-lock-tables", "--result-file"])
            }
            Dialect::MariaDb => ("mariadb-dump", &["--single-transaction", "--result-file"]),
        };
        let mut command = self.client(program);
        command.args(flags).arg(file);
        run(command).await;
    }

    /// Loads a backup from [`dump`](Self::dump) into this database, which must be empty.
    pub async fn restore(&self, file: &Path) {
        let (program, flags): (_, &[&str]) = match self.dialect {
            Dialect::Sqlite => {
                fs::copy(file, self.file()).expect("copying a backup");
                return;
            }
            Dialect::Postgres => ("psql", &["--no-psqlrc", "--set=ON_ERROR_STOP=1"]),
            Dialect::MariaDb => ("mariadb", &["--binary-mode"]),
        };
        let mut command = self.client(program);
        let (folder, mut file) = (temp_dir(), file.to_owned());
        if self.dialect.product() == Some(Product::TiDb) {
            // TiDB lacks MariaDB's default collation, which no column of RowMQ's uses.
            let mut sed = Command::new(tool("sed"));
            sed.env("LC_ALL", "C").arg("s/ COLLATE=latin1_swedish_ci//").arg(&file);
            file = folder.path().join("backup");
            fs::write(&file, output(sed).await.stdout).expect("writing a backup");
        }
        command.args(flags).stdin(File::open(file).expect("opening a backup"));
        run(command).await;
    }

    /// One of the server's command-line clients, aimed at this database.
    fn client(&self, program: &str) -> Command {
        let mut command = Command::new(tool(program));
        if self.dialect == Dialect::Postgres {
            command.args(["--dbname", &self.url]);
            return command;
        }
        let url = Url::parse(&self.url).expect("a database's URL");
        command.args([
            "--no-defaults",
            "--protocol=tcp",
            &format!("--host={}", url.host_str().unwrap_or_default()),
            &format!("--port={}", url.port().unwrap_or(3306)),
            &format!("--user={}", url.username()),
            &format!("--password={}", url.password().unwrap_or_default()),
            url.path().trim_start_matches('/'),
        ]);
        command
    }
}
