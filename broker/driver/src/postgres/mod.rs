//! A connection to PostgreSQL that sends many statements in one round trip.
//!
//! sqlx waits for the reply to each statement, so it only reads the connection's options and opens
//! its socket. The messages are encoded by `postgres-protocol`.

mod login;
mod pipeline;
mod stream;

use bytes::BytesMut;
use postgres_protocol::message::{backend::Message, frontend};

pub(crate) use self::login::Login;
use self::{
    pipeline::{Pipeline, PreparedStatements},
    stream::{ServerError, Stream},
};
use crate::{
    Error, Result, Row,
    request::{Reply, Request, SendError},
};

pub struct Postgres {
    stream: Stream,
    prepared: PreparedStatements,
    in_transaction: bool,
}

impl Postgres {
    fn new(stream: Stream, capacity: usize) -> Self {
        Self { stream, prepared: PreparedStatements::new(capacity), in_transaction: false }
    }

    /// Sends `requests` together, and then reads their replies. After a statement has failed, the
    /// server runs no further statement of its transaction.
    pub async fn send(&mut self, requests: &[Request]) -> Result<Vec<Reply>, SendError> {
        let pipeline = Pipeline::encode(requests, &mut self.prepared, self.in_transaction)
            .map_err(|error| SendError::at(0, Error::Refused(error.to_string())))?;
        self.stream.write(&pipeline.bytes).await.map_err(SendError::lost)?;
        let (mut replies, mut rows, mut failure) = (Vec::new(), Vec::new(), None);
        let mut syncs_left = pipeline.syncs;
        while syncs_left > 0 {
            let message = match self.stream.read().await {
                Ok(message) => message,
                // A pooler that has lost its server reports that for the first statement, however
                // far the server got. So without `ReadyForQuery`, an error proves nothing.
                Err(lost) => {
                    let last_words = failure.map(|(_, it): (_, ServerError)| it.message);
                    return Err(SendError::lost(last_words.map_or(lost, Error::Unavailable)));
                }
            };
            match message {
                Message::DataRow(row) => rows.push(Row::from_postgres(row.buffer_bytes().clone())),
                Message::CommandComplete(done) => {
                    let count =
                        done.tag().ok().and_then(|tag| tag.rsplit(' ').next()?.parse().ok());
                    let rows = std::mem::take(&mut rows);
                    replies.push(Reply { rows, rows_affected: count.unwrap_or_default() });
                }
                Message::ErrorResponse(error) if failure.is_none() => {
                    failure = Some((replies.len(), ServerError::read(&error)));
                }
                Message::ReadyForQuery(ready) => {
                    self.in_transaction = ready.status() != b'I';
                    syncs_left -= 1;
                }
                _ => {}
            }
        }
        if let Some((index, error)) = failure {
            self.prepared.forget(&pipeline.parsed);
            return Err(SendError::at(index, Error::from_postgres(&error.code, error.message)));
        }
        // A script has a reply for each of its statements, which may be none.
        replies.resize_with(requests.len(), Reply::default);
        Ok(replies)
    }

    /// The first column of a query's first row, as a number. A truth value is 0 or 1. The query is
    /// not kept prepared, so it is safe behind any pooler.
    pub async fn query_number(&mut self, text: &str) -> Result<i64> {
        let replies = self.send(&[Request::unprepared(text.to_owned())]).await?;
        let row = replies.into_iter().flat_map(|reply| reply.rows).next();
        row.ok_or(Error::Damaged("server setting"))?.int()
    }

    pub async fn run_script(&mut self, text: &str) -> Result<()> {
        self.send(&[Request::script(text.to_owned())]).await?;
        Ok(())
    }

    pub fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    /// Whether the server has sent something unasked, which mostly means that it has closed the
    /// connection.
    pub fn has_unread_input(&mut self) -> bool {
        self.stream.has_input()
    }

    pub async fn close(mut self) {
        let mut goodbye = BytesMut::new();
        frontend::terminate(&mut goodbye);
        if self.stream.write(&goodbye).await.is_ok() {
            self.stream.shut_down().await;
        }
    }
}
