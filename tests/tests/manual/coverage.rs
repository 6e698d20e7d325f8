//! The manual mentions everything that the programs' `--help` lists.

use std::process::Command;

use rowmq_tests::{
    binary,
    manual::{files_under, read},
    run,
};

async fn help(program: &str, arguments: &[&str]) -> String {
    let mut command = Command::new(binary(program));
    command.env_clear().args(arguments).arg("--help");
    run(command).await
}

#[tokio::test]
async fn every_setting_is_described() {
    let (help, page) = (help("rowmq", &["serve"]).await, read("docs/reference/configuration.md"));
    let options = help.lines().filter(|it| it.starts_with("  -") || it.starts_with("      --"));
    let flags = options.filter_map(|line| line.split_whitespace().find(|it| it.starts_with("--")));
    let flags: Vec<_> = flags.filter(|flag| *flag != "--help").collect();
    assert!(flags.contains(&"--database"), "{help}");
    for flag in flags {
        assert!(page.contains(&format!("`{flag}`")), "{flag}");
    }
}

#[tokio::test]
async fn every_command_is_described() {
    let manual: String = files_under("docs", "md").iter().map(read).collect();
    for program in ["rowmq", "rowmq-operator"] {
        let help = help(program, &[]).await;
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let listed = listed.take_while(|line| !line.is_empty()).filter(|it| !it.starts_with("   "));
        let commands: Vec<_> = listed.filter_map(|line| line.split_whitespace().next()).collect();
        assert!(!commands.is_empty(), "{help}");
        for command in commands.into_iter().filter(|command| *command != "help") {
            let mentions = [format!("{program} {command}"), format!("`{command}")];
            assert!(mentions.iter().any(|it| manual.contains(it)), "{program} {command}");
        }
    }
}
