//! The Dockerfile and the Compose example, as far as they can be run with no container engine.

use std::{collections::BTreeSet, env, fs, path::Path, process::Command};

use rowmq_tests::{
    Database, Dialect, Http, Port, Process, binary, eventually, run, temp_dir, workspace_root,
};
use serde_json::{Value, json};

use crate::chart_files::{documents, list, read, text};

const TOKEN: &str = "from-the-environment";

/// The arguments of the Dockerfile's only `instruction`.
fn instruction(instruction: &str) -> String {
    let dockerfile = read("Dockerfile").replace("\\\n", " ");
    let found: Vec<_> = dockerfile.lines().filter_map(|l| l.strip_prefix(instruction)).collect();
    assert_eq!(found.len(), 1, "the number of {instruction} instructions");
    found[0].trim().to_owned()
}

/// The arguments of `program` in the Dockerfile's RUN.
fn arguments_of(program: &str) -> Vec<String> {
    let script = instruction("RUN");
    let words = script.split_whitespace().skip_while(|word| *word != program).skip(1);
    words.take_while(|word| *word != "&&").map(str::to_owned).collect()
}

fn cargo(folder: &Path) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    // Cargo sets these for the test. Build scripts that watch them would run again.
    for (name, _) in env::vars() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"].iter().any(|set| name.starts_with(set)) {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(folder);
    cargo
}

/// The programs that the Dockerfile copies into the image.
fn shipped_programs() -> BTreeSet<String> {
    let paths = arguments_of("install");
    paths.iter().filter_map(|path| Some(path.strip_prefix("target/dist/")?.into())).collect()
}

/// It runs in the tests' profile and with their features, so that nothing is compiled twice.
#[tokio::test]
async fn the_build_command_makes_the_programs_that_the_image_ships() {
    let shipped = shipped_programs();
    assert_eq!(Vec::from_iter(&shipped), ["rowmq", "rowmq-operator"]);
    let built: Vec<_> = shipped.iter().map(|program| binary(program)).collect();
    let products = built[0].parent().unwrap();

    let mut arguments = arguments_of("cargo");
    let profile = arguments.iter().position(|argument| argument == "dist").unwrap();
    let own = products.file_name().unwrap().to_str().unwrap();
    arguments[profile] = own.replace("debug", "dev");
    let mut build = cargo(workspace_root());
    build.args(arguments).args(["--examples", "--message-format=json", "--target-dir"]);
    build.arg(products.parent().unwrap());
    let report = run(build).await;
    let messages = report.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let programs = messages.filter(|message| message["target"]["kind"] == json!(["bin"]));
    let made = programs.map(|program| text(&program["target"]["name"]).to_owned());
    assert_eq!(made.collect::<BTreeSet<_>>(), shipped);

    let builder = format!("/rust:{}-", env!("CARGO_PKG_RUST_VERSION"));
    assert!(read("Dockerfile").contains(&builder), "the builder is not {builder}");
}

#[tokio::test]
async fn the_build_context_holds_all_that_cargo_reads() {
    let (rules, context) = (read(".dockerignore"), temp_dir());
    let admitted: Vec<_> = rules.lines().filter_map(|rule| rule.strip_prefix('!')).collect();
    let mut copy = Command::new("cp");
    copy.current_dir(workspace_root()).arg("-R").args(&admitted).arg(context.path());
    run(copy).await;
    let mut resolve = cargo(context.path());
    resolve.args(["tree", "--workspace", "--locked", "--offline", "--depth=0"]);
    run(resolve).await;

    // Beside each program cargo lists its sources, with those of `include_str!`.
    for program in shipped_programs() {
        let sources = fs::read_to_string(binary(&program).with_extension("d")).unwrap();
        let sources = sources.replace(workspace_root().to_str().unwrap(), "ROOT");
        let own: Vec<_> =
            sources.split_whitespace().skip(1).filter_map(|s| s.strip_prefix("ROOT/")).collect();
        assert!(own.iter().any(|source| source.ends_with("main.rs")), "{sources}");
        for source in own.iter().filter(|source| !source.starts_with("target/")) {
            assert!(context.path().join(source).exists(), ".dockerignore leaves out {source}");
        }
    }
}

/// Runs a container's command in `folder`, on a loopback port instead of the image's address.
async fn start(command: &[Value], variables: &[(&str, String)], folder: &Path) -> (Process, Http) {
    assert_eq!(instruction("ENV"), format!("ROWMQ_LISTEN=0.0.0.0:{}", instruction("EXPOSE")));
    let port = Port::reserve();
    let mut program = Command::new(binary(text(&command[0])));
    program.args(command[1..].iter().map(text)).current_dir(folder).env_clear();
    program.env("ROWMQ_LISTEN", port.to_string()).envs(variables.iter().cloned());
    let mut process = Process::spawn("the container's command", &mut program);
    let http = Http::new(format!("http://{port}"));
    eventually("the broker is ready", async || {
        process.assert_running();
        http.is_up("/readyz").await
    })
    .await;
    http.get("/v1/topics").await.assert_status(401);
    (process, http.with_token(TOKEN))
}

#[tokio::test]
async fn the_default_command_keeps_its_messages_in_the_working_folder() {
    assert_eq!(instruction("USER"), "65532:65532");
    let (command, data) = (serde_json::from_str(&instruction("CMD")).unwrap(), temp_dir());
    let variables = [("ROWMQ_ADMIN_TOKEN", TOKEN.to_owned())];
    let (_broker, http) = start(list(&command), &variables, data.path()).await;
    http.post("/v1/topics/orders/messages", json!({"body": 1})).await.ok();
    assert!(data.path().join("rowmq.db").is_file());
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn the_compose_example_starts_a_broker_on_postgres() {
    let (database, empty) = (Database::new(Dialect::Postgres).await, temp_dir());
    let compose = documents(&read("examples/compose/compose.yaml")).remove(0);
    let (service, server) = (&compose["services"]["rowmq"], &compose["services"]["postgres"]);

    let setting = |name| text(&server["environment"][name]);
    let (user, password) = (setting("POSTGRES_USER"), setting("POSTGRES_PASSWORD"));
    let url = format!("postgres://{user}:{password}@postgres:5432/{}", setting("POSTGRES_DB"));
    let variables = service["environment"].as_object().unwrap().iter().map(|(name, value)| {
        let value = match text(value) {
            value if value == url => database.url(),
            value if value.starts_with("${ROWMQ_ADMIN_TOKEN:?") => TOKEN,
            value => panic!("{name} is {value}, which names neither the database nor the token"),
        };
        (name.as_str(), value.to_owned())
    });
    let volume: Vec<_> = text(&service["volumes"][0]).split(':').collect();
    let source = workspace_root().join("examples/compose").join(volume[0]);
    let mount = |word: &Value| if word == volume[1] { json!(source) } else { word.clone() };
    let command: Vec<_> = list(&service["command"]).iter().map(mount).collect();

    let (_broker, http) = start(&command, &variables.collect::<Vec<_>>(), empty.path()).await;
    http.post("/v1/topics/orders/messages", json!({"body": "paid"})).await.ok();
    let received = http.post("/v1/groups/billing/receive", json!({"wait": "20s"})).await.ok();
    assert_eq!(received["messages"][0]["body"], "paid");
    assert_eq!(fs::read_dir(empty.path()).unwrap().count(), 0, "the container is read-only");
}
