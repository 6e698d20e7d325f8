//! The pages, and the way between them.

mod accounts;
mod act;
mod audit;
mod charts;
mod cluster;
mod common;
mod dead_letters;
mod editor;
mod group;
mod group_forms;
mod help;
mod message;
mod message_forms;
mod overview;
mod search;
mod session;
mod tokens;
mod topic;
mod topic_forms;
mod transactions;

use futures::future::BoxFuture;
use rowmq_api::{Code, Problem};
use rowmq_service::Result;

use crate::{
    reply::Reply,
    view::{Block, Item, Page, Tone},
    visit::Visit,
    words::{self, t},
};

/// A line of the table of pages.
pub(crate) struct Entry {
    pub name: &'static str,
    pub takes: Takes,
    pub run: for<'a> fn(&'a Visit) -> BoxFuture<'a, Result<Reply>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Takes {
    Get,
    Post,
    /// A GET shows a form, and a POST carries it out.
    Form,
    /// The same, for someone who has not signed in.
    Anyone,
}

macro_rules! pages {
    ($($takes:ident $name:literal => $run:path,)+) => {
        &[$(Entry { name: $name, takes: Takes::$takes, run: |visit| Box::pin($run(visit)) }),+]
    };
}

pub(crate) static ALL: &[Entry] = pages! {
    Get "" => overview::show,
    Get "topics" => topic::list,
    Get "topic" => topic::show,
    Form "edit-topic" => topic_forms::edit,
    Form "delete-topic" => topic_forms::delete,
    Get "groups" => group::list,
    Get "group" => group::show,
    Form "edit-group" => group_forms::edit,
    Form "delete-group" => group_forms::delete,
    Post "pause" => group_forms::pause,
    Form "seek" => group_forms::seek,
    Get "messages" => search::show,
    Get "message" => message::show,
    Form "publish" => message_forms::publish,
    Form "edit-message" => message_forms::edit,
    Form "cancel-message" => message_forms::cancel,
    Form "act" => act::run,
    Get "dead-letters" => dead_letters::show,
    Form "replay" => dead_letters::replay,
    Get "transactions" => transactions::list,
    Form "transaction" => transactions::decide,
    Get "cluster" => cluster::show,
    Get "applications" => accounts::applications,
    Form "edit-application" => accounts::edit_application,
    Form "delete-application" => accounts::delete_application,
    Get "users" => accounts::users,
    Form "edit-user" => accounts::edit_user,
    Form "delete-user" => accounts::delete_user,
    Get "tokens" => tokens::list,
    Form "edit-token" => tokens::edit,
    Form "delete-token" => tokens::delete,
    Get "audit" => audit::show,
    Get "help" => help::show,
    Form "password" => session::password,
    Anyone "sign-in" => session::sign_in,
    Anyone "sign-out" => session::sign_out,
    Anyone "preferences" => session::preferences,
};

pub(crate) fn refusal(problem: &Problem) -> Reply {
    let title = match problem.code {
        Code::Forbidden => t("Not allowed"),
        Code::NotFound => t("Not found"),
        _ if problem.is_transient() => t("Try again in a moment"),
        _ => t("That did not work"),
    };
    let field = problem.field.iter().map(|field| format!("{field}: "));
    let mut page = Page::new("-", title)
        .with(Block::Notice(Tone::Bad, field.chain([words::detail(problem)]).collect()));
    (page.status, page.actions) = (problem.status, vec![Item::button(t("Overview"), "./".into())]);
    page.into()
}
