//! The links between pages, and from pages to other files of the repository.

use rowmq_tests::{
    manual::{pages, read},
    workspace_root,
};

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches(['#', ' ']).chars();
    kept.filter(|it| it.is_alphanumeric() || " -_".contains(*it))
        .collect::<String>()
        .replace(' ', "-")
        .to_lowercase()
}

#[test]
fn every_link_leads_to_a_file_or_a_heading() {
    let others = ["CONTRIBUTING.md", "examples/README.md"].map(String::from);
    let mut broken = Vec::new();
    for page in pages().into_iter().chain(others) {
        let text = read(&page);
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let own = workspace_root().join(&page);
            let target = if file.is_empty() { own } else { own.with_file_name(file) };
            let has_heading =
                || read(&target).lines().any(|it| it.starts_with('#') && anchor(it) == heading);
            if !(target.exists() && (heading.is_empty() || has_heading())) {
                broken.push(format!("{page}: {link}"));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = read("README.md");
    for page in pages().iter().filter(|page| page.starts_with("docs/")) {
        assert!(readme.contains(page), "{page}");
    }
}
