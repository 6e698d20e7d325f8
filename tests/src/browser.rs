//! Headless Chromium, driven as a person would: by the words on the page.

use std::process::Command;

use fantoccini::{Client, ClientBuilder, Locator, elements::Element};
use hyper_util::client::legacy::connect::HttpConnector;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Http, Port, Process, eventually, eventually_some, temp_dir, tool};

/// A window with a profile of its own. It can reach nothing but loopback.
pub struct Browser {
    window: Client,
    _driver: Process,
    _port: Port,
    _profile: TempDir,
}

impl Browser {
    pub async fn start() -> Self {
        let (port, profile) = (Port::reserve(), temp_dir());
        let url = format!("http://{port}");
        let mut command = Command::new(tool("chromedriver"));
        command.arg(format!("--port={}", url.rsplit(':').next().expect("a port")));
        let driver = Process::spawn("chromedriver", command.env("TMPDIR", profile.path()));
        eventually("chromedriver is up", async || Http::new(&url).is_up("/status").await).await;

        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            // The browser then ends with its driver, however that ends.
            "--remote-debugging-pipe",
            "--window-size=1280,900",
        ];
        // Chromium refuses to start as root with its sandbox.
        flags.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let options = json!({"binary": tool("chromium"), "args": flags, "prefs": {"intl.accept_languages": "en"}});
        let mut builder = ClientBuilder::new(HttpConnector::new());
        builder.capabilities([("goog:chromeOptions".to_owned(), options)].into_iter().collect());
        let window = builder.connect(&url).await.expect("starting Chromium");
        Self { window, _driver: driver, _port: port, _profile: profile }
    }

    pub async fn open(&self, url: &str) {
        self.window.goto(url).await.expect("opening a page");
    }

    pub async fn url(&self) -> String {
        self.window.current_url().await.expect("an address").into()
    }

    /// Clicks the first link or button that reads `words`, and waits for the page that follows.
    pub async fn click(&self, words: &str) {
        self.run("window.isOld = true").await;
        let path = format!("//*[self::a or self::button][normalize-space()='{words}']");
        // A live page may replace the element in between.
        let click = async || self.find(Locator::XPath(&path)).await.click().await.is_ok();
        eventually(&format!("{words} is clicked"), click).await;
        self.wait_for_next_page().await;
    }

    /// Clicks a button twice within 150 ms. The driver itself would wait for the next page between
    /// the clicks.
    pub async fn double_click(&self, words: &str) {
        let path = format!("//button[normalize-space()='{words}']");
        let button = self.find(Locator::XPath(&path)).await;
        let argument = serde_json::to_value(button).expect("an element");
        let script = "window.isOld = true; for (const ms of [0, 150]) setTimeout(() => arguments[0].click(), ms)";
        self.window.execute(script, vec![argument]).await.expect("clicking");
        self.wait_for_next_page().await;
    }

    async fn wait_for_next_page(&self) {
        let is_new = "return !window.isOld && document.readyState == 'complete'";
        eventually("the next page has loaded", async || {
            self.try_run(is_new).await == Some(json!(true))
        })
        .await;
    }

    /// Replaces the text of a field, or chooses one of its values.
    pub async fn fill(&self, name: &str, value: &str) {
        let field = self.find(Locator::Css(&format!("[name='{name}']:not([type=hidden])"))).await;
        if field.tag_name().await.expect("a field") == "select" {
            return field.select_by_value(value).await.expect("a choice");
        }
        field.clear().await.expect("a text field");
        field.send_keys(value).await.expect("typing");
    }

    pub async fn tick(&self, selector: &str) {
        let element = self.find(Locator::Css(selector)).await;
        // The driver would also aim at one that lies under a sticky bar.
        let argument = serde_json::to_value(&element).expect("an element");
        let scroll = "arguments[0].scrollIntoView({block: 'center'})";
        self.window.execute(scroll, vec![argument]).await.expect("scrolling");
        element.click().await.expect("ticking a box");
    }

    /// Waits until the page shows `words`.
    pub async fn expect(&self, words: &str) {
        let shown = async || self.try_run("return document.body.innerText").await;
        let found = async || {
            shown().await.is_some_and(|it| it.as_str().is_some_and(|it| it.contains(words)))
        };
        eventually(&format!("the page shows {words:?}"), found).await;
    }

    pub async fn resize(&self, width: u32, height: u32) {
        self.window.set_window_size(width, height).await.expect("resizing");
    }

    /// What a script returns in the page.
    pub async fn run(&self, script: &str) -> Value {
        self.window.execute(script, Vec::new()).await.expect("running a script")
    }

    async fn try_run(&self, script: &str) -> Option<Value> {
        self.window.execute(script, Vec::new()).await.ok()
    }

    async fn find(&self, locator: Locator<'_>) -> Element {
        eventually_some(&format!("the page has {locator:?}"), async || {
            self.window.find(locator).await.ok()
        })
        .await
    }
}
