//! Publishing one message.

use rowmq_api::{Code, Message, Name, Object, Publish, Validate};
use rowmq_service::{Handle, Right};

use super::{common::*, message_content::*};

/// The hidden field with the idempotency key. A form that is submitted twice publishes once.
const ONCE: &str = "once";
/// The box that names the missing topic which the user has agreed to create.
const CREATE: &str = "create";

pub(super) async fn run(request: &PageRequest) -> Result<PageResponse> {
    let mut page = Page::new("messages", t("Publish"));
    let new_key = format!("{:032x}", rand::random::<u128>());
    if !request.is_post {
        return Ok(page.with(form(request, &new_key)).into());
    }
    // The key stays after a failure, because the message may have been stored all the same.
    let key = Some(request.text(ONCE)).filter(|it| !it.is_empty()).unwrap_or(&new_key);
    match send(request, key).await {
        Ok(Sent::Published(response)) => Ok(response),
        Ok(Sent::NoTopic(topic)) => {
            let text = t_args(
                "Nothing was published: there is no topic {0}. Correct the name, or tick the box to create it.",
                [&topic],
            );
            let consent = Field::new(Input::Consent(topic.to_string()), CREATE, text);
            let mut form = form(request, key);
            form.fields.insert(0, consent.example(t("Create this topic")));
            page.status = 404;
            Ok(page.with(form).into())
        }
        Err(problem) if problem.code == Code::IdempotencyMismatch => {
            let text = t(
                "Nothing was published: this form has already published another message. Submit it again to publish this one too.",
            );
            page.status = problem.status;
            page.add(Block::Notice(Tone::Warning, text.into()));
            Ok(page.with(form(request, &new_key)).into())
        }
        Err(problem) => form_with_error(page, form(request, key), problem),
    }
}

fn form(request: &PageRequest, key: &str) -> Form {
    let labels = [
        Field::text("topic", t("Topic"), "").required(),
        Field::text("key", t("Key"), ""),
        Field::text("tag", t("Tag"), ""),
    ];
    let headers = Field::new(Input::Paragraph, "headers", t("Headers, one on each line"))
        .example("region=eu");
    let fields = labels.into_iter().chain(due_fields()).chain(body_fields()).chain([headers]);
    let mut form = Form::post("./publish".into(), t("Publish"), fields).filled(request);
    form.fields.push(Field::hidden(ONCE, key));
    form
}

enum Sent {
    Published(PageResponse),
    NoTopic(Name),
}

async fn send(request: &PageRequest, key: &str) -> Result<Sent> {
    let (handle, topic): (_, Name) = (request.handle()?, request.value("topic")?);
    handle.authorize(Right::Publish(&topic)).await?;
    let mut message = Message::new(parse_body(request.text("form"), request.text("body"))?);
    message.key = request.optional("key")?;
    message.tag = request.optional("tag")?;
    message.headers = parse_headers(request.text("headers"))?;
    (message.delay, message.deliver_at) = read_due(request)?;
    let publish = Publish::one(message);
    publish.validate()?;
    if request.text(CREATE) != topic.as_str() && would_create(handle, &topic).await? {
        return Ok(Sent::NoTopic(topic));
    }
    let ids = handle.publish(&topic, publish, Some(key.as_bytes())).await?.ids;
    let query = ids.iter().map(|id| ("id", id.to_string())).chain([("done", "published".into())]);
    Ok(Sent::Published(PageResponse::redirect(link("message", query))))
}

/// Whether a publish would create `topic`. A broker that creates no topics refuses it by itself.
async fn would_create(handle: &Handle, topic: &Name) -> Result<bool> {
    if handle.is_name_taken(Object::Topic, topic).await? {
        return Ok(false);
    }
    let settings = handle.settings().await.map(|it| it.settings).unwrap_or_default();
    Ok(settings.get("auto-create").is_none_or(|it| it != "false"))
}
