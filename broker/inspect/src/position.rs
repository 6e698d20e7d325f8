//! How far a scan has got, and the text in which a client sends that back.

use std::fmt;

use rowmq_api::MessageId;
use rowmq_engine::{Millis, Offset};
use rowmq_store::{CursorId, DelayedPosition, PartitionId};

pub const BEFORE_ALL: Offset = Offset(-1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Prepared { after: MessageId },
    Delayed { after: DelayedPosition },
    Copies { cursor: CursorId, after: Offset },
    Log { from: Offset },
    Done,
}

impl Stage {
    pub const FIRST: Self = Self::Prepared { after: MessageId(0) };
    pub const DELAYED: Self = Self::Delayed { after: DelayedPosition::START };
    pub const COPIES: Self = Self::Copies { cursor: CursorId(0), after: BEFORE_ALL };
    pub const LOG: Self = Self::Log { from: Offset(0) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position(pub PartitionId, pub Stage);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(id, Stage::Prepared { after }) => write!(f, "{id}.3.{after}"),
            // Brokers of version 0.1.0 accept only two numbers here. An arrival number other than 0
            // is unique, so it is written, negated, in place of the message's id.
            Self(id, Stage::Delayed { after: DelayedPosition { due_at, arrival, id: last } }) => {
                write!(f, "{id}.0.{due_at}.{}", if arrival > 0 { -arrival } else { last.0 })
            }
            Self(id, Stage::Copies { cursor, after }) => write!(f, "{id}.1.{cursor}.{after}"),
            Self(id, Stage::Log { from }) => write!(f, "{id}.2.{from}"),
            Self(id, Stage::Done) => write!(f, "{id}"),
        }
    }
}

impl Position {
    pub fn parse(text: &str) -> Option<Self> {
        let numbers: Vec<i64> =
            text.splitn(5, '.').map(str::parse).collect::<Result<_, _>>().ok()?;
        let delayed = |due_at, arrival, id| Stage::Delayed {
            after: DelayedPosition { due_at: Millis(due_at), arrival, id: MessageId(id) },
        };
        let (id, rest) = numbers.split_first()?;
        let stage = match *rest {
            [0, due_at, last] if last >= 0 => delayed(due_at, 0, last),
            [0, due_at, arrival] => delayed(due_at, arrival.checked_neg()?, i64::MAX),
            [1, cursor, after] => Stage::Copies { cursor: CursorId(cursor), after: Offset(after) },
            [2, from] => Stage::Log { from: Offset(from) },
            [3, after] => Stage::Prepared { after: MessageId(after) },
            [] => Stage::Done,
            _ => return None,
        };
        Some(Self(PartitionId(*id), stage))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_round_trips_and_other_text_is_refused() {
        let after = DelayedPosition { due_at: Millis(5), arrival: 3, id: MessageId(i64::MAX) };
        let arrived = Stage::Delayed { after };
        for stage in [
            Stage::FIRST,
            Stage::DELAYED,
            arrived,
            Stage::COPIES,
            Stage::Log { from: Offset(9) },
            Stage::Done,
        ] {
            assert_eq!(
                Position::parse(&Position(PartitionId(7), stage).to_string()),
                Some(Position(PartitionId(7), stage))
            );
        }
        for text in ["", "7.", "7.4.1", "7.2.x", "7.0.1.1.1"] {
            assert_eq!(Position::parse(text), None, "{text}");
        }
    }
}
