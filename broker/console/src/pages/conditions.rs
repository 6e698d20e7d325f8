//! The conditions that select messages, as they travel from page to page.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use rowmq_api::{Code, Invalid, Name, Problem, Search, Status, Validate};

use super::{common::*, reasons};

/// The hidden field with a reason's whole text. It is base64, because a browser changes line breaks.
const REASON_TEXT: &str = "reason-text";

pub(super) struct Conditions {
    pub search: Search,
}

impl Conditions {
    /// Reads the conditions exactly as they are given. A key keeps the spaces around it.
    pub async fn read(request: &PageRequest) -> Result<Self> {
        let text = |name| Some(request.text(name).to_owned()).filter(|text| !text.is_empty());
        let status = text("status").map(|value| serde_json::from_value(value.into())).transpose();
        let mut search = Search::default();
        search.status = status.map_err(|_| Invalid::new("status", t("is not a status")))?;
        search.topic = request.optional("topic")?;
        search.group = request.optional("group")?;
        search.key = text("key");
        search.tag = text("tag");
        search.cursor = text("cursor");
        search.from = time_field(request, "from")?;
        search.to = time_field(request, "to")?;
        if request.is_set("reason") {
            let group =
                search.group.as_ref().ok_or_else(|| Invalid::new("group", t("is missing")))?;
            search.reason = Some(read_reason(request, group).await?);
            search.status.get_or_insert(Status::Dead);
        }
        search.validate()?;
        Ok(Self { search })
    }

    /// The conditions that are set, as the fields of a link.
    pub fn fields(&self) -> Vec<(&'static str, String)> {
        let Search { topic, group, status, key, tag, reason, from, to, .. } = &self.search;
        let all = [
            ("topic", topic.as_ref().map(Name::to_string)),
            ("group", group.as_ref().map(Name::to_string)),
            ("status", status.map(variant_name)),
            ("key", key.clone()),
            ("tag", tag.clone()),
            ("reason", reason.as_deref().map(reasons::digest)),
            ("from", from.map(|it| it.to_string())),
            ("to", to.map(|it| it.to_string())),
        ];
        all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    /// The link to the list of exactly these messages.
    pub fn list_link(&self, more: impl IntoIterator<Item = (&'static str, String)>) -> String {
        let exact = self.trimmed().map(|_| ("exact", "on".to_owned()));
        link("messages", self.fields().into_iter().chain(exact).chain(more))
    }

    /// Lets a later step find the reason, even if an earlier step has taken it out of the sample.
    pub fn reason_field(&self) -> Option<Field> {
        let reason = self.search.reason.as_ref()?;
        Some(Field::hidden(REASON_TEXT, BASE64_URL_SAFE_NO_PAD.encode(reason)))
    }

    /// These conditions without the spaces around the key and the tag, if there are any.
    pub fn trimmed(&self) -> Option<Self> {
        let mut search = self.search.clone();
        for label in [&mut search.key, &mut search.tag].into_iter().flatten() {
            // An empty key would be no condition at all.
            if !label.trim().is_empty() {
                *label = label.trim().to_owned();
            }
        }
        (search != self.search).then_some(Self { search })
    }

    pub fn properties(&self) -> Vec<(String, Cell)> {
        let Search { topic, group, status, key, tag, from, to, .. } = &self.search;
        let label = |text: &String| match text.trim() == text {
            true => Item::code(text).cell(),
            false => Cell(vec![
                Item::code(quoted(text)),
                Item::badge(Tone::Warning, t("With the spaces around it")),
            ]),
        };
        let all = [
            (t("Topic"), topic.as_ref().map(|it| Item::text(it).cell())),
            (t("Group"), group.as_ref().map(|it| Item::text(it).cell())),
            (t("Status"), status.map(|it| status_badge(it).cell())),
            (t("Key"), key.as_ref().map(label)),
            (t("Tag"), tag.as_ref().map(label)),
            (t("Published from (UTC)"), from.map(|it| Item::time(it).cell())),
            (t("Published before (UTC)"), to.map(|it| Item::time(it).cell())),
        ];
        all.into_iter().filter_map(|(name, cell)| Some((name.into(), cell?))).collect()
    }

    pub fn reason_block(&self) -> Option<Block> {
        let reason = self.search.reason.as_ref()?;
        let note = if reason.is_empty() { t("No reason given") } else { "" };
        Some(CodeBlock::block(t("Only dead letters with this reason"), note, reason))
    }
}

/// A key or a tag in quotes, which make the spaces around it visible.
pub(super) fn quoted(label: &str) -> String {
    serde_json::Value::from(label).to_string()
}

/// The reason whose digest is in the field `reason`.
pub(super) async fn read_reason(request: &PageRequest, group: &Name) -> Result<String> {
    let is_wanted = |reason: &String| reasons::digest(reason) == request.text("reason");
    let carried = BASE64_URL_SAFE_NO_PAD.decode(request.text(REASON_TEXT)).ok();
    if let Some(reason) = carried.and_then(|it| String::from_utf8(it).ok()).filter(is_wanted) {
        return Ok(reason);
    }
    let sample = request.handle()?.dead_letter_reasons(group).await?;
    let detail = match sample.counted < sample.total {
        true => t("This reason is no longer among the most common of the latest dead letters."),
        false => t("No dead letter has this reason any more."),
    };
    let found = sample.reasons.into_iter().map(|it| it.reason).find(is_wanted);
    found.ok_or_else(|| Problem::new(Code::NotFound, detail))
}
