//! Applications and users.

use std::collections::BTreeMap;

use rowmq_api::{ApplicationSpec, Name, Named, Object, Role, UserSpec};
use rowmq_service::Right;

use super::{common::*, editor::*};

#[derive(Default)]
struct Summary {
    /// Absent if objects only name it.
    spec: Option<ApplicationSpec>,
    /// Its topics, groups and tokens, and its groups' backlog and dead letters.
    counts: [i64; 5],
}

pub(super) async fn applications(visit: &Visit) -> Result<Reply> {
    let (handle, listing) = (visit.handle()?, Listing::new(visit));
    let (overview, tokens) = (handle.overview().await?, handle.all_tokens().await?);
    let mut all = BTreeMap::<String, Summary>::new();
    for Named { name, spec, .. } in handle.all_applications().await? {
        all.entry(name.to_string()).or_default().spec = Some(spec);
    }
    let topics = overview.topics.iter().map(|it| (&it.topic.spec.application, [1, 0, 0, 0, 0]));
    let groups = overview
        .groups
        .iter()
        .map(|it| (&it.group.spec.application, [0, 1, 0, it.backlog, it.dead]));
    for (application, counts) in
        topics.chain(groups).chain(tokens.iter().map(|it| (&it.spec.application, [0, 0, 1, 0, 0])))
    {
        let Some(name) = application else { continue };
        all.entry(name.clone())
            .or_default()
            .counts
            .iter_mut()
            .zip(counts)
            .for_each(|(sum, count)| *sum += count);
    }
    let mut all = Vec::from_iter(all);
    all.retain(|(name, it)| {
        listing.wants(name, &None, &it.spec.as_ref().and_then(|it| it.owner.clone()))
    });
    let row = |(name, Summary { spec, counts }): &(String, Summary)| {
        let of = |page, count| counted(count, Tone::Plain, link(page, [("application", name)]));
        let buttons = [
            name.parse::<Name>()
                .is_ok()
                .then(|| Item::button(t("Edit"), about("edit-application", name))),
            spec.as_ref().map(|_| {
                Item::button(t("Delete"), about("delete-application", name)).tone(Tone::Bad)
            }),
        ];
        [
            Item::text(name).cell(),
            Cell::of(spec.as_ref().and_then(|it| it.description.as_ref())),
            Cell::of(spec.as_ref().and_then(|it| it.owner.as_ref())),
            of("topics", counts[0]),
            of("groups", counts[1]),
            of("tokens", counts[2]),
            Item::count(counts[3]).cell(),
            Item::count(counts[4]).tone(Tone::Bad.when(counts[4])).cell(),
            buttons.into_iter().flatten().filter(|_| visit.is_admin()).collect(),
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
        (t("There is no application yet."), cli(visit, "application shop")),
    );
    let mut page = Page::new("applications", t("Applications")).with(listing.form()).with(table);
    page.lead = t(
        "An application groups topics, groups and tokens. Its members see and change only those.",
    )
    .into();
    page.actions.extend(
        visit.is_admin().then(|| {
            Item::button(t("New application"), "./edit-application".into()).tone(Tone::Info)
        }),
    );
    Ok(page.into())
}

pub(super) async fn edit_application(visit: &Visit) -> Result<Reply> {
    let handle = visit.handle()?;
    handle.authorize(Right::Administer).await?;
    // Objects may name an application that nobody has declared, and this form then declares it.
    let declared =
        handle.all_applications().await?.into_iter().find(|it| *it.name == *visit.text("name"));
    let spec = declared.map(|it| it.spec).unwrap_or_default();
    let fields = vec![
        Field::text("owner", t("Owner"), ""),
        Field::text("description", t("Description"), ""),
    ];
    let editor = Editor::new(visit, "applications", t("New application"), &spec, fields)?;
    if !visit.posted {
        return editor.show();
    }
    let saving = async {
        let (name, spec) = editor.read(Object::Application).await?;
        handle.put_application(&name, spec).await.map(|_| saved("applications", ""))
    };
    let saved = saving.await;
    editor.conclude(saved)
}

pub(super) async fn delete_application(visit: &Visit) -> Result<Reply> {
    let name: Name = visit.value("name")?;
    if visit.posted {
        return visit.handle()?.delete_application(&name).await.map(|()| deleted("applications"));
    }
    let question = t("This touches no message. An application that is in use is not deleted.");
    Ok(ask_to_delete(visit, "applications", &name, question, "./applications".into()))
}

pub(super) async fn users(visit: &Visit) -> Result<Reply> {
    let (mut users, listing) = (visit.handle()?.all_users().await?, Listing::new(visit));
    users.retain(|it| listing.wants(&it.name, &Some(it.spec.applications.join(" ")), &None));
    let row = |Named { name, spec, .. }: &Named<UserSpec>| {
        let role = if spec.role == Role::Admin {
            Item::badge(Tone::Info, t("Admin"))
        } else {
            Item::badge(Tone::Plain, t("Member"))
        };
        let buttons = [
            Item::button(t("Edit"), about("edit-user", name)),
            Item::button(t("Delete"), about("delete-user", name)).tone(Tone::Bad),
        ];
        [
            Item::text(name).cell(),
            role.cell(),
            Item::prose(spec.applications.join(", ")).cell(),
            Cell::from_iter(buttons),
        ]
    };
    let empty = (
        t("There is no user yet, so only the admin token signs in."),
        cli(visit, "user ann --admin --password-stdin"),
    );
    let table = listing.table([t("Name"), t("Role"), t("Applications"), ""], &users, row, empty);
    let mut page = Page::new("users", t("Users")).with(listing.form()).with(table);
    page.actions = vec![Item::button(t("New user"), "./edit-user".into()).tone(Tone::Info)];
    Ok(page.into())
}

pub(super) async fn edit_user(visit: &Visit) -> Result<Reply> {
    let handle = visit.handle()?;
    handle.authorize(Right::Administer).await?;
    let (spec, hint) = match visit.optional("name")? {
        Some(name) => (handle.user(&name).await?, t("Empty keeps the present one")),
        None => (UserSpec::default(), t("At least 8 characters")),
    };
    let fields = vec![
        Field::new(Input::Password("new-password"), "password", t("Password")).example(hint),
        Field::choice("role", t("Role"), [("Member", t("Member")), ("Admin", t("Admin"))]),
        Field::list("applications", t("Applications"), "shop, logistics"),
    ];
    let editor = Editor::new(visit, "users", t("New user"), &spec, fields)?;
    if !visit.posted {
        return editor.show();
    }
    let saving = async {
        let (name, spec) = editor.read(Object::User).await?;
        handle.put_user(&name, spec).await.map(|_| saved("users", ""))
    };
    let saved = saving.await;
    editor.conclude(saved)
}

pub(super) async fn delete_user(visit: &Visit) -> Result<Reply> {
    let name: Name = visit.value("name")?;
    if visit.posted {
        return visit.handle()?.delete_user(&name).await.map(|()| deleted("users"));
    }
    let question =
        t("This signs the user out everywhere. Tokens that they have made go on working.");
    Ok(ask_to_delete(visit, "users", &name, question, "./users".into()))
}
