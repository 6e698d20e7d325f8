//! Creating and changing a group.

use rowmq_api::{GroupSpec, Name, Named, Object, limits};
use rowmq_service::Handle;
use serde_json::{Value, json};

use super::{common::*, editable::Editable, editing, editor::*};
use crate::view::set_member;

/// The field that lists the topics. The subscriptions' fields start with `_`, so they are not
/// written into the spec directly. [`write_subscriptions`] merges them by topic.
const TOPICS: &str = "_subscriptions";

pub(super) async fn edit(request: &PageRequest) -> Result<PageResponse> {
    editing::run::<GroupSpec>(request).await
}

impl Editable for GroupSpec {
    const SECTION: &str = "groups";
    const KIND: Object = Object::Group;
    const HAS_YAML: bool = true;

    fn new_title() -> &'static str {
        t("New group")
    }

    fn blank(request: &PageRequest) -> Result<Self> {
        Ok(Self::new(request.optional("topic")?).stored())
    }

    async fn load(handle: &Handle, name: &Name) -> Result<Option<Named<Self>>> {
        handle.group(name).await.map(Some)
    }

    async fn fields(request: &PageRequest, spec: &Value) -> Result<Vec<Field>> {
        Ok(fields(request, spec))
    }

    fn write(edited: &Form, spec: &mut Value) {
        edited.write(spec);
        write_subscriptions(edited, spec);
        remove_emptied_alerts(edited, spec);
    }

    /// `subscriptions[1].filter` becomes `filter:TOPIC`, and only a topic's own fault is shown at
    /// the list of topics.
    fn field_at(path: &str, spec: &Value, form: &Form) -> Option<String> {
        let (index, part) = path.strip_prefix("subscriptions[")?.split_once("].")?;
        let topic = spec["subscriptions"][index.parse::<usize>().ok()?]["topic"].as_str()?;
        let field = format!("{}:{topic}", part.split('[').next()?);
        match form.field(&format!("_{field}")) {
            Some(_) => Some(field),
            None => (part != "topic").then(|| format!("{topic}: {part}")),
        }
    }

    async fn save(self, saving: &mut Saving<'_>) -> Result<Option<PageResponse>> {
        let missing = missing_topics(&self, saving).await?.join(", ");
        let warning = t_args(
            "No topic has this name: {0}. Check the spelling. The group gets nothing from a topic until it is created.",
            [&missing],
        );
        let answer = t("Subscribe all the same");
        if !missing.is_empty() && !saving.is_accepted("_missing", missing, warning, answer) {
            return Ok(None);
        }
        let topics = Vec::from_iter(self.subscriptions.iter().map(|it| &it.topic));
        let cause = json!([topics, self.application]);
        let edit = saving.accepted_discards(&cause);
        let result = saving.handle.put_group(&saving.name, self, &edit).await;
        Ok(saving.is_stored(result, &cause)?.then(|| Self::saved(&saving.name)))
    }

    fn saved(name: &Name) -> PageResponse {
        saved("group", name)
    }
}

/// The newly subscribed topics that do not exist.
async fn missing_topics(spec: &GroupSpec, saving: &Saving<'_>) -> Result<Vec<Name>> {
    let mut missing = Vec::new();
    // The service refuses a member such a topic, and does not tell them which names exist.
    for it in spec.subscriptions.iter().filter(|_| saving.request.is_admin()) {
        let was_subscribed = saving.old.is_some_and(|old| subscription(old, &it.topic).is_some());
        if !was_subscribed && !saving.handle.is_name_taken(Object::Topic, &it.topic).await? {
            missing.push(it.topic.clone());
        }
    }
    Ok(missing)
}

fn subscriptions(spec: &Value) -> impl Iterator<Item = (&str, &Value)> {
    let all = spec["subscriptions"].as_array().into_iter().flatten();
    all.filter_map(|it| Some((it["topic"].as_str()?, it)))
}

fn subscription<'a>(spec: &'a Value, topic: &str) -> Option<&'a Value> {
    subscriptions(spec).find(|(name, _)| *name == topic).map(|(_, it)| it)
}

fn subscription_fields(topic: &str, subscription: &Value) -> impl Iterator<Item = Field> {
    let mut tags = Field::list(&format!("_tags:{topic}"), &t_args("Tags of {0}", [&topic]), "");
    tags.set_json(&subscription["tags"]);
    // Tags that a list with commas would change get no field, and can be edited only as YAML.
    let is_plain = tags.json() == subscription["tags"] && !tags.value.contains('\n');
    let label = t_args("Filter of {0}", [&topic]);
    let mut filter = Field::text(&format!("_filter:{topic}"), &label, "region = 'eu'");
    filter.set_json(&subscription["filter"]);
    if filter.value.contains('\n') {
        filter.input = Input::Paragraph;
    }
    is_plain.then_some(tags).into_iter().chain([filter])
}

fn fields(request: &PageRequest, spec: &Value) -> Vec<Field> {
    let topics: Vec<_> = subscriptions(spec).map(|(topic, _)| topic).collect();
    let mut fields = Vec::from(ownership_fields(request));
    fields.push(Field::heading(t("Subscriptions")));
    fields.push(
        Field::list(TOPICS, t("Topics"), "orders, refunds").value(topics.join(", ")).required(),
    );
    let shown = subscriptions(spec).take(limits::SUBSCRIPTIONS);
    fields.extend(shown.flat_map(|(topic, it)| subscription_fields(topic, it)));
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
fn write_subscriptions(edited: &Form, spec: &mut Value) {
    let mut all = match edited.field(TOPICS).map(Field::json) {
        None => spec["subscriptions"].clone(),
        Some(topics) => {
            let topics = topics.as_array().into_iter().flatten().filter_map(Value::as_str);
            // One more than the limit is enough to be refused.
            let topics = topics.take(limits::SUBSCRIPTIONS + 1);
            let kept = |topic| subscription(spec, topic).cloned();
            topics.map(|topic| kept(topic).unwrap_or_else(|| json!({"topic": topic}))).collect()
        }
    };
    for it in all.as_array_mut().into_iter().flatten() {
        for part in ["tags", "filter"] {
            let name = format!("_{part}:{}", it["topic"].as_str().unwrap_or_default());
            if let Some(field) = edited.field(&name) {
                set_member(it, part, field.json());
            }
        }
    }
    set_member(spec, "subscriptions", all);
}
