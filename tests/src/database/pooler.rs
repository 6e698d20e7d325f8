//! PgBouncer in transaction mode.

use std::{
    fs::{self, Permissions},
    net::SocketAddr,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::Path,
    process::Command,
};

use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::net::TcpStream;

use super::{
    Product,
    server::{PASSWORD, owner_of},
};
use crate::{Port, Process, eventually, temp_dir, tool};

#[derive(Debug)]
pub(super) struct Pooler {
    process: Process,
    pub port: Port,
    folder: TempDir,
}

impl Pooler {
    /// It has fewer connections than one broker opens, so that they are really shared.
    pub async fn before(server: SocketAddr) -> Self {
        let (folder, port) = (temp_dir(), Port::reserve());
        write_settings(folder.path(), &port, server);
        let mut command = Command::new(tool("pgbouncer"));
        command.arg("ini").current_dir(&folder);
        if let Some(owner) = owner_of(Product::Postgres) {
            command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
        }
        let mut process = Process::spawn("PgBouncer", &mut command);
        eventually("PgBouncer accepts connections", async || {
            process.assert_running();
            TcpStream::connect(port.address()).await.is_ok()
        })
        .await;
        Self { process, port, folder }
    }

    /// Has it use another server. Its clients keep their connections.
    pub fn aim_at(&mut self, server: SocketAddr) {
        write_settings(self.folder.path(), &self.port, server);
        self.process.signal(Signal::SIGHUP);
    }
}

fn write_settings(folder: &Path, port: &Port, server: SocketAddr) {
    let settings = format!(
        "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {}\nunix_socket_dir =\nauth_type = plain\nauth_file = users\n\
             pool_mode = transaction\ndefault_pool_size = 6\nserver_login_retry = 1\n",
        server.port(),
        port.number()
    );
    for (name, text) in [("ini", settings), ("users", format!("\"rowmq\" \"{PASSWORD}\"\n"))] {
        let file = folder.join(name);
        fs::write(&file, text).expect("writing PgBouncer's settings");
        fs::set_permissions(file, Permissions::from_mode(0o644)).expect("opening the file");
    }
}
