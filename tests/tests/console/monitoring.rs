//! The pages that show figures and lists.

mod commands;
mod lists;
mod trouble;
mod viewer;

use super::*;

async fn member(rig: &Rig) -> Visitor {
    Visitor::signed_in(&rig.broker, &[("user", "ann"), ("password", PASSWORD)]).await
}

/// Each part of `html` that is between `start` and the next `end`, as text.
fn parts(html: &str, start: &str, end: &str) -> Vec<String> {
    let parts = html.split(start).skip(1).map(|rest| rest.split(end).next().unwrap());
    let entities = [("&#34;", "\""), ("&#39;", "'"), ("&#38;", "&")];
    let unescape =
        |part: &str| entities.iter().fold(part.to_owned(), |it, (from, to)| it.replace(from, to));
    parts.map(unescape).collect()
}

/// The groups that a page links to by name, in order.
fn groups_in(shown: &Shown) -> Vec<String> {
    parts(&shown.html, r#"<a class="text plain" href="./group?name="#, "\"")
}

/// The target of the first link with these words.
#[track_caller]
fn link_named(shown: &Shown, words: &str) -> String {
    let links = parts(&shown.html, "href=\"", "</a>");
    let found = links.iter().find(|it| it.ends_with(&format!(">{words}")));
    found
        .unwrap_or_else(|| panic!("no link {words}: {}", shown.html))
        .split('"')
        .next()
        .unwrap()
        .into()
}
