//! Moving a group to another position: a form chooses it, and a page of its own confirms it.

use rowmq_api::{Code, Invalid, Moved, Name, Position, Seek};

use super::common::*;

pub(super) async fn run(request: &PageRequest) -> Result<PageResponse> {
    let (handle, name): (_, Name) = (request.handle()?, request.value("name")?);
    handle.group(&name).await?;
    let mut page = Page::new("groups", t_args("Move {0}", [&name]));
    let to = match read_position(request) {
        Ok(Some(to)) => to,
        Ok(None) => return Ok(page.with(controls(request)).into()),
        Err(fault) => return form_with_error(page, controls(request), fault),
    };
    if let Some(preview) = read_preview(request)? {
        match handle.seek(&name, Seek::as_previewed(to, &preview)).await {
            Ok(_) => {
                let back = link("group", [("name", name.as_str()), ("done", "moved")]);
                return Ok(PageResponse::redirect(back));
            }
            Err(problem) if problem.code == Code::PreconditionFailed => {
                let text = t(
                    "Nothing was changed: the group has moved or changed since the preview, perhaps by an earlier click. This is a new preview.",
                );
                page.status = problem.status;
                page.add(Block::Notice(Tone::Warning, text.into()));
            }
            Err(problem) => return Err(problem),
        }
    }
    let mut seek = Seek::new(to);
    seek.dry_run = true;
    match handle.seek(&name, seek).await {
        Ok(preview) => {
            Ok(page.with(figures(to, &preview)).with(confirm(&name, to, &preview)).into())
        }
        Err(problem) => form_with_error(page, controls(request), problem),
    }
}

fn controls(request: &PageRequest) -> Form {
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
    Form::query("seek", t("Preview"), fields).filled(request)
}

/// The position from a confirmation or from the controls. `None` if the user has yet to choose.
fn read_position(request: &PageRequest) -> Result<Option<Position>, Invalid> {
    match request.text("to") {
        _ if request.is_set("change") => Ok(None),
        "" => request.optional("previewed"),
        "time" => match time_field(request, "time")? {
            Some(time) => Ok(Some(Position::Time(time))),
            None => Err(Invalid::new("time", t("is missing"))),
        },
        _ => request.optional("to"),
    }
}

/// The preview that the user has confirmed.
fn read_preview(request: &PageRequest) -> Result<Option<Moved>, Invalid> {
    let mut preview = Moved::default();
    (preview.as_of, preview.version) = (request.optional("as-of")?, request.optional("version")?);
    let is_confirmed = request.is_post && preview.as_of.is_some() && preview.version.is_some();
    Ok(is_confirmed.then_some(preview))
}

fn figure(count: u64, preview: &Moved) -> String {
    match preview.approximate && count > 0 {
        true => t_args("at most {0}", [&format::count(count)]),
        false => format::count(count),
    }
}

fn figures(to: Position, preview: &Moved) -> Block {
    let target = match to {
        Position::Earliest => t("The oldest stored message").into(),
        Position::Time(time) => format!("{} UTC", format::time(time)),
        _ => t("The end, as of this preview").into(),
    };
    let [before, after] = [preview.backlog_before, preview.backlog_after].map(format::count);
    let properties = vec![
        property(t("Move to"), Some(target)),
        property(t("Backlog"), Some(format!("{before} → {after}"))),
    ];
    Block::Properties(t("Preview").into(), properties)
}

/// The position is in `previewed`, not in `to`, so an older broker does not seek without checking
/// the preview.
fn confirm(name: &Name, to: Position, preview: &Moved) -> Form {
    let text = t_args(
        "This skips {0} unconsumed message{0s}, and delivers {1} message{1s} again. Leases and retries are cleared.",
        [&figure(preview.skipped, preview), &figure(preview.repeated, preview)],
    );
    let fields = [
        preview.as_of.map(|it| Field::hidden("as-of", it)),
        preview.version.map(|it| Field::hidden("version", it)),
    ];
    let action = link("seek", [("name", name.to_string()), ("previewed", to.to_string())]);
    let (choice, time) = match to {
        Position::Time(time) => ("time".to_owned(), time.strftime("%FT%T").to_string()),
        _ => (to.to_string(), String::new()),
    };
    let back = [("name", name.as_str()), ("to", &choice), ("time", &time), ("change", "on")];
    let form = Form::post(action, t("Seek"), fields.into_iter().flatten());
    Form { text, tone: Tone::Bad, cancel: Some(link("seek", back)), ..form }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upper_bound_is_called_one() {
        let mut preview = Moved::default();
        (preview.skipped, preview.repeated, preview.approximate) = (10, 1200, true);
        let text = confirm(&"billing".parse().unwrap(), Position::Earliest, &preview).text;
        assert!(text.contains("skips at most 10 unconsumed"), "{text}");
        assert!(text.contains("delivers at most 1,200 messages again"), "{text}");
    }
}
