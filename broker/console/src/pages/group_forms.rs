//! Creating, changing, pausing, moving and deleting a group.

use rowmq_api::{Code as Refusal, GroupSpec, Invalid, Kind, Name, Object, Position, Seek};
use serde_json::{Value, json};

use super::{common::*, editor::*, topic_forms::forced};

/// The fields of the subscriptions have no place in the spec, as they are merged by topic.
const TOPICS: &str = "_subscriptions";

pub(super) async fn edit(visit: &Visit) -> Result<Reply> {
    let handle = visit.handle()?;
    let spec = match visit.optional("name")? {
        Some(name) => handle.group(&name).await?.spec,
        None => GroupSpec::new(visit.optional("topic")?).stored(),
    };
    let mut editor =
        Editor::new(visit, "groups", t("New group"), &spec, fields(visit, &spec))?.with_yaml();
    if !visit.posted {
        return editor.show();
    }
    editor.spec["subscriptions"] = subscriptions(&editor.form, &spec);
    let saving = async {
        let (name, spec) = editor.read(Object::Group).await?;
        handle.put_group(&name, spec, &forced(visit.is_set("_force"))).await?;
        Ok(saved("group", &name))
    };
    let saved: Result<Reply> = saving.await;
    if matches!(&saved, Err(problem) if problem.code == Refusal::NotEmpty) {
        editor
            .form
            .fields
            .insert(0, Field::new(Input::Check, "_force", t("Discard these messages")));
    }
    editor.conclude(saved)
}

fn fields(visit: &Visit, spec: &GroupSpec) -> Vec<Field> {
    let topics: Vec<_> = spec.subscriptions.iter().map(|it| it.topic.as_str()).collect();
    let mut fields = Vec::from(ownership_fields(visit));
    fields.push(Field::heading(t("Subscriptions")));
    fields.push(
        Field::list(TOPICS, t("Topics"), "orders, refunds").value(topics.join(", ")).required(),
    );
    for it in &spec.subscriptions {
        let filter = it.filter.as_deref().unwrap_or_default();
        // Any other is left to the YAML, as a line of text would change it.
        let is_plain = |text: &str| {
            !text.contains([',', '，', '\n']) && text == text.trim() && !text.is_empty()
        };
        let tags =
            Field::list(&format!("_tags:{}", it.topic), &say("Tags of {0}", [&it.topic]), "");
        fields.extend(
            it.tags.iter().all(|tag| is_plain(tag)).then(|| tags.value(it.tags.join(", "))),
        );
        let line = Field::text(
            &format!("_filter:{}", it.topic),
            &say("Filter of {0}", [&it.topic]),
            "region = 'eu'",
        );
        fields.extend((!filter.contains('\n')).then(|| line.value(filter)));
    }
    fields.push(Field::heading(t("Delivery")));
    if !visit.is_set("name") {
        fields.push(word_field("mode", t("Mode"), &["Parallel", "Ordered", "Serial"]));
        fields.push(word_field("startAt", t("Start at"), &["Earliest", "Latest"]));
    }
    fields.extend([
        Field::text("lease", t("Lease"), "30s"),
        Field::text("timeout", t("Timeout"), ""),
        Field::number("maxInFlight", t("Most in flight"), ""),
        Field::number("rateLimit.messages", t("Rate limit: messages"), ""),
        Field::text("rateLimit.per", t("Rate limit: within"), "1s"),
    ]);
    fields.extend(
        (!visit.is_set("name"))
            .then(|| Field::new(Input::Check, "broadcast", t("Give each consumer every message"))),
    );
    fields.extend([
        Field::heading(t("Retries")),
        word_field(
            "retry.strategy",
            t("Strategy"),
            &["Exponential", "Fixed", "Linear", "Random", "Steps"],
        ),
        Field::number("retry.maxAttempts", t("Attempts, or 0 for no end"), "16"),
        Field::text("retry.interval", t("First wait"), "1s"),
        Field::text("retry.maxInterval", t("Longest wait"), "1h"),
        Field::list("retry.steps", t("Steps"), "10s, 1m, 1h"),
        Field::text("deadLetterRetention", t("Keep dead letters for"), ""),
    ]);
    fields.extend(alert_fields());
    fields
}

