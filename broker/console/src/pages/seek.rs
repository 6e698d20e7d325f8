//! Moving a group to another position.

use rowmq_api::{Invalid, Name, Position, Seek};

use super::common::*;

pub(super) async fn run(request: &PageRequest) -> Result<PageResponse> {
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
