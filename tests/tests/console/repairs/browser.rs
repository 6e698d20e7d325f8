//! Stale pages and double clicks, in headless Chromium.

use std::time::Duration;

use rowmq_tests::{Browser, Relay, eventually, eventually_eq};

use super::*;

/// Submits a button's form twice: the second time once the first has made a message ready. The relay
/// holds the page that follows meanwhile, as a slow link would. The second submit goes around the
/// console's script, so it is the one that a browser without JavaScript sends.
async fn double_click(browser: &Browser, relay: &Relay, label: &str, posted: &str) {
    let script = format!(
        "const button = [...document.querySelectorAll('main button')].find(it => it.textContent == '{label}');
         const isReady = async () => (await (await fetch('./v1/groups/billing/stats')).json()).ready;
         setTimeout(async () => {{
           button.click();
           for (let tries = 0; tries < 200 && !(await isReady()); tries++);
           button.form.submit();
         }})"
    );
    let expected = relay.count(posted) + 2;
    relay.hold("GET /message");
    tokio::join!(browser.run(&script), async {
        eventually("both submits are sent", async || relay.count(posted) == expected).await;
        relay.resume();
    });
}

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn a_second_tab_and_a_double_click_on_a_slow_link_repeat_nothing() {
    let (rig, orders, billing) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let (browser, relay) = (Browser::start().await, Relay::to(rig.broker.url()).await);
    let ids = orders.publish(numbered(0..2)).await;
    give_up(&billing, 2, "timeout").await;
    let page = |id| format!("{}/message?id={id}", relay.url);

    browser.open(&page(&ids[0])).await;
    browser.run("window.tab = window.open(location.href)").await;
    let replay =
        "const button = tab.document.querySelector('td button'); button?.click(); return !!button";
    eventually_eq("the other tab replays", json!(true), async || browser.run(replay).await).await;
    billing.consume(1).await;
    browser.run("tab.close()").await;
    browser.click("Replay").await;
    browser.expect(&format!("message {} is no longer dead", ids[0])).await;
    assert_eq!(billing.counts().await, Counts { dead: 1, ..Counts::NONE });

    relay.set_lag(Duration::from_millis(100));
    browser.open(&page(&ids[1])).await;
    double_click(&browser, &relay, "Replay", "POST /act").await;
    browser.expect("is no longer dead").await;
    assert_eq!(numbers(&billing.consume(1).await), [1]);

    browser.open(&format!("{}/publish?topic=orders", relay.url)).await;
    browser.fill("body", "7").await;
    double_click(&browser, &relay, "Publish", "POST /publish").await;
    browser.expect("Published.").await;
    assert_eq!(billing.counts().await, Counts { ready: 1, ..Counts::NONE });
}
