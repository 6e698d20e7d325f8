//! Publishing, editing and cancelling one message.

use base64::{Engine, prelude::BASE64_STANDARD};
use rowmq_api::{Body, Invalid, Message, MessageId, Name, Patch, Publish, Status, Validate};
use rowmq_service::Right;
use serde_json::value::RawValue;

use super::common::*;

fn body_fields() -> [Field; 2] {
    let forms = [("json", "JSON"), ("text", t("Text")), ("base64", t("Binary, as base64"))];
    [Field::choice("form", t("The body is"), forms), Field::new(Input::Lines, "body", t("Body"))]
}

fn read_body(visit: &Visit) -> Result<Body, Invalid> {
    let text = visit.text("body");
    let refuse = |fault: &dyn std::fmt::Display| {
        Invalid::new("body", say("does not fit its form: {0}", [fault]))
    };
    match visit.text("form") {
        "json" => RawValue::from_string(text.into())
            .and_then(|json| Body::json(&json))
            .map_err(|fault| refuse(&fault)),
        "base64" => BASE64_STANDARD
            .decode(text.replace(char::is_whitespace, ""))
            .map(Body::from)
            .map_err(|fault| refuse(&fault)),
        _ => Ok(text.into()),
    }
}

pub(super) async fn publish(visit: &Visit) -> Result<Reply> {
    let fields = [
        Field::text("topic", t("Topic"), "").required(),
        Field::text("key", t("Key"), ""),
        Field::text("tag", t("Tag"), ""),
        Field::text("delay", t("Delay"), "10m"),
        Field::text("headers", t("Headers"), "region=eu, source=console"),
    ];
    let form =
        Form::post("./publish".into(), t("Publish"), fields.into_iter().chain(body_fields()))
            .filled(visit);
    let page = Page::new("messages", t("Publish"));
    if !visit.posted {
        return Ok(page.with(form).into());
    }
    send(visit).await.or_else(|failure| refused(page, form, failure))
}

async fn send(visit: &Visit) -> Result<Reply> {
    let topic: Name = visit.value("topic")?;
    visit.handle()?.authorize(Right::Publish(&topic)).await?;
    let mut message = Message::new(read_body(visit)?);
    (message.key, message.tag, message.delay) =
        (visit.optional("key")?, visit.optional("tag")?, visit.optional("delay")?);
    for pair in visit.text("headers").split(',').filter(|pair| !pair.trim().is_empty()) {
        let (name, value) = pair.split_once('=').ok_or_else(|| {
            Invalid::new("headers", t("must be like name=value, with commas between them"))
        })?;
        message = message.header(name.trim(), value.trim());
    }
    message.validate()?;
    let ids = visit.handle()?.publish(&topic, Publish::one(message), None).await?.ids;
    let id = ids.iter().map(|id| ("id", id.to_string()));
    Ok(Reply::to(link("message", id.chain([("done", "published".into())]))))
}

pub(super) async fn edit(visit: &Visit) -> Result<Reply> {
    let id: MessageId = visit.value("id")?;
    let message = visit.handle()?.message(id).await?;
    let (form, text) = match message.body().unwrap_or("".into()) {
        Body::Binary(bytes) => ("base64", BASE64_STANDARD.encode(bytes)),
        Body::Json(json) => ("json", json.get().to_owned()),
        Body::Text(text) => ("text", text),
    };
    let [form_field, body_field] = body_fields();
    let mut fields = vec![Field::number("attemptsLeft", t("Attempts left"), "")];
    fields.extend(
        (message.status != Status::Dead).then(|| Field::text("delay", t("Deliver after"), "10m")),
    );
    fields.extend([form_field.value(form), body_field.value(&text)]);
    let shown = Form {
        cancel: Some(link("message", [("id", id)])),
        ..Form::post(visit.here(), t("Save"), fields)
    };
    let page = Page::new("messages", say("Edit {0}", [&id]));
    if !visit.posted {
        return Ok(page.with(shown).into());
    }
    // A browser changes line breaks and NULs, so a body that nobody has touched is not sent back.
    let as_sent = text.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}");
    let is_touched = (visit.text("form"), visit.text("body")) != (form, &as_sent);
    let saving = async {
        let mut patch = Patch::default();
        patch.body = is_touched.then(|| read_body(visit)).transpose()?;
        (patch.delay, patch.attempts_left) =
            (visit.optional("delay")?, visit.optional("attemptsLeft")?);
        patch.validate()?;
        visit.handle()?.patch_message(id, &patch).await
    };
    match saving.await {
        Ok(_) => {
            Ok(Reply::to(link("message", [("id", id.to_string().as_str()), ("done", "saved")])))
        }
        Err(failure) => refused(page, shown.filled(visit), failure),
    }
}

pub(super) async fn cancel(visit: &Visit) -> Result<Reply> {
    let id: MessageId = visit.value("id")?;
    if visit.posted {
        visit.handle()?.cancel_message(id).await?;
        return Ok(Reply::to(link("messages", [("status", "delayed"), ("done", "deleted")])));
    }
    let question = t("This deletes 1 delayed message, unless it has fallen due meanwhile.");
    Ok(ask_to_delete(visit, "messages", &id, question, link("message", [("id", id)])))
}
