//! The pages, and the table that routes to them.

mod accounts;
mod act;
mod act_question;
mod attention;
mod audit;
mod charts;
mod cluster;
mod commands;
mod common;
mod conditions;
mod conflict;
mod dead_letters;
mod deletions;
mod editable;
mod editing;
mod editor;
mod group;
mod group_forms;
mod groups;
mod help;
mod mend;
mod mend_file;
mod message;
mod message_content;
mod message_forms;
mod message_links;
mod message_trace;
mod overview;
mod pause;
mod publish;
mod reasons;
mod search;
mod seek;
mod session;
mod token_secret;
mod tokens;
mod topic;
mod topic_forms;
mod transactions;
mod users;

use futures::future::BoxFuture;
use rowmq_api::{Code, Problem};
use rowmq_service::Result;

use crate::{
    i18n::{self, t},
    request::PageRequest,
    response::PageResponse,
    view::{Block, Item, Page, Tone},
};

/// An entry of the table of pages.
pub(crate) struct Route {
    pub name: &'static str,
    pub methods: Methods,
    pub handler: for<'a> fn(&'a PageRequest) -> BoxFuture<'a, Result<PageResponse>>,
}

impl Route {
    pub fn is_public(&self) -> bool {
        self.methods == Methods::PublicForm
    }
}

/// The HTTP methods that a page accepts. Only `PublicForm` works without signing in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Methods {
    Get,
    Post,
    /// A GET shows a form, and a POST submits it.
    Form,
    /// A form that also works for someone who has not signed in.
    PublicForm,
}

macro_rules! pages {
    ($($methods:ident $name:literal => $handler:path,)+) => {
        &[$(Route { name: $name, methods: Methods::$methods, handler: |request| Box::pin($handler(request)) }),+]
    };
}

pub(crate) static ALL: &[Route] = pages! {
    Get "" => overview::show,
    Get "topics" => topic::list,
    Get "topic" => topic::show,
    Form "edit-topic" => topic_forms::edit,
    Form "delete-topic" => deletions::topic,
    Get "groups" => groups::list,
    Get "group" => group::show,
    Form "edit-group" => group_forms::edit,
    Form "delete-group" => deletions::group,
    Post "pause" => pause::run,
    Form "seek" => seek::run,
    Get "messages" => search::show,
    Get "message" => message::show,
    Form "publish" => publish::run,
    Form "edit-message" => message_forms::edit,
    Form "cancel-message" => message_forms::cancel,
    Form "act" => act::run,
    Get "dead-letters" => dead_letters::show,
    Form "replay" => dead_letters::replay,
    Get "export" => dead_letters::export,
    Form "mend" => mend::run,
    Get "transactions" => transactions::list,
    Form "transaction" => transactions::decide,
    Get "cluster" => cluster::show,
    Get "applications" => accounts::applications,
    Form "edit-application" => accounts::edit_application,
    Form "delete-application" => accounts::delete_application,
    Get "users" => users::list,
    Form "edit-user" => users::edit,
    Form "delete-user" => users::delete,
    Get "tokens" => tokens::list,
    Form "edit-token" => tokens::edit,
    Get "token-secret" => token_secret::show,
    Form "delete-token" => tokens::delete,
    Get "audit" => audit::show,
    Get "help" => help::show,
    Form "password" => session::password,
    PublicForm "sign-in" => session::sign_in,
    PublicForm "sign-out" => session::sign_out,
    PublicForm "preferences" => session::preferences,
    PublicForm "draft" => session::draft,
};

/// The page that a relative link shows, and the link's query. Any other link gives `None`.
pub(crate) fn route_of(link: &str) -> Option<(&'static Route, &str)> {
    let rest = link.strip_prefix("./").filter(|it| it.bytes().all(|it| it.is_ascii_graphic()))?;
    let (name, query) = rest.split_once('?').unwrap_or((rest, ""));
    Some((ALL.iter().find(|it| it.name == name && it.methods != Methods::Post)?, query))
}

pub(crate) fn error_page(problem: &Problem) -> PageResponse {
    let title = match problem.code {
        Code::Forbidden => t("Not allowed"),
        Code::NotFound => t("Not found"),
        _ if problem.is_transient() => t("Try again in a moment"),
        _ => t("That did not work"),
    };
    let field = problem.field.iter().map(|field| format!("{field}: "));
    let mut page = Page::new("-", title)
        .with(Block::Notice(Tone::Bad, field.chain([i18n::problem_detail(problem)]).collect()));
    page.status = problem.status;
    page.actions = vec![Item::button(t("Overview"), "./".into())];
    page.into()
}
