//! Publishing, editing and cancelling one message.

use base64::{Engine, prelude::BASE64_STANDARD};
use rowmq_api::{Body, Invalid, Message, MessageId, Name, Patch, Publish, Status};
use rowmq_service::Right;
use serde_json::value::RawValue;

use super::common::*;

fn body_fields() -> [Field; 2] {
    let forms = [("json", "JSON"), ("text", t("Text")), ("base64", t("Binary, as base64"))];
    [Field::choice("form", t("The body is"), forms), Field::new(Input::Lines, "body", t("Body"))]
}

fn read_body(request: &PageRequest) -> Result<Body, Invalid> {
    let text = request.text("body");
    let refuse = |fault: &dyn std::fmt::Display| {
        Invalid::new("body", t_args("does not fit its form: {0}", [fault]))
    };
    match request.text("form") {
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

pub(super) async fn publish(request: &PageRequest) -> Result<PageResponse> {
    let fields = [
        Field::text("topic", t("Topic"), "").required(),
        Field::text("key", t("Key"), ""),
        Field::text("tag", t("Tag"), ""),
        Field::text("delay", t("Delay"), "10m"),
        Field::text("headers", t("Headers"), "region=eu, source=console"),
    ];
    let form =
        Form::post("./publish".into(), t("Publish"), fields.into_iter().chain(body_fields()))
            .filled(request);
    let page = Page::new("messages", t("Publish"));
    if !request.is_post {
        return Ok(page.with(form).into());
    }
    send(request).await.or_else(|failure| form_with_error(page, form, failure))
}

async fn send(request: &PageRequest) -> Result<PageResponse> {
    let topic: Name = request.value("topic")?;
    request.handle()?.authorize(Right::Publish(&topic)).await?;
    let mut message = Message::new(read_body(request)?);
    message.key = request.optional("key")?;
    message.tag = request.optional("tag")?;
    message.delay = request.optional("delay")?;
    for pair in request.text("headers").split(',').filter(|pair| !pair.trim().is_empty()) {
        let (name, value) = pair.split_once('=').ok_or_else(|| {
            Invalid::new("headers", t("must be like name=value, with commas between them"))
        })?;
        message = message.header(name.trim(), value.trim());
    }

    let ids = request.handle()?.publish(&topic, Publish::one(message), None).await?.ids;
    let id = ids.iter().map(|id| ("id", id.to_string()));
    Ok(PageResponse::redirect(link("message", id.chain([("done", "published".into())]))))
}

pub(super) async fn edit(request: &PageRequest) -> Result<PageResponse> {
    let id: MessageId = request.value("id")?;
    let message = request.handle()?.message(id, None).await?;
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
        ..Form::post(request.current_url(), t("Save"), fields)
    };
    let page = Page::new("messages", t_args("Edit {0}", [&id]));
    if !request.is_post {
        return Ok(page.with(shown).into());
    }
    // A browser changes line breaks and NULs, so a body that the user has not edited is not saved.
    let as_sent = text.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}");
    let is_edited = (request.text("form"), request.text("body")) != (form, &as_sent);
    let saving = async {
        let mut patch = Patch::default();
        patch.body = is_edited.then(|| read_body(request)).transpose()?;
        patch.delay = request.optional("delay")?;
        patch.attempts_left = request.optional("attemptsLeft")?;

        request.handle()?.patch_message(id, &patch).await
    };
    match saving.await {
        Ok(_) => Ok(PageResponse::redirect(link(
            "message",
            [("id", id.to_string().as_str()), ("done", "saved")],
        ))),
        Err(failure) => form_with_error(page, shown.filled(request), failure),
    }
}

pub(super) async fn cancel(request: &PageRequest) -> Result<PageResponse> {
    let id: MessageId = request.value("id")?;
    if request.is_post {
        request.handle()?.cancel_message(id).await?;
        return Ok(PageResponse::redirect(link(
            "messages",
            [("status", "delayed"), ("done", "deleted")],
        )));
    }
    let question = t("This deletes 1 delayed message, unless it has fallen due meanwhile.");
    Ok(delete_confirmation(request, "messages", &id, question, link("message", [("id", id)])))
}
