//! Undecided transactions, and deciding them by hand.

use rowmq_api::{HalfMessage, Transaction, TransactionId, TransactionQuery, TransactionStatus};

use super::common::*;

const MAX_MESSAGES: usize = 100;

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
    let mut table = Table::new("", headings, found.transactions.iter().map(row)).when_empty(
        t("No transaction awaits a decision."),
        curl(request, "POST", "transactions", prepare),
    );
    table.footer.extend(
        found
            .next
            .map(|cursor| Item::button(t("Next"), link("transactions", [("cursor", cursor)]))),
    );
    Ok(Page::new("transactions", t("Undecided transactions")).live().with(table).into())
}

pub(super) async fn decide(request: &PageRequest) -> Result<PageResponse> {
    let id: TransactionId = request.value("id")?;
    let decision = request.text("decision");
    let to =
        |decision| link("transaction", [("id", id.to_string().as_str()), ("decision", decision)]);
    if request.is_post && matches!(decision, "commit" | "rollback") {
        request.handle()?.decide_transaction(id, decision == "commit").await?;
        return Ok(PageResponse::redirect(link("transactions", [("done", "decided")])));
    }
    let transaction = request.handle()?.transaction(id).await?;
    let mut page = Page::new("transactions", t_args("Transaction {0}", [&id]));
    let count = transaction.message_count;
    page.badges = vec![badge(&transaction)];
    page.lead = t_args(
        "Prepared by {0}, {1}.",
        [&transaction.producer, &format::relative(transaction.prepared_at)],
    );
    match decision {
        _ if transaction.status.is_decided() => return Ok(page.into()),
        "commit" => page.add(confirmation(
            request,
            t("Commit"),
            t_args("This publishes {0} message{0s}.", [&count]),
            to(""),
        )),
        "rollback" => page.add(confirmation(
            request,
            t("Roll back"),
            t_args("This deletes {0} message{0s} for good.", [&count]),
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
    let rows = transaction.messages.iter().take(MAX_MESSAGES).map(row);
    Ok(page
        .with(Table::new(t("Messages"), [t("Id"), t("Topic"), t("Key"), t("Body")], rows))
        .into())
}