/// One for each listed topic. One that was there keeps all that the form does not show.
fn subscriptions(form: &Form, old: &GroupSpec) -> Value {
    let sent = |name: &str| form.fields.iter().find(|field| field.name == name).map(Field::json);
    let subscription = |topic: &str| {
        let mut it = old.subscription(topic).map_or(json!({"topic": topic}), |old| json!(old));
        for (part, empty) in [("tags", json!([])), ("filter", Value::Null)] {
            if let Some(value) = sent(&format!("_{part}:{topic}")) {
                it[part] = if value.is_null() { empty } else { value };
            }
        }
        it
    };
    let topics = sent(TOPICS).unwrap_or_default();
    topics.as_array().into_iter().flatten().filter_map(Value::as_str).map(subscription).collect()
}

pub(super) async fn pause(visit: &Visit) -> Result<Reply> {
    let name: Name = visit.value("name")?;
    let mut spec = visit.handle()?.group(&name).await?.spec;
    spec.paused = visit.is_set("paused");
    visit.handle()?.put_group(&name, spec, &forced(false)).await?;
    Ok(saved("group", &name))
}

pub(super) async fn delete(visit: &Visit) -> Result<Reply> {
    let name: Name = visit.value("name")?;
    if visit.posted {
        visit.handle()?.delete(Kind::Group, &name, &forced(true)).await?;
        return Ok(deleted("groups"));
    }
    let counts = visit.handle()?.stats(&name).await?.counts;
    let [backlog, dead] = [counts.backlog, counts.dead].map(format::count);
    let question = say(
        "This discards {0} unconsumed message{0s} and {1} dead letter{1s}. Other groups keep theirs.",
        [&backlog, &dead],
    );
    Ok(ask_to_delete(visit, "groups", &name, question, about("group", &name)))
}

pub(super) async fn seek(visit: &Visit) -> Result<Reply> {
    let name: Name = visit.value("name")?;
    visit.handle()?.group(&name).await?;
    let places = [
        ("time", t("A time")),
        ("earliest", t("The oldest stored message")),
        ("latest", t("The end")),
    ];
    let fields = [
        Field::hidden("name", ""),
        Field::choice("to", t("Move to"), places),
        Field::new(Input::Time, "time", t("Time (UTC)")),
    ];
    let (page, form) = (
        Page::new("groups", say("Move {0}", [&name])),
        Form::query("seek", t("Preview"), fields).filled(visit),
    );
    let to = match visit.text("to") {
        "" => return Ok(page.with(form).into()),
        "time" => time_field(visit, "time").and_then(|it| {
            it.map(Position::Time).ok_or_else(|| Invalid::new("time", t("is missing")))
        }),
        _ => visit.value("to"),
    };
    let mut seek = match to {
        Ok(to) => Seek::new(to),
        Err(fault) => return refused(page, form, fault),
    };
    seek.dry_run = !visit.posted;
    let moved = visit.handle()?.seek(&name, seek).await?;
    if visit.posted {
        return Ok(Reply::to(link("group", [("name", name.as_str()), ("done", "moved")])));
    }
    let (before, after) = (moved.backlog_before, moved.backlog_after);
    let [from, to, change] = [before, after, before.abs_diff(after)].map(format::count);
    let question = match after < before {
        true => say(
            "The backlog goes from {0} to {1}: {2} message{2s} will be skipped. Leases and retries are cleared.",
            [&from, &to, &change],
        ),
        false => say(
            "The backlog goes from {0} to {1}: {2} message{2s} will come again. Leases and retries are cleared.",
            [&from, &to, &change],
        ),
    };
    Ok(page.with(form).with(confirmation(visit, t("Seek"), question, about("group", &name))).into())
}
