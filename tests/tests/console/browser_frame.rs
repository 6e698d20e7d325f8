//! Forms, live pages and the layout, in headless Chromium.

use std::time::Duration;

use rowmq_tests::{Browser, Relay};

use super::*;

const VALUES: &str = "return Object.fromEntries(new FormData(document.querySelector('#draft')))";

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn two_people_edit_one_group_and_neither_loses_a_change() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({"description": "a\r\nb"})).await;
    let (ann, bob) = tokio::join!(Browser::start(), Browser::start());
    let url = format!("{}/edit-group?name=billing", rig.broker.url());
    tokio::join!(ann.open(&url), bob.open(&url));
    ann.fill("owner", "ann").await;
    bob.fill("_filter:orders", "tier = 1").await;
    // Enter saves, although the switches come first on the page and belong to the same form.
    bob.fill("lease", "1m\n").await;
    bob.expect("Saved.").await;

    for button in ["Dark", "Edit as YAML", "中文", "用表单编辑", "English", "Save"] {
        ann.click(button).await;
    }
    ann.expect("Someone has changed this since you opened the form").await;
    ann.expect("Filter of orders\ttier = 1\tKept\t–").await;
    assert_eq!(ann.run(VALUES).await["owner"], "ann");
    ann.click("Save").await;
    let spec = group.get().await.ok();
    assert_eq!(
        ["/owner", "/lease", "/description", "/subscriptions/0/filter"]
            .map(|path| spec.pointer(path).unwrap()),
        ["ann", "1m", "a\r\nb", "tier = 1"]
    );

    ann.click("Topics").await;
    ann.fill("q", "not yet searched").await;
    ann.click("Light").await;
    assert_eq!(ann.run(VALUES).await["q"], "not yet searched");
    assert!(ann.url().await.ends_with("/topics"));
}

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn a_double_click_on_a_slow_link_submits_once_and_the_secret_outlasts_a_switch() {
    let (rig, browser) = (two_applications(Dialect::Sqlite).await, Browser::start().await);
    let relay = Relay::to(rig.broker.url()).await;
    browser.open(&format!("{}/sign-in?with=token&back=./edit-token", relay.url)).await;
    browser.fill("token", ADMIN).await;
    browser.click("Sign in").await;
    browser.fill("_new", "checkout").await;
    browser.fill("publish", "orders").await;
    relay.set_lag(Duration::from_millis(600));
    browser.double_click("Save").await;
    relay.set_lag(Duration::ZERO);
    assert_eq!(relay.count("POST /edit-token"), 1);

    browser.click("Dark").await;
    browser.click("中文").await;
    let secret = browser.run("return document.querySelector('pre').textContent").await;
    Topic::new(&rig.http().with_token(text(&secret)), "orders").publish(numbered(0..1)).await;
}

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn a_live_page_follows_its_group_or_says_why_it_does_not() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let (browser, relay) = (Browser::start().await, Relay::to(rig.broker.url()).await);
    browser.open(&format!("{}/group?name=billing", relay.url)).await;
    browser.run("document.querySelector('.stats a').focus()").await;
    topic.publish(numbered(0..1234)).await;
    group.post("pause", json!({})).await.ok();
    browser.expect("Resume").await;
    browser.expect("Ready\n1,234").await;
    let seen = "return [document.activeElement.innerText, document.querySelector('.title .badge').innerText]";
    assert_eq!(browser.run(seen).await, json!(["Ready\n1,234", "Paused"]));

    // The test does not wait for each further turn of the page's timer.
    let refresh_and_expect = async |words| {
        browser.run("return refresh()").await;
        browser.expect(words).await;
    };
    browser.run("getSelection().selectAllChildren(document.querySelector('.stats'))").await;
    topic.publish(numbered(0..1)).await;
    refresh_and_expect("Not up to date while text is selected").await;
    browser.run("getSelection().empty()").await;
    refresh_and_expect("Ready\n1,235").await;
    assert_eq!(browser.run("return document.querySelector('#stale').hidden").await, true);

    relay.set_down(true);
    refresh_and_expect("the broker does not answer").await;
    relay.set_down(false);
    group.force_delete().await;
    refresh_and_expect("This has been deleted").await;
    assert!(!text(&browser.run("return document.body.innerText").await).contains("Resume"));
}

/// Lists each item of a table that is cut off by its cell, or lies under another.
const HIDDEN_ITEMS: &str = r#"
    const hidden = [...document.querySelectorAll("td > *")].filter((item) => {
        item.scrollIntoView({block: "center", inline: "end"});
        const cell = item.parentElement.getBoundingClientRect();
        const range = document.createRange();
        range.selectNodeContents(item);
        const last = [...range.getClientRects()].at(-1);
        if (!last || item.matches(".preformatted")) return false;
        const seen = document.elementFromPoint(last.right - 2, last.top + last.height / 2);
        return last.right > cell.right + 1 || !item.contains(seen);
    });
    const page = document.documentElement;
    return [hidden.map((item) => item.textContent), page.scrollWidth - page.clientWidth];
"#;

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn a_long_name_hides_nothing_on_a_desktop_or_a_phone() {
    let (rig, browser) = (Rig::start(Dialect::Sqlite).await, Browser::start().await);
    let names = [43, 59, 253].map(|length| "W".repeat(length));
    let reason = "Exception: no\n\tat a.b(C.java:1)\nCaused by: timeout";
    for name in &names {
        let topic = rig.topic(name);
        topic.put(json!({"partitions": 2})).await.ok();
        let group = rig.add_group(name, json!({"subscriptions": [{"topic": name}]})).await;
        topic.publish(numbered(0..2)).await;
        group.nack(&group.take(1).await, json!({"dead": true, "reason": reason})).await;
        group.post("pause", json!({})).await.ok();
    }
    let of_each = ["group", "topic", "dead-letters", "edit-group", "delete-group"]
        .map(|page| format!("{page}?name={}", names[2]));
    for width in [1280, 390] {
        browser.resize(width, 900).await;
        for page in of_each.iter().map(String::as_str).chain(["groups", "dead-letters", ""]) {
            browser.open(&format!("{}/{page}", rig.broker.url())).await;
            assert_eq!(browser.run(HIDDEN_ITEMS).await, json!([[], 0]), "{page} at {width}");
        }
        let outside = "return [...document.querySelectorAll('td > *')].filter((it) => it.getBoundingClientRect().right > innerWidth || it.getBoundingClientRect().left < 0).length";
        assert_eq!(browser.run(outside).await, 0, "the overview needs scrolling at {width}");
    }
    let id = &rig.group(&names[0]).dead_letters().await[0]["id"];
    browser.open(&format!("{}/message?id={}", rig.broker.url(), text(id))).await;
    let lines = "const it = document.querySelector('td .preformatted'); return [it.innerText, it.clientHeight >= 3 * parseInt(getComputedStyle(it).lineHeight)]";
    assert_eq!(browser.run(lines).await, json!([reason, true]));
}
