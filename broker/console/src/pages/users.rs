//! Users.

use std::collections::BTreeSet;

use rowmq_api::{Name, Named, Object, Password, Role, UserSpec, Validate, limits};
use rowmq_service::{Handle, Right};
use serde_json::{Value, json};

use super::{common::*, editable::Editable, editing, editor::*};

pub(super) async fn list(request: &PageRequest) -> Result<PageResponse> {
    let mut users = request.handle()?.all_users().await?;
    let listing = Listing::new(request);
    users.retain(|it| listing.matches(&it.name, &Some(it.spec.applications.join(" ")), &None));
    let row = |Named { name, spec, .. }: &Named<UserSpec>| {
        let role = match spec.role {
            Role::Admin => Item::badge(Tone::Info, t("Admin")),
            Role::Viewer => Item::badge(Tone::Plain, t("Viewer")),
            _ => Item::badge(Tone::Plain, t("Member")),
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

pub(super) async fn edit(request: &PageRequest) -> Result<PageResponse> {
    request.handle()?.authorize(Right::Administer).await?;
    editing::run::<UserSpec>(request).await
}

impl Editable for UserSpec {
    const SECTION: &str = "users";
    const KIND: Object = Object::User;

    fn new_title() -> &'static str {
        t("New user")
    }

    fn blank(_: &PageRequest) -> Result<Self> {
        Ok(Self::default())
    }

    async fn load(handle: &Handle, name: &Name) -> Result<Option<Named<Self>>> {
        handle.user(name).await.map(Some)
    }

    async fn fields(request: &PageRequest, spec: &Value) -> Result<Vec<Field>> {
        let hint = match request.is_set("name") {
            true => t("Empty keeps the present one"),
            false => t("At least 8 characters"),
        };
        let roles = [("Member", t("Member")), ("Viewer", t("Viewer")), ("Admin", t("Admin"))];
        // The user's own come first and in their stored order, in which a browser sends them back.
        let mut offered = applications_of(spec);
        let mut others = existing_applications(request.handle()?).await?;
        others.retain(|it| !offered.contains(it));
        offered.extend(others);
        Ok(vec![
            Field::new(Input::Password("new-password"), "password", t("Password")).example(hint),
            Field::choice("role", t("Role"), roles),
            Field::new(Input::Several(offered), "applications", t("Applications"))
                .example(t("There is no application yet.")),
        ])
    }

    async fn save(mut self, saving: &mut Saving<'_>) -> Result<Option<PageResponse>> {
        let password = saving.request.text("password");
        self.password = (!password.is_empty()).then(|| Password(password.into()));
        self.validate()?;
        let is_demotion = is_self(saving.request, &saving.name) && self.role != Role::Admin;
        let warning = t(
            "This is your own account. You will no longer be an admin, and cannot undo this yourself.",
        );
        let (about, answer) = (json!(self.role).to_string(), t("Give up my admin role"));
        if is_demotion && !saving.is_accepted("_demote", about, warning.into(), answer) {
            return Ok(None);
        }
        saving.handle.put_user(&saving.name, self).await?;
        Ok(Some(if is_demotion { saved("", "") } else { Self::saved(&saving.name) }))
    }
}

fn applications_of(spec: &Value) -> Vec<String> {
    let names = spec["applications"].as_array().into_iter().flatten().filter_map(Value::as_str);
    names.take(limits::TOKEN_SCOPE + 1).map(str::to_owned).collect()
}

/// The applications that are declared, or that a topic, a group or a token names.
async fn existing_applications(handle: &Handle) -> Result<BTreeSet<String>> {
    let declared = handle.all_applications().await?.into_iter().map(|it| it.name.to_string());
    let overview = handle.overview().await?;
    let topics = overview.topics.iter().filter_map(|it| it.topic.spec.application.clone());
    let groups = overview.groups.iter().filter_map(|it| it.group.spec.application.clone());
    let tokens = handle.all_tokens().await?.into_iter().filter_map(|it| it.spec.application);
    let all = declared.chain(topics).chain(groups).chain(tokens);
    Ok(all.filter(|name| name.parse::<Name>().is_ok()).collect())
}

fn is_self(request: &PageRequest, name: &Name) -> bool {
    request.person().is_some_and(|person| person.name.as_ref() == Some(name))
}

pub(super) async fn delete(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    let users = request.handle()?.all_users().await?;
    let version = users.iter().find(|it| it.name == name).and_then(|it| it.version);
    let question = match is_self(request, &name) {
        true => t(
            "This is your own account. You will be signed out, and cannot sign in with it again. Tokens that you have made go on working.",
        ),
        false => t("This signs the user out everywhere. Tokens that they have made go on working."),
    };
    let delete = |handle: Handle| async move { handle.delete_user(&name).await };
    confirm_and_delete(request, "users", version, question.into(), delete).await
}
