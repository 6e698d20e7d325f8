//! RowMQ's image, which is the only one here. The Pods of any other stay pending.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::Container;

use super::variables::Entries;

const DOCKERFILE: &str = include_str!("../../../../Dockerfile");
const PROGRAMS: [&str; 2] = ["rowmq", "rowmq-operator"];

/// What follows an instruction, each time that the Dockerfile's last stage has it.
fn instructions(name: &str) -> impl Iterator<Item = &str> {
    let stage = DOCKERFILE.rsplit("\nFROM ").next().unwrap_or_default();
    stage.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix(' '))
}

fn words(name: &str) -> Vec<String> {
    let list = instructions(name).last().unwrap_or("[]");
    serde_json::from_str(list).expect("a list in JSON")
}

pub fn variables() -> Entries {
    let pairs = instructions("ENV").filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

/// The program and its arguments. `command` replaces ENTRYPOINT and CMD, and `args` only CMD.
pub fn command_line(container: &Container) -> Result<(&'static str, Vec<String>)> {
    let image = container.image.as_deref().unwrap_or_default();
    ensure!(image.contains("rowmq"), "there is no image {image}");
    let (command, args) = match (container.command.clone(), container.args.clone()) {
        (Some(command), args) => (command, args.unwrap_or_default()),
        (None, args) => (words("ENTRYPOINT"), args.unwrap_or_else(|| words("CMD"))),
    };
    let mut line = command.into_iter().chain(args);
    let path = line.next().unwrap_or_default();
    let program = PROGRAMS.into_iter().find(|program| Path::new(&path).ends_with(program));
    Ok((program.with_context(|| format!("the image has no program {path}"))?, line.collect()))
}
