//! Undecided transactions, and deciding them by hand.

use rowmq_api::{HalfMessage, Transaction, TransactionId, TransactionQuery, TransactionStatus};

use super::common::*;

const MESSAGES_PER_PAGE: usize = 100;
const LISTED_TOPICS: usize = 3;

fn badge(transaction: &Transaction) -> Item {
    match transaction.status {
        TransactionStatus::Prepared => Item::badge(Tone::Info, t("Undecided")),
        TransactionStatus::GivenUp => Item::badge(Tone::Warning, t("Given up")),
        TransactionStatus::Committed => Item::badge(Tone::Good, t("Committed")),
        TransactionStatus::RolledBack => Item::badge(Tone::Plain, t("Rolled back")),
    }
}

pub(super) async fn list(request: &PageRequest) -> Result<PageResponse> {
    let mut query = TransactionQuery::default();
    query.cursor = request.optional("cursor")?;
    let found = request.handle()?.transactions(&query).await?;
    let row = |it: &Transaction| {
        let page = link("transaction", [("id", it.id)]);
        let topics = it.topics.iter().take(LISTED_TOPICS).map(|name| topic_link(name));
        let unlisted = it.topics.len().saturating_sub(LISTED_TOPICS);
        let more = (unlisted > 0).then(|| Item::text(format!("+{unlisted}")).link(page.clone()));
        [
            Item::code(it.id).link(page).cell(),
            Item::text(&it.producer).cell(),
            badge(it).cell(),
            topics.chain(more).collect(),
            Item::count(it.message_count).cell(),
            Item::count(it.checks).cell(),
            Item::ago(it.prepared_at).cell(),
            it.next_check_at.map(Item::ago).into_iter().collect(),
        ]
    };
    let headings = [
        t("Id"),
        t("Producer"),
        t("Status"),
        t("Topics"),
        t("Messages"),
        t("Check-backs"),
        t("Prepared"),
        t("Next check-back"),
    ];
    let prepare = r#"{"producer": "checkout", "messages": [{"topic": "orders", "body": "paid"}]}"#;
    let mut table = Table::new("", headings, found.transactions.iter().map(row)).when_empty(
        t("No transaction awaits a decision."),
        for_admin(request, curl(request, "POST", "transactions", prepare)),
    );
    if found.next.is_some() {
        table =
            table.when_empty(t("None so far. There are more transactions to look through."), "");
    }
    table.footer.extend(
        found
            .next
            .map(|cursor| Item::button(t("Next"), link("transactions", [("cursor", cursor)]))),
    );
    Ok(Page::new("transactions", t("Undecided transactions")).live().with(table).into())
}

pub(super) async fn decide(request: &PageRequest) -> Result<PageResponse> {
    let (handle, id): (_, TransactionId) = (request.handle()?, request.value("id")?);
    let decision = Some(request.text("decision")).filter(|it| matches!(*it, "commit" | "rollback"));
    let to =
        |decision| link("transaction", [("id", id.to_string().as_str()), ("decision", decision)]);
    let transaction = handle.transaction(id).await?;
    let mut page = Page::new("transactions", t_args("Transaction {0}", [&id]));
    let count = format::count(transaction.messages.len());
    page.badges = vec![badge(&transaction)];
    page.lead = t_args(
        "Prepared by {0}, {1}.",
        [&transaction.producer, &format::relative(transaction.prepared_at)],
    );
    match decision {
        None if transaction.status.is_decided() => return Ok(page.into()),
        Some(_) if transaction.status.is_decided() => {
            page.status = if request.is_post { 409 } else { 200 };
            let text = t("Nothing was changed: this transaction has already been decided.");
            return Ok(page.with(Block::Notice(Tone::Warning, text.into())).into());
        }
        Some(decision) if request.is_post => {
            handle.decide_transaction(id, decision == "commit").await?;
            return Ok(PageResponse::redirect(link("transactions", [("done", "decided")])));
        }
        Some("commit") => page.add(confirmation(
            request,
            t("Commit"),
            t_args("This publishes {0} message{0s}.", [&count]),
            to(""),
        )),
        Some(_) => page.add(confirmation(
            request,
            t("Roll back"),
            t_args("This deletes {0} message{0s} for good.", [&count]),
            to(""),
        )),
        None => {
            page.actions = vec![
                Item::button(t("Commit"), to("commit")),
                Item::button(t("Roll back"), to("rollback")).tone(Tone::Bad),
            ]
        }
    }
    Ok(page.with(messages(request, &transaction)).into())
}

/// One page of the transaction's messages.
fn messages(request: &PageRequest, transaction: &Transaction) -> Table {
    let row = |HalfMessage { id, topic, message, .. }: &HalfMessage| {
        [
            message_link(*id).cell(),
            topic_link(topic).cell(),
            Cell::of(message.key.as_ref()),
            Item::code(format::preview(&message.body)).cell(),
        ]
    };
    let all = &transaction.messages;
    let last = all.len().div_ceil(MESSAGES_PER_PAGE).max(1);
    let number = request.value("page").unwrap_or(1).clamp(1, last);
    let start = (number - 1) * MESSAGES_PER_PAGE;
    let rows = all.iter().skip(start).take(MESSAGES_PER_PAGE).map(row);
    let mut table = Table::new(t("Messages"), [t("Id"), t("Topic"), t("Key"), t("Body")], rows);
    if last > 1 {
        let [from, to, of] = [start + 1, start + table.rows.len(), all.len()].map(format::count);
        table.note = t_args("Messages {0} to {1} of {2}.", [&from, &to, &of]);
    }
    let button = |label, number: usize| {
        let kept = ["id", "decision"].map(|name| (name, request.text(name).to_owned()));
        let query = kept.into_iter().chain([("page", number.to_string())]);
        Item::button(label, link("transaction", query))
    };
    table.footer.extend((number > 1).then(|| button(t("Previous"), number - 1)));
    table.footer.extend((number < last).then(|| button(t("Next"), number + 1)));
    table
}
