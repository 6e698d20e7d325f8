//! Creating and changing a group.

use rowmq_api::{Code, GroupSpec, Object};
use serde_json::{Value, json};

use super::{common::*, deletions::forced, editor::*};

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
