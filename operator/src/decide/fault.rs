//! Turns what a broker or a Secret said into something that a user can act on.

use k8s_openapi::api::core::v1::Secret;
use rowmq_api::{Code, Problem};
use rowmq_client::Error;

use crate::{
    kinds::SecretKeyRef,
    status::{Fault, Reason},
};

pub fn fault_of(error: &Error) -> Fault {
    match error {
        Error::Refused(problem) => refusal(problem),
        Error::Invalid(invalid) => Fault::new(Reason::InvalidSpec, invalid.to_string()),
        // The URL may name any server in reach of the operator, so its answer is not passed on.
        Error::Unexpected { url, status, .. } => Fault::new(
            Reason::BrokerUnavailable,
            format!("{url} does not answer as a RowMQ broker (status {status}); check the URL"),
        ),
        other => Fault::new(Reason::BrokerUnavailable, other.to_string()),
    }
}

fn refusal(problem: &Problem) -> Fault {
    let (reason, context) = match problem.code {
        Code::Unauthorized | Code::Forbidden => (
            Reason::Unauthorized,
            "The broker refuses the operator; check the BrokerCluster's tokenSecretRef",
        ),
        Code::NotEmpty => (
            Reason::MessagesRemain,
            "The change waits until the messages that it would discard are consumed",
        ),
        _ if problem.is_transient() || problem.status >= 500 => {
            (Reason::BrokerUnavailable, "The broker is unavailable")
        }
        _ => (Reason::BrokerRefused, "The broker refuses"),
    };
    Fault::new(reason, format!("{context}: {problem}"))
}

/// The token that `reference` points at, given its Secret if that exists.
pub fn token_in(secret: Option<&Secret>, reference: &SecretKeyRef) -> Result<String, Fault> {
    let SecretKeyRef { name, key } = reference;
    let fault = |what: &str| Fault::new(Reason::TokenNotFound, format!("Secret {name} {what}"));
    let secret = secret.ok_or_else(|| fault("does not exist in this namespace; create it"))?;
    let value = secret.data.as_ref().and_then(|data| data.get(key));
    let value = value.ok_or_else(|| fault(&format!("has no key {key}; add it")))?;
    // A Secret made from a file usually ends in a newline.
    match str::from_utf8(value.0.trim_ascii()) {
        Ok(token) if !token.is_empty() && !token.contains(char::is_control) => Ok(token.to_owned()),
        _ => Err(fault(&format!("must hold one line of text under {key}"))),
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::ByteString;

    use super::*;

    #[test]
    fn only_a_lasting_refusal_stalls() {
        for (code, reason, stalled) in [
            (Code::Unauthorized, Reason::Unauthorized, true),
            (Code::Immutable, Reason::BrokerRefused, true),
            (Code::Conflict, Reason::BrokerRefused, true),
            (Code::NotEmpty, Reason::MessagesRemain, false),
            (Code::Overloaded, Reason::BrokerUnavailable, false),
            (Code::Internal, Reason::BrokerUnavailable, false),
        ] {
            let fault = refusal(&Problem::new(code, "the detail"));
            assert_eq!((fault.reason, fault.reason.is_stalled()), (reason, stalled), "{code:?}");
            assert!(fault.reason.needs_polling() && fault.message.ends_with("the detail"));
        }
    }

    #[test]
    fn a_token_is_one_line_and_is_never_quoted() {
        let reference = SecretKeyRef { name: "admin".to_owned(), key: "token".to_owned() };
        let read = |key: &str, value: &[u8]| {
            let data = Some([(key.to_owned(), ByteString(value.to_vec()))].into());
            token_in(Some(&Secret { data, ..Secret::default() }), &reference)
        };
        assert_eq!(read("token", b"hunter2\n").unwrap(), "hunter2");
        for refused in [
            token_in(None, &reference),
            read("other", b"hunter2"),
            read("token", b"\n"),
            read("token", b"hunter2\nmore"),
            read("token", b"hunter2\xff"),
        ] {
            let fault = refused.unwrap_err();
            assert!(fault.reason == Reason::TokenNotFound && !fault.message.contains("hunter2"));
        }
    }
}
