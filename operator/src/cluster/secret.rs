//! Reads values from Secrets. No error message quotes a value.

use k8s_openapi::api::core::v1::Secret;

use super::kind::SecretKeyRef;
use crate::status::{Fault, Reason};

/// Returns the token that `reference` names. `secret` is `None` if the Secret does not exist.
pub fn token_in(secret: Option<&Secret>, reference: &SecretKeyRef) -> Result<String, Fault> {
    let SecretKeyRef { name, key } = reference;
    let fault = |what: &str| Fault::new(Reason::TOKEN_NOT_FOUND, format!("Secret {name} {what}"));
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
            assert!(fault.reason == Reason::TOKEN_NOT_FOUND && !fault.message.contains("hunter2"));
        }
    }
}
