//! What a person does, in headless Chromium.

use rowmq_tests::{Browser, Database};

use super::*;

async fn sign_in(browser: &Browser, url: &str, fields: &[(&str, &str)]) {
    browser.open(url).await;
    for (name, value) in fields {
        browser.fill(name, value).await;
    }
    browser.click("Sign in").await;
}

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn the_admin_token_opens_an_empty_console_under_a_prefix_and_the_first_steps_work() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker =
        Broker::on(&database).token(ADMIN).flag("--path-prefix", "/tools/mq").start().await;
    let (browser, url) = (Browser::start().await, format!("{}/tools/mq", broker.url()));
    sign_in(&browser, &url, &[("token", "a guess")]).await;
    browser.expect("that is not the admin token").await;
    sign_in(&browser, &url, &[("token", ADMIN)]).await;
    browser.expect(&format!("curl -X POST {url}/v1/topics/orders/messages")).await;

    browser.click("New topic").await;
    browser.fill("_new", "orders").await;
    browser.fill("partitions", "0").await;
    browser.click("Save").await;
    browser.expect("must be from 1 to 256").await;
    assert_eq!(browser.run("return document.activeElement.name").await, "partitions");
    browser.fill("partitions", "4").await;
    browser.click("Save").await;
    assert_eq!(broker.http().get("/v1/topics/orders").await.ok()["partitions"], 4);

    browser.click("Publish").await;
    browser.fill("key", "order-7").await;
    browser.fill("body", r#"{"cents":12345678901234567890}"#).await;
    browser.click("Publish").await;
    browser.expect("{\n  \"cents\": 12345678901234567890\n}").await;

    browser.click("Overview").await;
    Topic::new(broker.http(), "orders").publish(numbered(0..1233)).await;
    // It comes without a reload.
    browser.expect("1,234").await;
    assert!(browser.url().await.starts_with(&url));
    browser.click("Sign out").await;
    browser.expect("There is no default password").await;
}

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn a_member_follows_a_failing_message_replays_it_and_is_refused_anothers_topic() {
    let (rig, browser) = (two_applications(Dialect::Sqlite).await, Browser::start().await);
    let id = failing_message(&rig).await;
    let assert_harmless = async || {
        browser.expect(MARKUP).await;
        assert_eq!(
            browser.run("return [!!window.isPwned, document.images.length]").await,
            json!([false, 1])
        );
    };
    sign_in(&browser, rig.broker.url(), &[("user", "ann"), ("password", PASSWORD)]).await;
    browser.expect("1 message given up on").await;
    browser.click("Inspect").await;
    assert_harmless().await;
    browser.click(&id).await;
    for words in ["Attempt 1: Failed", "gateway timeout", "Attempt 2: Failed", "worker-1"] {
        browser.expect(words).await;
    }
    assert_harmless().await;
    assert_eq!(browser.run("return document.querySelector('pre').textContent").await, MARKUP);

    browser.click("Replay").await;
    browser.expect("Retried by hand").await;
    assert_eq!(texts(&rig.group("billing").consume(1).await, "id"), [id]);

    browser.click("中文").await;
    browser.expect("第 2 次尝试：失败").await;
    browser.click("深色").await;
    let looks =
        "return [document.documentElement.lang, getComputedStyle(document.body).backgroundColor]";
    assert_eq!(browser.run(looks).await, json!(["zh-CN", "rgb(15, 19, 26)"]));
    browser.click("主题").await;
    assert_eq!(browser.run("return document.querySelectorAll('tbody tr').length").await, 1);
    browser.open(&format!("{}/topic?name=payments", rig.broker.url())).await;
    browser.expect("主题 payments 不属于用户 ann 的应用").await;
}

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn a_search_goes_on_and_a_purge_counts_first_and_no_page_is_wider_than_a_phone() {
    let (rig, browser) = (Rig::start(Dialect::Sqlite).await, Browser::start().await);
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let id = failing_message(&rig).await;
    let ids = topic.publish(numbered(0..60)).await;
    let open = async |page: &str| browser.open(&format!("{}/{page}", rig.broker.url())).await;
    open("messages?topic=orders&status=ready").await;
    browser.tick(".more").await;
    browser.tick(&format!("[value='{}']", ids[59])).await;
    browser.click("Mark as done").await;
    browser.expect("This settles 1 message without").await;
    browser.click("Mark as done").await;

    open("topic?name=orders").await;
    browser.click("Purge").await;
    browser.expect("This deletes 61 messages for good.").await;
    assert_eq!(group.counts().await, Counts { ready: 59, dead: 1, ..Counts::NONE });

    browser.resize(390, 800).await;
    let message = format!("message?id={id}");
    for page in [
        "",
        "topics",
        "group?name=billing",
        "messages",
        &message,
        "dead-letters?name=billing",
        "edit-group",
        "help",
    ] {
        open(page).await;
        let overflow =
            "return document.documentElement.scrollWidth - document.documentElement.clientWidth";
        assert_eq!(browser.run(overflow).await, 0, "{page}");
    }
}
