//! Tokens.

use rowmq_api::{Edit, Kind, Name, Named, Object, TokenSpec};
use rowmq_service::Handle;
use serde_json::Value;

use super::{common::*, editable::Editable, editing, editor::*, token_secret};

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
            [Item::text(name)]
                .into_iter()
                .chain(spec.read.then(|| Item::badge(Tone::Plain, t("Reads stats"))))
                .chain(manager_badge(manager.as_ref()))
                .collect(),
            Cell::of(spec.application.as_ref()),
            Item::prose(spec.publish.join(", ")).cell(),
            Item::prose(spec.consume.join(", ")).cell(),
            [edit].into_iter().chain(delete).collect(),
        ]
    };
    let empty = EmptyState::new(
        t("There is no token yet."),
        for_admin(request, cli(request, "token checkout --publish orders")),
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
    if let Some(name) = request.optional::<Name>("name")?.filter(|_| !request.has(VERSION)) {
        let token = request.handle()?.token(&name).await?;
        let mut page = Page::new("tokens", &name);
        if add_manager_notice(&mut page, token.manager.as_ref()) {
            page.blocks.extend(TokenSpec::more_blocks(&without_hash(token))?);
            return Ok(page.into());
        }
    }
    editing::run::<TokenSpec>(request).await
}

fn without_hash(mut token: Named<TokenSpec>) -> Named<TokenSpec> {
    token.spec.sha256 = None;
    token
}

impl Editable for TokenSpec {
    const SECTION: &str = "tokens";
    const KIND: Object = Object::Token;

    fn new_title() -> &'static str {
        t("New token")
    }

    fn blank(_: &PageRequest) -> Result<Self> {
        Ok(Self::default())
    }

    async fn load(handle: &Handle, name: &Name) -> Result<Option<Named<Self>>> {
        handle.token(name).await.map(without_hash).map(Some)
    }

    async fn fields(request: &PageRequest, _: &Value) -> Result<Vec<Field>> {
        Ok(vec![
            application_field(request),
            Field::list("publish", t("Publishes to"), "orders"),
            Field::list("consume", t("Consumes as"), "billing"),
            Field::new(
                Input::Check,
                "read",
                t("May read metrics, stats and lists, but no message"),
            ),
            token_secret::seed_field(request),
        ])
    }

    fn more_blocks(stored: &Named<Self>) -> Result<Vec<Block>> {
        Ok(vec![manifest("AccessToken", &stored.name, &stored.spec)?])
    }

    async fn save(self, saving: &mut Saving<'_>) -> Result<Option<PageResponse>> {
        if saving.old.is_none() {
            return token_secret::create(saving, self).await.map(Some);
        }
        saving.handle.put_token(&saving.name, self, &Edit::default()).await?;
        Ok(Some(Self::saved(&saving.name)))
    }
}

pub(super) async fn delete(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    let tokens = request.handle()?.all_tokens().await?;
    let version = tokens.iter().find(|it| it.name == name).and_then(|it| it.version);
    let question =
        t("Every program that uses this token is refused from then on. This touches no message.");
    let delete =
        |handle: Handle| async move { handle.delete(Kind::Token, &name, &Edit::default()).await };
    confirm_and_delete(request, "tokens", version, question.into(), delete).await
}
