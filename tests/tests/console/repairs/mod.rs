//! The pages that find, repair and publish messages.

mod actions;
mod browser;
mod dead_letters;
mod editing;
mod finding;
mod seek;

use rowmq_tests::on_each_database;
use serde_json::Value;

use super::*;

/// `orders` with the groups `billing` and `audit`, and an admin at the console.
struct Desk {
    rig: Rig,
    orders: Topic,
    billing: Group,
    audit: Group,
    admin: Visitor,
    /// On a database server, pages come from one broker and forms go to this other one.
    second: Option<Broker>,
}

impl Desk {
    async fn start(dialect: Dialect) -> Self {
        let rig = two_applications(dialect).await;
        let audit = rig.add_group("audit", json!({"application": "shop"})).await;
        let second = match dialect {
            Dialect::Sqlite => None,
            _ => Some(Broker::on(&rig.database).token(ADMIN).start().await),
        };
        let admin = Visitor::admin(&rig.broker).await;
        Self {
            orders: rig.topic("orders"),
            billing: rig.group("billing"),
            audit,
            admin,
            second,
            rig,
        }
    }

    /// Gets a page, and lets it finish its counting.
    async fn open(&mut self, page: &str) -> Shown {
        let shown = self.admin.get(page).await;
        self.finish(shown).await
    }

    async fn follow(&mut self, page: &Shown, label: &str) -> Shown {
        self.open(&link_of(page, label)).await
    }

    async fn press(&mut self, page: &Shown, label: &str) -> Shown {
        self.submit(page, label, &[]).await
    }

    /// Submits the form of a button, and returns the page on which a browser would end.
    async fn submit(&mut self, page: &Shown, label: &str, typed: &[(&str, &str)]) -> Shown {
        let shown = self.send(page, label, typed).await;
        self.finish(shown).await
    }

    async fn send(&mut self, page: &Shown, label: &str, typed: &[(&str, &str)]) -> Shown {
        let end = page.html.find(&format!(">{label}</button>"));
        let before = &page.html[..end.unwrap_or_else(|| panic!("no {label}: {}", page.html))];
        let form = before.rsplit("<form").next().unwrap();
        let inputs = form.split(r#"<input type="hidden""#).skip(1);
        let hidden =
            Vec::from_iter(inputs.map(|it| (attribute(it, "name"), attribute(it, "value"))));
        let hidden = hidden.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let fields = Vec::from_iter(typed.iter().copied().chain(hidden));
        let action = attribute(form, "action");
        if !form.contains(r#"method="post""#) {
            return self
                .admin
                .send(self.admin.request(Method::GET, &with_query(&action, &fields)))
                .await;
        }
        let first = self.admin.url.clone();
        self.admin.url = self.second.as_ref().map_or(first.clone(), |it| it.url().into());
        let shown = self.admin.post(&action, &fields).await;
        self.admin.url = first;
        shown
    }

    async fn finish(&mut self, mut shown: Shown) -> Shown {
        for _ in 0..1000 {
            shown = match shown.status {
                303 => self.admin.get(shown.location()).await,
                _ if shown.html.contains("data-goes-on") => self.send(&shown, "Go on", &[]).await,
                _ => return shown,
            };
        }
        panic!("the steps do not end: {}", shown.html);
    }

    /// Publishes numbers that `billing` gives up on, and that `audit` has yet to receive.
    async fn kill(&self, numbers: std::ops::Range<u64>, reason: &str) -> Vec<String> {
        let ids = self.orders.publish(numbered(numbers)).await;
        give_up(&self.billing, ids.len(), reason).await;
        ids
    }
}

async fn give_up(group: &Group, count: usize, reason: &str) {
    group.nack(&group.take(count).await, json!({"dead": true, "reason": reason})).await;
}

fn with_query(page: &str, fields: &[(&str, &str)]) -> String {
    let url = reqwest::Url::parse_with_params("http://127.0.0.1/", fields).unwrap();
    format!("{page}?{}", url.query().unwrap_or_default())
}

/// The first value of an attribute in `html`.
fn attribute(html: &str, name: &str) -> String {
    let (_, rest) = html.split_once(&format!(" {name}=\"")).expect(name);
    rest.split('"').next().unwrap().replace("&#34;", "\"").replace("&#38;", "&")
}

/// The address of the first link in the page's content that reads `label`.
#[track_caller]
fn link_of(page: &Shown, label: &str) -> String {
    let content = page.html.split_once("<main").unwrap().1;
    let end = content.find(&format!(">{label}</a>"));
    let before = &content[..end.unwrap_or_else(|| panic!("no {label}: {content}"))];
    attribute(before.rsplit("<a").next().unwrap(), "href")
}

/// The page's words without its markup. Cells are separated by one space.
fn words_of(page: &Shown) -> String {
    let content = page.html.split_once("<main").map_or("", |(_, content)| content);
    let texts = content.split('<').filter_map(|it| Some(it.split_once('>')?.1));
    Vec::from_iter(texts.flat_map(str::split_whitespace)).join(" ").replace("&#34;", "\"")
}

#[track_caller]
fn assert_reads(page: &Shown, status: u16, words: &str) {
    let found = words_of(page);
    assert!(
        page.status == status && found.contains(words),
        "not {status} {words:?}: {} {found}",
        page.status
    );
}
