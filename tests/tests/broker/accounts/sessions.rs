//! Signing in and out.

use rowmq_tests::{on_each_database, on_each_server};

use super::*;

on_each_database!(a_session_ends_with_its_password_its_user_its_time_or_a_sign_out);
on_each_server!(sessions_and_wrong_attempts_count_on_every_broker);

async fn a_session_ends_with_its_password_its_user_its_time_or_a_sign_out(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let assert_over =
        async |session: Http| session.get("/v1/topics").await.refused(401, "unauthorized");
    let (first, second) = (as_ann(&rig).await, as_ann(&rig).await);
    first.delete("/v1/sessions/current").await.assert_status(204);
    assert_over(first).await;
    second.get("/v1/topics").await.ok();
    rig.database.connect().await.execute("UPDATE rowmq_sign_ins SET expires_at = 1").await;
    assert_over(second).await;

    let (session, change) =
        (as_ann(&rig).await, |current| json!({"current": current, "new": "another passphrase"}));
    session.put("/v1/password", change("wrong")).await.refused(403, "forbidden");
    session.put("/v1/password", change(PASSWORD)).await.assert_status(204);
    assert_over(session).await;
    sign_in(&rig.broker, "ann", PASSWORD).await.refused(401, "unauthorized");
    let token = sign_in(&rig.broker, "ann", "another passphrase").await.ok();
    rig.http().delete("/v1/users/ann").await.assert_status(204);
    rig.http().put("/v1/users/ann", json!({"password": "another passphrase"})).await.ok();
    assert_over(rig.http().with_token(text(&token["token"]))).await;
}

async fn sessions_and_wrong_attempts_count_on_every_broker(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let other = Broker::on(&rig.database).token(ADMIN).start().await;
    let token = sign_in(&rig.broker, "ann", PASSWORD).await.ok();
    other.http().with_token(text(&token["token"])).get("/v1/topics/orders").await.ok();

    let mut sql = rig.database.connect().await;
    for user in ["ann", "nobody"] {
        for broker in [&rig.broker, &other].into_iter().cycle().take(5) {
            let refusal = sign_in(broker, user, "a guess").await.refused(401, "unauthorized");
            assert_eq!(refusal["detail"], "the name or the password is wrong");
        }
    }
    // Lengthens the waits that have begun, which a slow machine could otherwise sit out.
    let waiting = "attempts = 5 AND next_at > 0";
    assert_eq!(
        sql.number(&format!("SELECT COUNT(*) FROM rowmq_attempts WHERE {waiting}")).await,
        2
    );
    sql.execute("UPDATE rowmq_attempts SET next_at = next_at + 3600000").await;
    sign_in(&other, "ann", PASSWORD).await.refused(429, "overloaded");
    sql.execute("UPDATE rowmq_attempts SET next_at = 1").await;
    sign_in(&other, "ann", PASSWORD).await.ok();
}

#[tokio::test]
async fn a_password_is_needed_once_is_never_shown_and_must_not_be_short() {
    let rig = two_applications(Dialect::Sqlite).await;
    for spec in [json!({}), json!({"password": "short"})] {
        rig.http().put("/v1/users/bob", spec).await.assert_invalid("password");
    }
    let admin = rig.http().put("/v1/users/ann", json!({"role": "Admin"})).await.ok();
    assert_eq!(admin, json!({"role": "Admin", "applications": []}));
    let shown = [as_ann(&rig).await.get("/v1/users").await, rig.http().get("/v1/audit").await];
    let shown = shown.map(|answer| answer.ok().to_string()).concat() + &rig.broker.log();
    assert!(!shown.contains(PASSWORD) && !shown.contains("argon2"), "{shown}");
}

#[tokio::test]
async fn an_application_is_deleted_only_when_nothing_belongs_to_it() {
    let rig = two_applications(Dialect::Sqlite).await;
    for name in ["shop", "idle"] {
        rig.http().put(&format!("/v1/applications/{name}"), json!({"owner": "ops"})).await.ok();
    }
    let own = as_ann(&rig).await.get("/v1/applications").await.ok();
    let version = text(&own["applications"][0]["version"]);
    assert_eq!(
        own["applications"],
        json!([{"name": "shop", "spec": {"owner": "ops"}, "version": version}])
    );
    rig.http().delete("/v1/applications/shop").await.refused(409, "conflict");
    rig.http().delete("/v1/applications/idle").await.assert_status(204);
    rig.http().get("/v1/applications/idle").await.refused(404, "not_found");
}
