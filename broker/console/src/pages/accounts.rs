//! Applications.

use std::collections::BTreeMap;

use rowmq_api::{ApplicationSpec, Name, Named, Object};
use rowmq_service::{Handle, Right};
use serde_json::Value;

use super::{common::*, editable::Editable, editing, editor::*};

#[derive(Default)]
struct Summary {
    /// `None` if objects name the application but nobody has declared it.
    spec: Option<ApplicationSpec>,
    topics: i64,
    groups: i64,
    tokens: i64,
    /// The backlog of the application's groups.
    backlog: i64,
    /// The dead letters of the application's groups.
    dead: i64,
}

pub(super) async fn applications(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let listing = Listing::new(request);
    let overview = handle.overview().await?;
    let sees_tokens = !crate::navigation::is_viewer(request);
    let tokens = if sees_tokens { handle.all_tokens().await? } else { Vec::new() };
    let mut all = BTreeMap::<String, Summary>::new();
    for Named { name, spec, .. } in handle.all_applications().await? {
        all.entry(name.to_string()).or_default().spec = Some(spec);
    }
    for name in overview.topics.iter().filter_map(|it| it.topic.spec.application.clone()) {
        all.entry(name).or_default().topics += 1;
    }
    for it in &overview.groups {
        let Some(name) = it.group.spec.application.clone() else { continue };
        let summary = all.entry(name).or_default();
        summary.groups += 1;
        summary.backlog += it.backlog;
        summary.dead += it.dead;
    }
    for name in tokens.into_iter().filter_map(|it| it.spec.application) {
        all.entry(name).or_default().tokens += 1;
    }
    let mut all = Vec::from_iter(all);
    all.retain(|(name, it)| {
        listing.matches(name, &None, &it.spec.as_ref().and_then(|it| it.owner.clone()))
    });
    let row = |(name, summary): &(String, Summary)| {
        let spec = &summary.spec;
        let of = |page, count| count_link(count, Tone::Plain, link(page, [("application", name)]));
        let buttons = [
            name.parse::<Name>()
                .is_ok()
                .then(|| Item::button(t("Edit"), object_link("edit-application", name))),
            spec.as_ref().map(|_| {
                Item::button(t("Delete"), object_link("delete-application", name)).tone(Tone::Bad)
            }),
        ];
        [
            Item::text(name).cell(),
            Cell::of(spec.as_ref().and_then(|it| it.description.as_ref())),
            Cell::of(spec.as_ref().and_then(|it| it.owner.as_ref())),
            of("topics", summary.topics),
            of("groups", summary.groups),
            if sees_tokens { of("tokens", summary.tokens) } else { Cell::default() },
            Item::count(summary.backlog).cell(),
            Item::count(summary.dead).tone(Tone::Bad.when(summary.dead)).cell(),
            buttons.into_iter().flatten().filter(|_| request.is_admin()).collect(),
        ]
    };
    let headings = [
        t("Name"),
        t("Description"),
        t("Owner"),
        t("Topics"),
        t("Groups"),
        t("Tokens"),
        t("Backlog"),
        t("Dead"),
        "",
    ];
    let table = listing.table(
        headings,
        &all,
        row,
        EmptyState::new(
            t("There is no application yet."),
            for_admin(request, cli(request, "application shop")),
        ),
    );
    let mut page = Page::new("applications", t("Applications")).with(listing.form()).with(table);
    page.lead = t(
        "An application groups topics, groups and tokens. Its members see and change only those.",
    )
    .into();
    page.actions.extend(
        request.is_admin().then(|| {
            Item::button(t("New application"), "./edit-application".into()).tone(Tone::Info)
        }),
    );
    Ok(page.into())
}

pub(super) async fn edit_application(request: &PageRequest) -> Result<PageResponse> {
    request.handle()?.authorize(Right::Administer).await?;
    editing::run::<ApplicationSpec>(request).await
}

impl Editable for ApplicationSpec {
    const SECTION: &str = "applications";
    const KIND: Object = Object::Application;

    fn new_title() -> &'static str {
        t("New application")
    }

    fn blank(_: &PageRequest) -> Result<Self> {
        Ok(Self::default())
    }

    /// Objects may name an application that nobody has declared. The form then declares it.
    async fn load(handle: &Handle, name: &Name) -> Result<Option<Named<Self>>> {
        Ok(handle.all_applications().await?.into_iter().find(|it| it.name == *name))
    }

    async fn fields(_: &PageRequest, _: &Value) -> Result<Vec<Field>> {
        Ok(vec![
            Field::text("owner", t("Owner"), ""),
            Field::new(Input::Paragraph, "description", t("Description")),
        ])
    }

    async fn save(self, saving: &mut Saving<'_>) -> Result<Option<PageResponse>> {
        saving.handle.put_application(&saving.name, self).await?;
        Ok(Some(Self::saved(&saving.name)))
    }
}

pub(super) async fn delete_application(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    let version = ApplicationSpec::load(request.handle()?, &name).await?.and_then(|it| it.version);
    let question = t("This touches no message. An application that is in use is not deleted.");
    let delete = |handle: Handle| async move { handle.delete_application(&name).await };
    confirm_and_delete(request, "applications", version, question.into(), delete).await
}
