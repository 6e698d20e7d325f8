//! Replaying dead letters with the bodies and headers of an edited export.

use std::collections::HashSet;

use rowmq_api::{Code, Name, Problem, Replay, Replayed};
use rowmq_service::Right;

use super::{
    common::*,
    mend_file::{self, Entry, FIELD, MAX_ENTRIES},
};
use crate::i18n;

pub(super) async fn run(request: &PageRequest) -> Result<PageResponse> {
    let (handle, group): (_, Name) = (request.handle()?, request.value("name")?);
    handle.authorize(Right::Consume(&group)).await?;
    handle.group(&group).await?;
    let mut page = Page::new("dead-letters", t_args("Mend dead letters of {0}", [&group]));
    if !request.is_post {
        return Ok(page.with(form(request, &group).await?).into());
    }
    let entries = match mend_file::parse(request.text(FIELD)) {
        Ok(entries) => entries,
        Err(fault) => return form_with_error(page, form(request, &group).await?, fault),
    };
    match replay(request, &group, &entries).await {
        Ok(replayed) if replayed.missing.is_empty() => {
            let count = replayed.count.to_string();
            let query = [("name", group.as_str()), ("done", "replayed"), ("count", &count)];
            Ok(PageResponse::redirect(link("dead-letters", query)))
        }
        Ok(replayed) => Ok(report(page, &group, &entries, &replayed).into()),
        Err(problem) if problem.code == Code::PreconditionFailed => {
            let text = t_args(
                "Nothing was changed: {0}. Perhaps an earlier click has replayed these messages. Submit again to replay those that are dead now.",
                [&i18n::problem_detail(&problem)],
            );
            page.status = problem.status;
            page.add(Block::Notice(Tone::Warning, text));
            Ok(page.with(form(request, &group).await?).into())
        }
        Err(problem) => {
            form_with_error(page, form(request, &group).await?, locate(problem, &entries))
        }
    }
}

async fn form(request: &PageRequest, group: &Name) -> Result<Form> {
    let file = Field::new(Input::Lines, FIELD, t("The edited export"))
        .example(r#"{"id": "…", "body": {"state": "paid"}}"#)
        .value(request.text(FIELD));
    let as_of = Field::hidden("as-of", request.handle()?.as_of().await?);
    let text = t_args(
        "Export the dead letters, correct their bodies and headers, and paste up to {0} of them here. Only {1} gets the changes, with fresh attempts. Other fields are ignored.",
        [&format::count(MAX_ENTRIES), group],
    );
    let form = Form::post(object_link("mend", group), t("Mend and replay"), [file, as_of]);
    Ok(Form { text, cancel: Some(object_link("dead-letters", group)), ..form })
}

async fn replay(request: &PageRequest, group: &Name, entries: &[Entry]) -> Result<Replayed> {
    let mut replay = Replay::repaired(entries.iter().map(|it| it.repair.clone()).collect());
    replay.as_of = Some(request.value("as-of")?);
    request.handle()?.replay(group, replay).await
}

/// Moves a fault of a field such as `messages[3].body` to that entry's line.
fn locate(problem: Problem, entries: &[Entry]) -> Problem {
    let place = problem.field.as_deref().and_then(|field| {
        let (index, inner) = field.strip_prefix("messages[")?.split_once(']')?;
        Some((entries.get(index.parse::<usize>().ok()?)?.line, inner.trim_start_matches('.')))
    });
    let Some((line, inner)) = place else { return problem };
    let reason = format!("{inner} {}", i18n::problem_detail(&problem));
    Problem::of_field(problem.code, mend_file::at_line(line, reason.trim()))
}

fn report(mut page: Page, group: &Name, entries: &[Entry], replayed: &Replayed) -> Page {
    let missing = HashSet::<_>::from_iter(&replayed.missing);
    let text = t_args(
        "{0} message{0s} replayed. Nothing was done with the {1} below, which {2} does not have as dead letters.",
        [&format::count(replayed.count), &format::count(missing.len()), group],
    );
    let rows = entries.iter().filter(|it| missing.contains(&it.repair.id));
    let rows = rows.map(|it| [Item::text(it.line).cell(), Item::code(it.repair.id).cell()]);
    page.actions = vec![Item::button(t("Dead letters"), object_link("dead-letters", group))];
    page.with(Block::Notice(Tone::Warning, text)).with(Table::new(
        t("Not replayed"),
        [t("Line"), t("Id")],
        rows,
    ))
}
