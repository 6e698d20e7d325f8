//! Notices by mail, through aiosmtpd.

use std::{fs, net::TcpStream, path::PathBuf, process::Command, sync::Arc};

use parking_lot::Mutex;
use rowmq_tests::{Dialect, Port, Process, eventually, run, temp_dir, tool, workspace_root};
use serde_json::json;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};

use super::*;

/// An SMTP server that keeps each mail in a file.
struct Smtp {
    port: Port,
    folder: TempDir,
    _process: Process,
}

impl Smtp {
    /// With `tls`, it demands STARTTLS and shows the certificate in [`Self::certificate`].
    async fn start(tls: bool) -> Self {
        let (port, folder) = (Port::reserve(), temp_dir());
        let mut command = Command::new(tool("aiosmtpd"));
        command.current_dir(folder.path()).args(["--nosetuid", "--listen", &port.to_string()]);
        if tls {
            let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                           -subj /CN=mail -addext subjectAltName=IP:127.0.0.1 \
                           -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem";
            let mut openssl = Command::new(tool("openssl"));
            openssl.current_dir(folder.path()).args(request.split_whitespace());
            run(openssl).await;
            command.args(["--tlscert", "cert.pem", "--tlskey", "key.pem"]);
        }
        command.args(["--class", "aiosmtpd.handlers.Mailbox", "box"]);
        let mut process = Process::spawn("aiosmtpd", &mut command);
        eventually("the mail server listens", async || {
            process.assert_running();
            TcpStream::connect(port.to_string()).is_ok()
        })
        .await;
        Self { port, folder, _process: process }
    }

    fn certificate(&self) -> PathBuf {
        self.folder.path().join("cert.pem")
    }

    /// Each mail so far as `ENVELOPE'S RECIPIENT: SUBJECT`, sorted.
    fn mails(&self) -> Vec<String> {
        let files = fs::read_dir(self.folder.path().join("box/new")).unwrap();
        sorted(files.map(|file| {
            let mail = fs::read_to_string(file.unwrap().path()).unwrap();
            let header = |name| mail.lines().find_map(|line| line.strip_prefix(name)).expect(name);
            assert!(header("From: ") == "rowmq@example.com" && mail.contains("\nIncident "));
            format!("{}: {}", header("X-RcptTo: "), header("Subject: "))
        }))
    }
}

#[tokio::test]
#[ignore = "needs aiosmtpd; use tests/run"]
async fn each_recipient_gets_one_mail_over_tls_and_one_on_recovery() {
    let (smtp, database) = (Smtp::start(true).await, Database::new(Dialect::Sqlite).await);
    let url = format!("smtp://{}?tls=required", smtp.port);
    let settings = json!({
        "interval": "100ms",
        "mail": {"url": url, "from": "rowmq@example.com", "allowedDomains": ["example.com"]},
        "channels": [{"name": "duty", "type": "Email", "to": ["a@example.com", "b@example.org"]}],
    });
    let broker = Broker::on(&database).flag("--alerts", settings.to_string());
    let rig =
        Rig { broker: broker.env("SSL_CERT_FILE", smtp.certificate()).start().await, database };
    let alerts = json!({"alerts": {"channels": ["duty"], "email": ["a@example.com"]}});
    let (topic, group) = rig.declare(json!({}), alerts).await;
    kill_one(&topic, &group).await;
    wait_for_kinds(rig.http(), &["DeadLetters"]).await;
    group.replay(json!({"all": true})).await;

    let expected = [
        "a@example.com: [RowMQ alert] DeadLetters: group billing",
        "a@example.com: [RowMQ resolved] DeadLetters: group billing",
        "b@example.org: [RowMQ alert] DeadLetters: group billing",
        "b@example.org: [RowMQ resolved] DeadLetters: group billing",
    ];
    eventually_eq("the mails", expected, async || smtp.mails()).await;
}

