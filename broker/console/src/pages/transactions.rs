//! Undecided transactions, and deciding them by hand.

use rowmq_api::{HalfMessage, Transaction, TransactionId, TransactionQuery, TransactionStatus};

use super::common::*;

const MESSAGES: usize = 100;

fn badge(transaction: &Transaction) -> Item {
    match transaction.status {
        TransactionStatus::Prepared => Item::badge(Tone::Info, t("Undecided")),
        TransactionStatus::GivenUp => Item::badge(Tone::Warning, t("Given up")),
        TransactionStatus::Committed => Item::badge(Tone::Good, t("Committed")),
        TransactionStatus::RolledBack => Item::badge(Tone::Plain, t("Rolled back")),
    }
}

pub(super) async fn list(visit: &Visit) -> Result<Reply> {
    let mut query = TransactionQuery::default();
    query.cursor = visit.optional("cursor")?;
    let found = visit.handle()?.transactions(&query).await?;
    let row = |it: &Transaction| {
        [
            Item::code(it.id).link(link("transaction", [("id", it.id)])).cell(),
            Item::text(&it.producer).cell(),
            badge(it).cell(),
            it.topics.iter().take(3).map(|topic| topic_link(topic)).collect(),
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
    let mut table = Table::new("", headings, found.transactions.iter().map(row)).or_else(
        t("No transaction awaits a decision."),
        curl(visit, "POST", "transactions", prepare),
    );
    table.footer.extend(
        found
            .next
            .map(|cursor| Item::button(t("Next"), link("transactions", [("cursor", cursor)]))),
    );
    Ok(Page::new("transactions", t("Undecided transactions")).live().with(table).into())
}

pub(super) async fn decide(visit: &Visit) -> Result<Reply> {
    let (id, decision): (TransactionId, _) = (visit.value("id")?, visit.text("decision"));
    let to =
        |decision| link("transaction", [("id", id.to_string().as_str()), ("decision", decision)]);
    if visit.posted && matches!(decision, "commit" | "rollback") {
        visit.handle()?.decide_transaction(id, decision == "commit").await?;
        return Ok(Reply::to(link("transactions", [("done", "decided")])));
    }
    let transaction = visit.handle()?.transaction(id).await?;
    let (mut page, count) =
        (Page::new("transactions", say("Transaction {0}", [&id])), transaction.message_count);
    page.badges = vec![badge(&transaction)];
    page.lead = say(
        "Prepared by {0}, {1}.",
        [&transaction.producer, &format::relative(transaction.prepared_at)],
    );
    match decision {
        _ if transaction.status.is_decided() => return Ok(page.into()),
        "commit" => page.add(confirmation(
            visit,
            t("Commit"),
            say("This publishes {0} message{0s}.", [&count]),
            to(""),
        )),
        "rollback" => page.add(confirmation(
            visit,
            t("Roll back"),
            say("This deletes {0} message{0s} for good.", [&count]),
            to(""),
        )),
        _ => {
            page.actions = vec![
                Item::button(t("Commit"), to("commit")),
                Item::button(t("Roll back"), to("rollback")).tone(Tone::Bad),
            ]
        }
    }
    let row = |HalfMessage { id, topic, message, .. }: &HalfMessage| {
        [
            message_link(*id).cell(),
            topic_link(topic).cell(),
            Cell::of(message.key.as_ref()),
            Item::code(format::preview(&message.body)).cell(),
        ]
    };
    let rows = transaction.messages.iter().take(MESSAGES).map(row);
    Ok(page
        .with(Table::new(t("Messages"), [t("Id"), t("Topic"), t("Key"), t("Body")], rows))
        .into())
}
