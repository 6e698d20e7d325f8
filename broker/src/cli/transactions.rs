//! `rowmq transactions`, `commit`, `rollback` and `outbox`

use rowmq_api::{
    Name, RejectedRow, Transaction, TransactionId, TransactionQuery, TransactionStatus,
};
use rowmq_client::Client;

use super::{
    connection::Connection,
    listing::Extent,
    output::{Format, print, table},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the undecided transactions, or one transaction with its messages
    #[command(alias = "transaction")]
    Transactions(List),
    /// Publish the messages of undecided transactions
    Commit(Decide),
    /// Drop the messages of undecided transactions
    Rollback(Decide),
    /// Show or delete the outbox table's rejected rows
    Outbox {
        #[command(subcommand)]
        action: Outbox,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(clap::Args)]
pub struct List {
    #[arg(conflicts_with_all = ["producer", "status"])]
    id: Option<TransactionId>,
    /// Only this producer's
    #[arg(long)]
    producer: Option<Name>,
    /// Only those with this status
    #[arg(long)]
    status: Option<Status>,
    #[command(flatten)]
    extent: Extent,
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub struct Decide {
    /// The ids that `transactions` shows
    #[arg(value_name = "ID", required = true)]
    ids: Vec<TransactionId>,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
pub enum Outbox {
    /// Show the rows that were set aside, and why
    Rejected {
        #[arg(short, long, value_name = "FORMAT", default_value = "table")]
        output: Format,
    },
    /// Delete rejected rows for good
    Discard {
        /// The ids that `outbox rejected` shows
        #[arg(value_name = "ID", required = true)]
        ids: Vec<i64>,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Status {
    Prepared,
    #[value(alias = "givenUp")]
    GivenUp,
    Committed,
    #[value(alias = "rolledBack")]
    RolledBack,
}

impl From<Status> for TransactionStatus {
    fn from(status: Status) -> Self {
        match status {
            Status::Prepared => Self::Prepared,
            Status::GivenUp => Self::GivenUp,
            Status::Committed => Self::Committed,
            Status::RolledBack => Self::RolledBack,
        }
    }
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Transactions(list) => list.run().await,
            Self::Commit(decide) => decide.run(true).await,
            Self::Rollback(decide) => decide.run(false).await,
            Self::Outbox { action, connection } => action.run(&connection.client()?).await,
        }
    }
}

impl List {
    async fn run(self) -> anyhow::Result<()> {
        let client = self.connection.client()?;
        if let Some(id) = self.id {
            return self.output.show(&client.get_transaction(id).await?, details);
        }
        let mut query = TransactionQuery::default();
        query.producer = self.producer;
        query.status = self.status.map(Into::into);
        let read = async |cursor, size| {
            (query.cursor, query.limit) = (cursor, size);
            client.transactions(&query).await.map(|page| (page.transactions, page.next))
        };
        self.extent.show(read, |all| self.output.show(&all, |all| transaction_table(all))).await
    }
}

impl Decide {
    async fn run(self, commit: bool) -> anyhow::Result<()> {
        let client = self.connection.client()?;
        for id in self.ids {
            if commit {
                client.commit(id).await?;
            } else {
                client.rollback(id).await?;
            }
            let done = if commit { "committed" } else { "rolled back" };
            print(format_args!("transaction/{id} {done}"))?;
        }
        Ok(())
    }
}

impl Outbox {
    async fn run(self, client: &Client) -> anyhow::Result<()> {
        match self {
            Self::Rejected { output } => {
                output.show(&client.rejected_rows().await?, |rows| rejected_table(rows))
            }
            Self::Discard { ids } => {
                for id in ids {
                    client.delete_rejected_row(id).await?;
                    print(format_args!("row/{id} deleted"))?;
                }
                Ok(())
            }
        }
    }
}

fn transaction_table(all: &[Transaction]) -> String {
    let row = |it: &Transaction| {
        let status = match it.status {
            TransactionStatus::Prepared => "prepared",
            TransactionStatus::GivenUp => "given-up",
            TransactionStatus::Committed => "committed",
            TransactionStatus::RolledBack => "rolled-back",
        };
        [
            it.id.to_string(),
            it.producer.to_string(),
            status.to_owned(),
            it.topics.join(","),
            it.message_count.to_string(),
            it.checks.to_string(),
            format!("{:.0}", it.prepared_at),
        ]
    };
    let titles = ["ID", "PRODUCER", "STATUS", "TOPICS", "MESSAGES", "CHECKS", "PREPARED"];
    table(titles, all.iter().map(row))
}

fn details(transaction: &Transaction) -> String {
    let head = transaction_table(std::slice::from_ref(transaction));
    if transaction.messages.is_empty() {
        return head;
    }
    let rows = transaction.messages.iter().map(|prepared| {
        let key = prepared.message.key.clone();
        let body = prepared.message.body.to_text();
        [
            prepared.id.to_string(),
            prepared.topic.to_string(),
            key.unwrap_or_default(),
            body.into_owned(),
        ]
    });
    format!("{head}\n\n{}", table(["MESSAGE", "TOPIC", "KEY", "BODY"], rows))
}

fn rejected_table(all: &[RejectedRow]) -> String {
    let row = |it: &RejectedRow| {
        let at = format!("{:.0}", it.rejected_at);
        [it.id.to_string(), at, it.topic.clone(), it.body.clone(), it.reason.clone()]
    };
    table(["ID", "REJECTED", "TOPIC", "BODY", "REASON"], all.iter().map(row))
}
