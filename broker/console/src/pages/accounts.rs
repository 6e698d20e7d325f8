//! Applications and users.

use std::collections::BTreeMap;

use rowmq_api::{ApplicationSpec, Name, Named, Object, Role, UserSpec};
use rowmq_service::Right;

use super::{common::*, editor::*};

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
        EmptyState::new(t("There is no application yet."), cli(request, "application shop")),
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
    let handle = request.handle()?;
    handle.authorize(Right::Administer).await?;
    // Objects may name an application that nobody has declared. This form then declares it.
    let declared =
        handle.all_applications().await?.into_iter().find(|it| *it.name == *request.text("name"));
    let spec = declared.map(|it| it.spec).unwrap_or_default();
    let fields = vec![
        Field::text("owner", t("Owner"), ""),
        Field::text("description", t("Description"), ""),
    ];
    let editor = Editor::new(request, "applications", t("New application"), &spec, fields)?;
    if !request.is_post {
        return editor.show();
    }
    let saving = async {
        let (name, spec) = editor.read(Object::Application).await?;
        handle.put_application(&name, spec).await.map(|_| saved("applications", ""))
    };
    let saved = saving.await;
    editor.finish(saved)
}

pub(super) async fn delete_application(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    if request.is_post {
        return request.handle()?.delete_application(&name).await.map(|()| deleted("applications"));
    }
    let question = t("This touches no message. An application that is in use is not deleted.");
    Ok(delete_confirmation(request, "applications", &name, question, "./applications".into()))
}

pub(super) async fn users(request: &PageRequest) -> Result<PageResponse> {
    let mut users = request.handle()?.all_users().await?;
    let listing = Listing::new(request);
    users.retain(|it| listing.matches(&it.name, &Some(it.spec.applications.join(" ")), &None));
    let row = |Named { name, spec, .. }: &Named<UserSpec>| {
        let role = if spec.role == Role::Admin {
            Item::badge(Tone::Info, t("Admin"))
        } else {
            Item::badge(Tone::Plain, t("Member"))
        };
        let buttons = [
            Item::button(t("Edit"), object_link("edit-user", name)),
            Item::button(t("Delete"), object_link("delete-user", name)).tone(Tone::Bad),
        ];
        [
            Item::text(name).cell(),
            role.cell(),
            Item::prose(spec.applications.join(", ")).cell(),
            Cell::from_iter(buttons),
        ]
    };
    let empty = EmptyState::new(
        t("There is no user yet, so only the admin token signs in."),
        cli(request, "user ann --admin --password-stdin"),
    );
    let table = listing.table([t("Name"), t("Role"), t("Applications"), ""], &users, row, empty);
    let mut page = Page::new("users", t("Users")).with(listing.form()).with(table);
    page.actions = vec![Item::button(t("New user"), "./edit-user".into()).tone(Tone::Info)];
    Ok(page.into())
}

pub(super) async fn edit_user(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    handle.authorize(Right::Administer).await?;
    let (spec, hint) = match request.optional("name")? {
        Some(name) => (handle.user(&name).await?.spec, t("Empty keeps the present one")),
        None => (UserSpec::default(), t("At least 8 characters")),
    };
    let fields = vec![
        Field::new(Input::Password("new-password"), "password", t("Password")).example(hint),
        Field::choice("role", t("Role"), [("Member", t("Member")), ("Admin", t("Admin"))]),
        Field::list("applications", t("Applications"), "shop, logistics"),
    ];
    let editor = Editor::new(request, "users", t("New user"), &spec, fields)?;
    if !request.is_post {
        return editor.show();
    }
    let saving = async {
        let (name, spec) = editor.read(Object::User).await?;
        handle.put_user(&name, spec).await.map(|_| saved("users", ""))
    };
    let saved = saving.await;
    editor.finish(saved)
}

pub(super) async fn delete_user(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    if request.is_post {
        return request.handle()?.delete_user(&name).await.map(|()| deleted("users"));
    }
    let question =
        t("This signs the user out everywhere. Tokens that they have made go on working.");
    Ok(delete_confirmation(request, "users", &name, question, "./users".into()))
}
