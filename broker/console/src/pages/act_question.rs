//! What the confirmation of an action on messages says.

use rowmq_api::{Action, Changed, GroupCount, Search, Status};
use rowmq_service::Handle;

use super::{common::*, message_links::group_item};

/// The question about the `counted` messages. `ticked` is how many were selected by their ids.
pub(super) fn text(action: Action, search: &Search, ticked: usize, counted: &Changed) -> String {
    let count = format::count(counted.count);
    let effect = match (action, &search.group) {
        (Action::Retry, Some(group)) if search.status == Some(Status::Dead) => t_args(
            "This gives {0} dead letter{0s} back to {1}, with fresh attempts.",
            [&count, group],
        ),
        (Action::Retry, _) => t_args("This delivers {0} message{0s} now, or again.", [&count]),
        (Action::Done, _) => t_args("This settles {0} message{0s} without any handling.", [&count]),
        (Action::Dead, _) => t_args("This makes dead letters of {0} message{0s}.", [&count]),
        _ => deletion(search, counted),
    };
    let figure = |count: u64| (count > 0).then(|| format::count(count));
    let details = [
        figure(counted.delayed).map(|it| t_args("That includes {0} delayed message{0s}.", [&it])),
        figure(counted.undecided)
            .map(|it| t_args("That includes {0} message{0s} in undecided transactions.", [&it])),
        figure((ticked as u64).saturating_sub(counted.count))
            .map(|it| t_args("It leaves out {0} ticked message{0s} that it cannot change.", [&it])),
    ];
    Vec::from_iter([effect].into_iter().chain(details.into_iter().flatten())).join(" ")
}

fn deletion(search: &Search, counted: &Changed) -> String {
    let [count, erased] = [counted.count, counted.erased].map(format::count);
    match (counted.erased, &search.group) {
        (0, Some(group)) => t_args(
            "This deletes {0} message{0s} for {1} only. Other groups keep them, and the topic still stores them.",
            [&count, group],
        ),
        (0, None) => t_args(
            "This deletes {0} message{0s} for the groups below. Other groups keep them, and the topic still stores them.",
            [&count],
        ),
        _ if counted.erased == counted.count => {
            t_args("This deletes {0} message{0s} for good.", [&count])
        }
        _ => t_args(
            "This deletes {0} messages, {1} of them for good. The topic still stores the others.",
            [&count, &erased],
        ),
    }
}

/// How many of the messages change in each group.
pub(super) fn groups(handle: &Handle, counted: &Changed) -> Option<Table> {
    let row =
        |it: &GroupCount| [group_item(handle, &it.group), Item::count(it.count)].map(Item::cell);
    let rows = counted.groups.iter().map(row);
    (!counted.groups.is_empty())
        .then(|| Table::new(t("What changes in each group"), [t("Group"), t("Messages")], rows))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_erased_is_called_deleted_for_good() {
        let ask = |group: Option<&str>, erased| {
            let (mut search, mut counted) = (Search::default(), Changed::default());
            search.group = group.map(|it| it.parse().unwrap());
            (counted.count, counted.erased) = (3, erased);
            text(Action::Delete, &search, 0, &counted)
        };
        assert_eq!(ask(None, 3), "This deletes 3 messages for good.");
        assert!(ask(None, 1).starts_with("This deletes 3 messages, 1 of them for good."));
        for question in [ask(None, 0), ask(Some("billing"), 0)] {
            assert!(question.contains("Other groups keep them") && !question.contains("for good"));
        }
    }
}
