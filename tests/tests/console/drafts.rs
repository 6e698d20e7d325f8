//! What was typed outlasts a switch of the view, the theme or the language, and a sign-in.

use super::{forms::with_admin, *};

const ANN: [(&str, &str); 2] = [("user", "ann"), ("password", PASSWORD)];

async fn end_session(rig: &Rig, user: &str, role: &str) {
    let spec = json!({"role": role, "applications": ["shop"], "password": PASSWORD});
    rig.http().put(&format!("/v1/users/{user}"), spec).await.ok();
}

#[tokio::test]
async fn a_switch_keeps_what_was_typed_and_the_version_and_saves_nothing() {
    let (rig, mut admin) = with_admin().await;
    let stored = rig.group("billing").get().await.ok();
    let sheet = admin.open("edit-group?name=billing").await.with("lease", "soon");
    let yaml = sheet.with("owner", MARKUP).press("Edit as YAML", &mut admin).await.sheet();
    let text = yaml.get("_yaml").unwrap().replace("lease: soon", "lease: 1m");

    let broken = yaml.clone().with("_yaml", "a: [").press("Edit as a form", &mut admin).await;
    assert_eq!((broken.status, broken.sheet().get("_yaml")), (400, Some("a: [")));
    let odd = yaml.clone().with("_yaml", "retry: 5\nsubscriptions: [7]\nalerts: []");
    let odd = odd.press("Edit as a form", &mut admin).await.sheet();
    assert_eq!(odd.with("retry.interval", "2s").send(&mut admin).await.status, 400);

    let yaml = yaml.with("_yaml", &format!("{text}alerts:\n  remindEvery: 2h\n"));
    let form = yaml.press("Edit as a form", &mut admin).await.sheet().with("timeout", "5m");
    rig.group("billing").put(merged(stored.clone(), json!({"maxInFlight": 4}))).await.ok();
    let dark = form.press("Dark", &mut admin).await;
    dark.assert_shows(200, r#"data-theme="dark""#);
    let chinese = dark.sheet().press("中文", &mut admin).await;
    chinese.assert_shows(200, "保存");
    assert_eq!(rig.group("billing").get().await.ok()["lease"], stored["lease"]);

    let conflict = chinese.sheet().send(&mut admin).await;
    assert_eq!(conflict.status, 412);
    conflict.sheet().send(&mut admin).await.location();
    let spec = rig.group("billing").get().await.ok();
    assert_eq!(
        ["/owner", "/lease", "/timeout", "/alerts/remindEvery"].map(|it| spec.pointer(it).unwrap()),
        [MARKUP, "1m", "5m", "2h"]
    );
    assert_eq!(spec["maxInFlight"], 4);
}

#[tokio::test]
async fn a_form_comes_back_after_an_expired_sign_in_but_never_with_a_password() {
    let rig = two_applications(Dialect::Sqlite).await;
    let mut ann = Visitor::signed_in(&rig.broker, &ANN).await;
    let publish = ann.open("publish?topic=orders").await.with("form", "text").with("body", MARKUP);
    end_session(&rig, "ann", "Admin").await;
    let sign_in = publish.send(&mut ann).await;
    sign_in.assert_shows(200, "Sign in to get your form back");
    let wrong = sign_in.sheet().with("user", "ann").with("password", "a wrong guess");
    let wrong = wrong.send(&mut ann).await.sheet().with("password", PASSWORD);
    let switched = wrong.press("Dark", &mut ann).await;
    assert!(!switched.html.contains(PASSWORD) && !switched.html.contains("<script>"));
    let back = switched.sheet().with("password", PASSWORD).send(&mut ann).await;
    back.assert_shows(200, "Nothing was saved");
    assert_eq!(rig.group("billing").counts().await, Counts::NONE);
    back.sheet().send(&mut ann).await.location();
    assert_eq!(rig.group("billing").consume(1).await[0]["body"], MARKUP);

    let user = ann.open("edit-user").await.with("_new", "bob").with("password", "bob's own words");
    let large = ann.open("publish?topic=orders").await.with("body", &"7".repeat(20_000));
    end_session(&rig, "ann", "Admin").await;
    let sign_in = user.send(&mut ann).await;
    assert!(sign_in.html.contains("bob") && !sign_in.html.contains("own words"));
    large.send(&mut ann).await.assert_shows(413, "sign in in another tab");
    let back = sign_in.sheet().with("user", "ann").with("password", PASSWORD).send(&mut ann).await;
    assert_eq!(back.sheet().get("_new"), Some("bob"));
    assert!(!back.html.contains(PASSWORD));

    // A reload sends the form of the earlier session again.
    assert_eq!(large.send(&mut ann).await.sheet().get("body"), large.get("body"));
    let foreign = large.request(&ann).header("sec-fetch-site", "cross-site");
    ann.send(foreign).await.assert_shows(403, "came from another site");
    large.with("_typed", "on").send(&mut ann).await.assert_shows(403, "came from another site");
    rig.group("billing").assert_drained().await;
}

#[tokio::test]
async fn another_brokers_cookie_does_not_lock_an_open_broker() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let closed = two_applications(Dialect::Sqlite).await;
    let mut visitor = Visitor::admin(&closed.broker).await;
    visitor.url = rig.broker.url().into();
    for cookie in [visitor.cookies[0].clone(), "rowmq_session=anything".into()] {
        visitor.cookies.insert(0, cookie);
        let page = visitor.get("edit-topic").await;
        assert!(!page.html.contains("Sign out"));
        page.sheet().with("_new", "orders").send(&mut visitor).await.location();
        rig.topic("orders").force_delete().await;
    }
}