#[tokio::test]
#[ignore = "needs aiosmtpd; use tests/run"]
async fn the_example_mails_the_owners_and_posts_to_slack() {
    let (smtp, hooks) = (Smtp::start(false).await, Hooks::start().await);
    let (database, example) =
        (Database::new(Dialect::Sqlite).await, workspace_root().join("examples/alerts"));
    let broker = Broker::on(&database)
        .flag("--config", example.join("rowmq.yaml"))
        .flag("--manifests", example.join("manifests.yaml"))
        .env("SMTP_URL", format!("smtp://{}\n", smtp.port))
        .env("SLACK_URL", hooks.url("slack"));
    let rig = Rig { broker: broker.start().await, database };
    kill_one(&rig.topic("orders"), &rig.group("billing")).await;

    let expected = ["shop@example.com: [RowMQ alert] DeadLetters: topic orders, group billing"];
    eventually_eq("the mails", expected, async || smtp.mails()).await;
    assert!(text(&hooks.nth("slack", 1).await["text"]).contains("DeadLetters: group billing"));
}

#[tokio::test]
#[ignore = "needs aiosmtpd; use tests/run"]
async fn many_incidents_make_few_mails_for_each_recipient() {
    let smtp = Smtp::start(false).await;
    let mail = json!({"url": format!("smtp://{}", smtp.port), "from": "rowmq@example.com"});
    let duty = json!({"name": "duty", "type": "Email", "to": ["a@example.com", "b@example.org"]});
    let rig = rig_with(Dialect::Sqlite, json!({"mail": mail, "channels": [duty]})).await;
    alarm_groups(&rig, 10, json!({"channels": ["duty"]})).await;

    let notices_for = |recipient| {
        let count = |mail: &String| match mail.split_once("[RowMQ] ") {
            Some((_, merged)) => merged.split(' ').next().unwrap().parse().unwrap(),
            None => 1,
        };
        smtp.mails().iter().filter(|mail| mail.starts_with(recipient)).map(count).sum::<usize>()
    };
    eventually_eq("the notices", [10, 10], async || ["a@", "b@"].map(notices_for)).await;
    assert!(smtp.mails().len() < 20, "nothing was merged");
}

/// The commands that a broker with a login sends in clear text, on its first connection to a server
/// that has these extensions and agrees to nothing. Also gives the broker's log.
async fn commands_in_clear_text(extensions: &'static str, rest: &str) -> (Vec<String>, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("smtp://me:hunter2@{}{rest}", listener.local_addr().unwrap());
    let commands = Arc::new(Mutex::new(Vec::new()));
    let heard = commands.clone();
    tokio::spawn(async move {
        let (reader, mut writer) = listener.accept().await.unwrap().0.into_split();
        let (mut lines, mut answer) = (BufReader::new(reader).lines(), "220 mail\r\n");
        while writer.write_all(answer.as_bytes()).await.is_ok()
            && let Ok(Some(line)) = lines.next_line().await
        {
            answer = if line.starts_with("EHLO") { extensions } else { "454 not now\r\n" };
            heard.lock().extend((line != "QUIT").then_some(line));
        }
    });
    let mail = json!({"url": url, "from": "rowmq@example.com"});
    let duty = json!({"name": "duty", "type": "Email", "to": ["a@example.com"], "default": true});
    let rig = rig_with(Dialect::Sqlite, json!({"mail": mail, "channels": [duty]})).await;
    alarm_groups(&rig, 1, json!({})).await;
    eventually("sending fails", async || rig.broker.log().contains("a notice was not sent")).await;
    let commands = commands.lock().clone();
    (commands, rig.broker.log())
}

#[tokio::test]
async fn a_login_waits_for_tls_and_the_greeting_names_a_domain() {
    let offering = "250-mail\r\n250-STARTTLS\r\n250 AUTH PLAIN\r\n";
    let (commands, _) = commands_in_clear_text(offering, "").await;
    assert_eq!(commands, ["EHLO example.com", "STARTTLS"]);

    let lacking = "250-mail\r\n250 AUTH PLAIN\r\n";
    let (commands, log) = commands_in_clear_text(lacking, "/mq.example?tls=opportunistic").await;
    assert_eq!(commands, ["EHLO mq.example"]);
    assert!(log.contains("?tls=none") && !log.contains("hunter2"), "{log}");

    let (commands, _) = commands_in_clear_text(lacking, "?tls=none").await;
    assert!(commands[1].starts_with("AUTH PLAIN "), "{commands:?}");
}
