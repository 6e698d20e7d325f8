//! Tokens. A secret is shown only once, in the response to the form that creates it.

use rowmq_api::{Edit, Kind, Name, Named, Object, TokenSpec};

use super::{common::*, editor::*};

pub(super) async fn list(request: &PageRequest) -> Result<PageResponse> {
    let mut tokens = request.handle()?.all_tokens().await?;
    let listing = Listing::new(request);
    tokens.retain(|it| listing.matches(&it.name, &it.spec.application, &None));
    let row = |Named { name, spec, manager, .. }: &Named<TokenSpec>| {
        let is_managed = manager.as_ref().is_some_and(|it| !it.orphaned);
        let edit = Item::button(
            if is_managed { t("Inspect") } else { t("Edit") },
            object_link("edit-token", name),
        );
        let delete = (!is_managed)
            .then(|| Item::button(t("Delete"), object_link("delete-token", name)).tone(Tone::Bad));
        [
            [Item::text(name)].into_iter().chain(manager_badge(manager.as_ref())).collect(),
            Cell::of(spec.application.as_ref()),
            Item::prose(spec.publish.join(", ")).cell(),
            Item::prose(spec.consume.join(", ")).cell(),
            [edit].into_iter().chain(delete).collect(),
        ]
    };
    let empty = EmptyState::new(
        t("There is no token yet."),
        cli(request, "token checkout --publish orders"),
    );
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

pub(super) async fn edit(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let mut spec = TokenSpec::default();
    let mut manifests = Vec::new();
    if let Some(name) = request.optional::<Name>("name")? {
        let token = handle.token(&name).await?;
        let mut page = Page::new("tokens", &name);
        spec = token.spec.clone();
        spec.sha256 = None;
        manifests.push(manifest("AccessToken", &name, &spec)?);
        if add_manager_notice(&mut page, token.manager.as_ref()) {
            page.blocks.extend(manifests);
            return Ok(page.into());
        }
    }
    let fields = vec![
        application_field(request),
        Field::list("publish", t("Publishes to"), "orders"),
        Field::list("consume", t("Consumes as"), "billing"),
    ];
    let editor = Editor::new(request, "tokens", t("New token"), &spec, fields)?;
    if !request.is_post {
        return editor.show_with(manifests);
    }
    let saving = async {
        let (name, spec) = editor.read(Object::Token).await?;
        let Some(secret) = handle.put_token(&name, spec, &Edit::default()).await?.spec.token else {
            return Ok(saved("tokens", ""));
        };
        let note = t("Copy it now. Only its hash is stored, so it cannot be shown again.");
        let mut page =
            Page::new("tokens", &name).with(CodeBlock::block(t("The secret"), note, secret));
        page.actions = vec![Item::button(t("Go back"), "./tokens".into())];
        Ok(page.into())
    };
    let saved = saving.await;
    editor.finish(saved)
}

pub(super) async fn delete(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    if request.is_post {
        return request
            .handle()?
            .delete(Kind::Token, &name, &Edit::default())
            .await
            .map(|()| deleted("tokens"));
    }
    let question =
        t("Every program that uses this token is refused from then on. This touches no message.");
    Ok(delete_confirmation(request, "tokens", &name, question, "./tokens".into()))
}
