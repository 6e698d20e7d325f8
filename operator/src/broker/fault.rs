//! Turns an error from a broker into a fault that a user can act on.

use rowmq_api::{Code, Problem};
use rowmq_client::Error;

use crate::status::{Fault, Reason};

pub fn fault_of(error: &Error) -> Fault {
    match error {
        Error::Refused(problem) => refusal(problem),
        Error::Invalid(invalid) => Fault::new(Reason::INVALID_SPEC, invalid.to_string()),
        // Do not quote the reply: the URL may name any server that the operator can reach.
        Error::Unexpected { url, status, .. } => Fault::new(
            Reason::BROKER_UNAVAILABLE,
            format!("{url} does not answer as a RowMQ broker (status {status}); check the URL"),
        ),
        other => Fault::new(Reason::BROKER_UNAVAILABLE, other.to_string()),
    }
}

fn refusal(problem: &Problem) -> Fault {
    let (reason, context) = match problem.code {
        Code::Unauthorized | Code::Forbidden => (
            Reason::UNAUTHORIZED,
            "The broker refuses the operator; check the BrokerCluster's tokenSecretRef",
        ),
        Code::Managed => (Reason::NAME_TAKEN, "Another manifest has just taken the name"),
        Code::NotEmpty => (
            Reason::MESSAGES_REMAIN,
            "The change waits until the messages that it would discard are consumed",
        ),
        _ if problem.is_transient() || problem.status >= 500 => {
            (Reason::BROKER_UNAVAILABLE, "The broker is unavailable")
        }
        _ => (Reason::BROKER_REFUSED, "The broker refuses"),
    };
    Fault::new(reason, format!("{context}: {problem}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_refusal_stalls() {
        for (code, reason, stalled) in [
            (Code::Unauthorized, Reason::UNAUTHORIZED, true),
            (Code::Immutable, Reason::BROKER_REFUSED, true),
            (Code::Conflict, Reason::BROKER_REFUSED, true),
            (Code::NotEmpty, Reason::MESSAGES_REMAIN, false),
            (Code::Overloaded, Reason::BROKER_UNAVAILABLE, false),
            (Code::Internal, Reason::BROKER_UNAVAILABLE, false),
        ] {
            let fault = refusal(&Problem::new(code, "the detail"));
            assert_eq!((fault.reason, fault.reason.is_stalled()), (reason, stalled), "{code:?}");
            assert!(fault.reason.needs_polling() && fault.message.ends_with("the detail"));
        }
    }
}
