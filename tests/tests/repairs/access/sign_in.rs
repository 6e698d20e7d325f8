//! What one broker changes about a user or a token holds on another at once.

use rowmq_tests::on_each_database;

use super::*;

on_each_database!(
    a_password_reset_lifts_the_wait_after_wrong_guesses,
    access_that_one_broker_ends_has_ended_on_another,
);

const NEW_PASSWORD: &str = "another passphrase";

async fn a_password_reset_lifts_the_wait_after_wrong_guesses(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let second = second_broker(&rig, dialect).await;
    let other = second.as_ref().unwrap_or(&rig.broker);
    for _ in 0..5 {
        sign_in(other, "ann", "a guess").await.refused(401, "unauthorized");
    }
    // Lengthens the wait, which a slow machine could otherwise sit out.
    let lengthen = "UPDATE rowmq_attempts SET next_at = next_at + 3600000";
    rig.database.connect().await.execute(lengthen).await;
    rig.http().put("/v1/users/ann", json!({"applications": ["bank"]})).await.ok();
    sign_in(other, "ann", PASSWORD).await.refused(429, "overloaded");

    rig.http().put("/v1/users/ann", json!({"password": NEW_PASSWORD})).await.ok();
    // The count starts again too, so one more mistake starts no wait.
    sign_in(other, "ann", PASSWORD).await.refused(401, "unauthorized");
    sign_in(other, "ann", NEW_PASSWORD).await.ok();
}

async fn access_that_one_broker_ends_has_ended_on_another(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let second = second_broker(&rig, dialect).await;
    let (first, other) = (&rig.broker, second.as_ref().unwrap_or(&rig.broker));
    let signed_in = async |password| {
        let token = sign_in(first, "ann", password).await.ok();
        [first, other].map(|broker| broker.http().with_token(text(&token["token"])))
    };

    let [here, there] = signed_in(PASSWORD).await;
    assert_ends(&there, here.delete("/v1/sessions/current")).await;
    let [here, there] = signed_in(PASSWORD).await;
    let change = json!({"current": PASSWORD, "new": NEW_PASSWORD});
    assert_ends(&there, here.put("/v1/password", change)).await;
    let [_, there] = signed_in(NEW_PASSWORD).await;
    assert_ends(&there, rig.http().put("/v1/users/ann", json!({"password": PASSWORD}))).await;
    let [_, there] = signed_in(PASSWORD).await;
    assert_ends(&there, rig.http().delete("/v1/users/ann")).await;
    rig.http().put("/v1/users/ann", json!({"password": PASSWORD})).await.ok();
    there.get("/v1/topics").await.refused(401, "unauthorized");

    let there = issue(rig.http(), "reader", json!({"read": true}), other).await;
    assert_ends(&there, rig.http().delete("/v1/tokens/reader")).await;
    let there = issue(rig.http(), "reader", json!({"read": true}), other).await;
    let replaced = json!({"read": true, "sha256": "0".repeat(64)});
    assert_ends(&there, rig.http().put("/v1/tokens/reader", replaced)).await;
}

/// The caller is used before `change` runs, so that its broker has cached what lets it in.
async fn assert_ends(caller: &Http, change: impl Future<Output = Answer>) {
    caller.get("/v1/topics").await.ok();
    let answer = change.await;
    assert!(answer.status < 300, "{answer}");
    caller.get("/v1/topics").await.refused(401, "unauthorized");
}
