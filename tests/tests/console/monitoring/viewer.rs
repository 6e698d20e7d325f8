//! What a viewer is offered.

use std::collections::BTreeSet;

use super::*;

#[tokio::test]
async fn a_viewer_is_offered_nothing_that_would_be_refused() {
    let rig = two_applications(Dialect::Sqlite).await;
    failing_message(&rig).await;
    let half = json!({"producer": "checkout", "messages": [{"topic": "orders", "body": MARKUP}]});
    rig.http().post("/v1/transactions", half).await.ok();
    let shared = json!({"application": "shop", "subscriptions": [{"topic": "payments"}]});
    rig.add_group("refunds", shared).await;
    rig.http().put("/v1/users/ann", json!({"role": "Viewer", "applications": ["shop"]})).await.ok();
    let mut viewer = member(&rig).await;

    let (mut seen, mut due) = (BTreeSet::new(), vec!["./".to_owned()]);
    while let Some(page) = due.pop() {
        let Shown { status, html, .. } = viewer.get(&page).await;
        assert_eq!(status, 200, "{page}: {html}");
        assert!(!html.contains("isPwned") && !html.contains("gateway timeout"), "{page}: {html}");
        for target in parts(&html, "action=\"./", "\"") {
            let name = target.split('?').next().unwrap();
            let is_own = ["preferences", "draft", "sign-out", "password"].contains(&name);
            assert!(is_own || page[2..].starts_with(&target), "{page} has a form for {target}");
        }
        let links = parts(&html, "href=\"", "\"").into_iter().filter(|it| it.starts_with("./"));
        due.extend(links.filter(|link| seen.insert(link.clone())));
    }
    for page in ["./group?name=refunds", "./topic?name=orders", "./applications", "./cluster"] {
        assert!(seen.contains(page), "{page}: {seen:?}");
    }
    viewer.get("transactions").await.assert_shows(200, "checkout");
    viewer.get("").await.assert_shows(200, "1 message given up on");
}
