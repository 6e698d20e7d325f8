//! A wrong example fails its page. Without these tests, a broken runner would pass every page.

use rowmq_tests::{
    PATIENCE,
    manual::{Block, BlockKind, Script},
};

/// The error of a page whose second block, in line 4, has this language and text.
async fn failure(language: &str, text: &str) -> String {
    let markdown = format!("```sh\nrowmq serve &\n```\n```{language}\n{text}\n```\n");
    Script::new(Block::parse("page.md", &markdown)).run(PATIENCE).await.expect_err(text)
}

#[tokio::test]
#[ignore = "needs curl and sqlite3; use tests/run"]
async fn a_wrong_example_fails_and_is_named() {
    for (language, text, expected) in [
        ("sh", "rowmq get stats missing\necho next", "error:"),
        ("sh", "reply=$(curl -s localhost:7450/v1/topics/missing | cat)", "404"),
        ("sh", "echo 12\n#> 1", "does not print `1`"),
        ("sh", "echo a; echo b\n#> b\n#> a", "does not print `a`"),
        ("yaml", "kind: Topic\nmetadata: {name: orders}", "apiVersion"),
        ("yaml", "# rowmq serve --config rowmq.yaml\nunknown: 1", "unknown"),
        ("sql", "SELECT * FROM missing;", "no such table"),
    ] {
        let failure = failure(language, text).await;
        assert!(failure.contains("page.md:4") && failure.contains(expected), "{text}: {failure}");
    }
}

#[tokio::test]
async fn a_page_that_names_another_machine_does_not_run() {
    let failure = failure("sh", "echo postgres://db.invalid/rowmq").await;
    assert!(failure.contains("with a local server"), "{failure}");
}

#[test]
fn an_indented_block_is_found() {
    let blocks = Block::parse("page.md", "- A step:\n\n  ```sh\n  helm list\n  ```\n");
    let found: Vec<_> = blocks.iter().map(|it| (it.line, it.kind, it.text.as_str())).collect();
    assert_eq!(found, [(3, BlockKind::KubernetesCommands, "helm list\n")]);
}
