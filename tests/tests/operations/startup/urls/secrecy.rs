//! A URL that asks for TLS gets it, and no option's value is shown.

use std::{fs, process::Command};

use rowmq_tests::{Authority, Dialect, eventually_some, on_each_server, run, temp_dir, tool};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::{TcpListener, TcpStream},
};

use super::*;

on_each_server!(
    a_url_that_asks_for_tls_never_connects_in_clear_text,
    other_clients_options_verify_the_server,
    no_value_of_an_option_is_shown,
);

async fn a_url_that_asks_for_tls_never_connects_in_clear_text(dialect: Dialect) {
    let plain = Database::private(dialect).await;
    for options in [
        "sslMode=VERIFY_IDENTITY",
        "sslMode=REQUIRED&useSSL=false",
        "sslmode=require&sslmode=disable",
        "ssl_mode=require",
        "sslaccept=strict",
        "sslaccept=accept_invalid_certs",
        "ssl=true",
        "useSSL=true",
        "requireSSL=true",
        "verifyServerCertificate=true",
        "tls=skip-verify",
    ] {
        refusal(&with_options(&plain, options), "server does not support TLS").await;
    }
    for name in ["channel_binding", "gssencmode", "sslidentity", "trustCertificateKeyStoreUrl"] {
        refusal(&with_options(&plain, &format!("{name}=require")), name).await;
    }
    let tables = "SELECT COUNT(*) FROM information_schema.tables WHERE table_name LIKE 'rowmq%'";
    assert_eq!(plain.connect().await.number(tables).await, 0);
}

async fn other_clients_options_verify_the_server(dialect: Dialect) {
    let authority = Authority::new().await;
    let database = Database::with_tls(dialect, &authority.issue("IP:127.0.0.1").await).await;
    let file = authority.file();
    for options in ["sslMode=VERIFY_IDENTITY", "sslaccept=strict", "sslrootcert=system"] {
        let other = Authority::new().await;
        let (url, roots) = (with_options(&database, options), other.file());
        let said = serve_with(&url, &[("SSL_CERT_FILE", roots.as_ref())]).await.err();
        assert!(said.is_some_and(|it| it.contains("the authority that signed")), "{options}");
    }
    serve(&with_options(&database, "ssl=true")).await;
    serve(&with_options(&database, &format!("sslaccept=strict&sslcert={}", file.display()))).await;

    let system = [("SSL_CERT_FILE", file.as_ref())];
    let url = with_options(&database, "sslmode=verify-full&sslrootcert=system");
    assert_eq!(serve_with(&url, &system).await.err(), None);
    let misnamed = with_options(&database, "sslrootcert=system").replace("127.0.0.1", "localhost");
    let said = serve_with(&misnamed, &system).await.err().expect("a refusal");
    assert!(said.contains("use a host name that is in the database's certificate"), "{said}");
}

async fn no_value_of_an_option_is_shown(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let log = serve(&with_options(&database, "sslpassword=hunter2")).await.process.log();
    assert!(!log.contains("hunter2"), "{log}");

    let setting =
        if dialect == Dialect::Postgres { "options=-c%20work_mem%3D" } else { "charset=" };
    for (options, words) in [
        ("token=", "the option token"),
        ("sslmode=", "bad value for the option sslmode"),
        ("sslmode=require&sslrootcert=", "cannot read the authority"),
        ("sslpassword=a&b=c&", "percent-encoding"),
        (setting, "the server refuses"),
    ] {
        let said = refusal(&with_options(&database, &format!("{options}hunter2")), words).await;
        assert!(!said.contains("hunter2"), "{said}");
    }
}

#[tokio::test]
async fn a_malformed_line_of_the_password_file_is_not_logged() {
    use std::os::unix::fs::PermissionsExt;
    let (folder, closed) = (temp_dir(), Port::reserve());
    let file = folder.path().join("pgpass");
    fs::write(&file, "127.0.0.1 hunter2\n").unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
    let url = format!("postgres://app@{closed}/queue");
    let said = serve_with(&url, &[("PGPASSFILE", file.as_ref())]).await.err().expect("a refusal");
    assert!(said.contains("cannot open") && !said.contains("hunter2"), "{said}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_certificate_that_cannot_be_used_comes_with_its_remedy() {
    let authority = Authority::new().await;
    let (identity, root) = (authority.issue("IP:127.0.0.1").await, authority.file());
    let openssl = async |arguments: &str| {
        let mut command = Command::new(tool("openssl"));
        command.current_dir(identity.folder()).args(arguments.split(' '));
        run(command).await
    };
    // As PostgreSQL's manual makes them. OpenSSL 3.2 and later have to be asked for version 1.
    openssl("req -new -key tls.key -subj /CN=127.0.0.1 -out tls.csr").await;
    openssl("x509 -req -in tls.csr -key tls.key -out tls.crt").await;
    if !openssl("x509 -in tls.crt -noout -text").await.contains("Version: 1") {
        openssl("req -x509v1 -config /dev/null -key tls.key -subj /CN=old -out tls.crt").await;
    }
    // The harness could not set up a server with that certificate, so OpenSSL does the handshake.
    let (port, mut server) = (Port::reserve(), Command::new(tool("openssl")));
    server.args(["s_server", "-www", "-cert", "tls.crt", "-key", "tls.key", "-accept"]);
    let _server =
        Process::spawn("OpenSSL", server.arg(port.to_string()).current_dir(identity.folder()));
    let mut far =
        eventually_some("it listens", async || TcpStream::connect(port.address()).await.ok()).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("postgres://app@{}/queue", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let (mut near, _) = listener.accept().await?;
        let _request_for_tls = near.read_u64().await?;
        near.write_all(b"S").await?;
        copy_bidirectional(&mut near, &mut far).await
    });
    refusal(&url, "X.509 version 1; issue it again").await;

    fs::copy(&root, identity.certificate_file()).unwrap();
    fs::copy(root.with_file_name("tls.key"), identity.key_file()).unwrap();
    let database = Database::with_tls(Dialect::Postgres, &identity).await;
    refusal(&with_options(&database, &format!("sslrootcert={}", root.display())), "CA:FALSE").await;
    serve(&with_options(&database, "sslmode=require")).await;
}
