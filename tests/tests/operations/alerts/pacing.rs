//! A channel gets no more messages than it takes, however many incidents and brokers there are.

use std::time::Duration;

use rowmq_tests::{eventually, on_each_server};

use super::{hooks::Manner, *};

on_each_server!(two_brokers_merge_and_pace_what_a_channel_gets, retry_after_holds_a_whole_channel);

/// The database's clock counts whole milliseconds.
const ROUNDING: Duration = Duration::from_millis(2);

fn assert_gaps(hooks: &Hooks, name: &str, least: Duration) {
    for pair in hooks.get(name).times.windows(2) {
        let gap = pair[1] - pair[0];
        assert!(gap + ROUNDING >= least, "{name} got two posts within {gap:?}");
    }
}

async fn two_brokers_merge_and_pace_what_a_channel_gets(dialect: Dialect) {
    const GROUPS: usize = 25;
    let hooks = Hooks::start().await;
    let forms = [("slack", "Slack"), ("robot", "DingTalk"), ("ops", "Webhook")];
    let settings = json!({"channels": forms.map(|(name, form)| hooks.channel(name, form))});
    let rig = rig_with(dialect, settings.clone()).await;
    let _other = broker_with(&rig.database, settings).await;
    alarm_groups(&rig, GROUPS, json!({})).await;

    for (name, pointer, gap) in [("slack", "/text", 1), ("robot", "/text/content", 3)] {
        let told = async || {
            let posts = hooks.get(name).accepted;
            let lines = posts.iter().flat_map(|post| text(post.pointer(pointer).unwrap()).lines());
            sorted(lines.filter_map(|line| Some(line.split_once(", group ")?.1.to_owned())))
        };
        eventually_eq("the groups", sorted((0..GROUPS).map(|it| format!("g{it}"))), told).await;
        assert!(hooks.get(name).attempts < GROUPS, "nothing was merged");
        assert_gaps(&hooks, name, Duration::from_secs(gap));
    }
    hooks.expect(&["Firing Backlog"; GROUPS]).await;
    assert_gaps(&hooks, "ops", Duration::from_millis(200));
}

async fn retry_after_holds_a_whole_channel(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    let _other = broker_with(&rig.database, hooks.settings()).await;
    hooks.set("ops", Manner::RetryAfter("3"));
    alarm_groups(&rig, 3, json!({})).await;
    eventually("it tries again", async || hooks.get("ops").attempts > 1).await;
    assert_gaps(&hooks, "ops", Duration::from_secs(3));
    hooks.set("ops", Manner::Accept);
    hooks.expect(&["Firing Backlog"; 3]).await;
}
