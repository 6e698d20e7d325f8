//! Creating, changing, pausing, moving and deleting a group.

use rowmq_api::{Code, GroupSpec, Invalid, Kind, Name, Object, Position, Seek};
use serde_json::{Value, json};

use super::{common::*, editor::*, topic_forms::forced};

/// The field that lists the topics. The subscriptions' fields start with `_`, so they are not
/// written into the spec directly. [`subscriptions`] merges them by topic.
const TOPICS: &str = "_subscriptions";

pub(super) async fn edit(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let spec = match request.optional("name")? {
        Some(name) => handle.group(&name).await?.spec,
        None => GroupSpec::new(request.optional("topic")?).stored(),
    };
    let mut editor =
        Editor::new(request, "groups", t("New group"), &spec, fields(request, &spec))?.with_yaml();
    if !request.is_post {
        return editor.show();
    }
    editor.spec["subscriptions"] = subscriptions(&editor.form, &spec);
    let saving = async {
        let (name, spec) = editor.read(Object::Group).await?;
        handle.put_group(&name, spec, &forced(request.is_set("_force"))).await?;
        Ok(saved("group", &name))
    };
    let saved: Result<PageResponse> = saving.await;
    if matches!(&saved, Err(problem) if problem.code == Code::NotEmpty) {
        editor
            .form
            .fields
            .insert(0, Field::new(Input::Check, "_force", t("Discard these messages")));
    }
    editor.finish(saved)
}

fn fields(request: &PageRequest, spec: &GroupSpec) -> Vec<Field> {
    let topics: Vec<_> = spec.subscriptions.iter().map(|it| it.topic.as_str()).collect();
    let mut fields = Vec::from(ownership_fields(request));
    fields.push(Field::heading(t("Subscriptions")));
    fields.push(
        Field::list(TOPICS, t("Topics"), "orders, refunds").value(topics.join(", ")).required(),
    );
    for it in &spec.subscriptions {
        let filter = it.filter.as_deref().unwrap_or_default();
        // A tag or a filter that a one-line input would change gets no field, and can be edited
        // only as YAML.
        let is_plain = |text: &str| {
            !text.contains([',', '，', '\n']) && text == text.trim() && !text.is_empty()
        };
        let tags =
            Field::list(&format!("_tags:{}", it.topic), &t_args("Tags of {0}", [&it.topic]), "");
        fields.extend(
            it.tags.iter().all(|tag| is_plain(tag)).then(|| tags.value(it.tags.join(", "))),
        );
        let line = Field::text(
            &format!("_filter:{}", it.topic),
            &t_args("Filter of {0}", [&it.topic]),
            "region = 'eu'",
        );
        fields.extend((!filter.contains('\n')).then(|| line.value(filter)));
    }
    fields.push(Field::heading(t("Delivery")));
    if !request.is_set("name") {
        fields.push(enum_field("mode", t("Mode"), &["Parallel", "Ordered", "Serial"]));
        fields.push(enum_field("startAt", t("Start at"), &["Earliest", "Latest"]));
    }
    fields.extend([
        Field::text("lease", t("Lease"), "30s"),
        Field::text("timeout", t("Timeout"), ""),
        Field::number("maxInFlight", t("Most in flight"), ""),
        Field::number("rateLimit.messages", t("Rate limit: messages"), ""),
        Field::text("rateLimit.per", t("Rate limit: within"), "1s"),
    ]);
    fields.extend(
        (!request.is_set("name"))
            .then(|| Field::new(Input::Check, "broadcast", t("Give each consumer every message"))),
    );
    fields.extend([
        Field::heading(t("Retries")),
        enum_field(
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

/// Builds a subscription for each listed topic. An existing subscription keeps the values that the
/// form does not show.
fn subscriptions(form: &Form, old: &GroupSpec) -> Value {
    let submitted =
        |name: &str| form.fields.iter().find(|field| field.name == name).map(Field::json);
    let subscription = |topic: &str| {
        let mut it = old.subscription(topic).map_or(json!({"topic": topic}), |old| json!(old));
        for (part, empty) in [("tags", json!([])), ("filter", Value::Null)] {
            if let Some(value) = submitted(&format!("_{part}:{topic}")) {
                it[part] = if value.is_null() { empty } else { value };
            }
        }
        it
    };
    let topics = submitted(TOPICS).unwrap_or_default();
    topics.as_array().into_iter().flatten().filter_map(Value::as_str).map(subscription).collect()
}

pub(super) async fn pause(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    request.handle()?.set_paused(&name, request.is_set("paused")).await?;
    Ok(saved("group", &name))
}

pub(super) async fn delete(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    if request.is_post {
        request.handle()?.delete(Kind::Group, &name, &forced(true)).await?;
        return Ok(deleted("groups"));
    }
    let counts = request.handle()?.stats(&name).await?.counts;
    let [backlog, dead] = [counts.backlog, counts.dead].map(format::count);
    let question = t_args(
        "This discards {0} unconsumed message{0s} and {1} dead letter{1s}. Other groups keep theirs.",
        [&backlog, &dead],
    );
    Ok(delete_confirmation(request, "groups", &name, question, object_link("group", &name)))
}

pub(super) async fn seek(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    request.handle()?.group(&name).await?;
    let positions = [
        ("time", t("A time")),
        ("earliest", t("The oldest stored message")),
        ("latest", t("The end")),
    ];
    let fields = [
        Field::hidden("name", ""),
        Field::choice("to", t("Move to"), positions),
        Field::new(Input::Time, "time", t("Time (UTC)")),
    ];
    let page = Page::new("groups", t_args("Move {0}", [&name]));
    let form = Form::query("seek", t("Preview"), fields).filled(request);
    let to = match request.text("to") {
        "" => return Ok(page.with(form).into()),
        "time" => time_field(request, "time").and_then(|it| {
            it.map(Position::Time).ok_or_else(|| Invalid::new("time", t("is missing")))
        }),
        _ => request.value("to"),
    };
    let mut seek = match to {
        Ok(to) => Seek::new(to),
        Err(fault) => return form_with_error(page, form, fault),
    };
    seek.dry_run = !request.is_post;
    let moved = request.handle()?.seek(&name, seek).await?;
    if request.is_post {
        return Ok(PageResponse::redirect(link(
            "group",
            [("name", name.as_str()), ("done", "moved")],
        )));
    }
    let before = moved.backlog_before;
    let after = moved.backlog_after;
    let [from, to, change] = [before, after, before.abs_diff(after)].map(format::count);
    let question = match after < before {
        true => t_args(
            "The backlog goes from {0} to {1}: {2} message{2s} will be skipped. Leases and retries are cleared.",
            [&from, &to, &change],
        ),
        false => t_args(
            "The backlog goes from {0} to {1}: {2} message{2s} will come again. Leases and retries are cleared.",
            [&from, &to, &change],
        ),
    };
    Ok(page
        .with(form)
        .with(confirmation(request, t("Seek"), question, object_link("group", &name)))
        .into())
}
