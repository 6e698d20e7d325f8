//! Tokens. A secret is shown once, in the answer to the form that makes it.

use rowmq_api::{Edit, Kind, Name, Named, Object, TokenSpec};

use super::{common::*, editor::*};

pub(super) async fn list(visit: &Visit) -> Result<Reply> {
    let (mut tokens, listing) = (visit.handle()?.all_tokens().await?, Listing::new(visit));
    tokens.retain(|it| listing.wants(&it.name, &it.spec.application, &None));
    let row = |Named { name, spec, manager, .. }: &Named<TokenSpec>| {
        let is_managed = manager.as_ref().is_some_and(|it| !it.orphaned);
        let edit = Item::button(
            if is_managed { t("Inspect") } else { t("Edit") },
            about("edit-token", name),
        );
        let delete = (!is_managed)
            .then(|| Item::button(t("Delete"), about("delete-token", name)).tone(Tone::Bad));
        [
            [Item::text(name)].into_iter().chain(manager_badge(manager.as_ref())).collect(),
            Cell::of(spec.application.as_ref()),
            Item::prose(spec.publish.join(", ")).cell(),
            Item::prose(spec.consume.join(", ")).cell(),
            [edit].into_iter().chain(delete).collect(),
        ]
    };
    let empty = (t("There is no token yet."), cli(visit, "token checkout --publish orders"));
    let table = listing.table(
        [t("Name"), t("Application"), t("Publishes to"), t("Consumes as"), ""],
        &tokens,
        row,
        empty,
    );
    let mut page = Page::new("tokens", t("Tokens")).with(listing.form()).with(table);
    page.actions = vec![Item::button(t("New token"), "./edit-token".into()).tone(Tone::Info)];
    Ok(page.into())
}

pub(super) async fn edit(visit: &Visit) -> Result<Reply> {
    let (handle, mut spec, mut manifests) = (visit.handle()?, TokenSpec::default(), Vec::new());
    if let Some(name) = visit.optional::<Name>("name")? {
        let (token, mut page) = (handle.token(&name).await?, Page::new("tokens", &name));
        spec = token.spec.clone();
        spec.sha256 = None;
        manifests.push(manifest("AccessToken", &name, &spec)?);
        if note_manager(&mut page, token.manager.as_ref()) {
            page.blocks.extend(manifests);
            return Ok(page.into());
        }
    }
    let fields = vec![
        application_field(visit),
        Field::list("publish", t("Publishes to"), "orders"),
        Field::list("consume", t("Consumes as"), "billing"),
    ];
    let editor = Editor::new(visit, "tokens", t("New token"), &spec, fields)?;
    if !visit.posted {
        return editor.show_with(manifests);
    }
    let saving = async {
        let (name, spec) = editor.read(Object::Token).await?;
        let Some(secret) = handle.put_token(&name, spec, &Edit::default()).await?.token else {
            return Ok(saved("tokens", ""));
        };
        let note = t("Copy it now. Only its hash is stored, so it cannot be shown again.");
        let mut page = Page::new("tokens", &name).with(Code::block(t("The secret"), note, secret));
        page.actions = vec![Item::button(t("Go back"), "./tokens".into())];
        Ok(page.into())
    };
    let saved = saving.await;
    editor.conclude(saved)
}

pub(super) async fn delete(visit: &Visit) -> Result<Reply> {
    let name: Name = visit.value("name")?;
    if visit.posted {
        return visit
            .handle()?
            .delete(Kind::Token, &name, &Edit::default())
            .await
            .map(|()| deleted("tokens"));
    }
    let question =
        t("Every program that uses this token is refused from then on. This touches no message.");
    Ok(ask_to_delete(visit, "tokens", &name, question, "./tokens".into()))
}
