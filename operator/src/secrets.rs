//! Reads values from Secrets. No error message quotes a value.

use k8s_openapi::api::core::v1::Secret;

use crate::{
    resources::cluster::SecretKeyRef,
    status::{Fault, Reason},
};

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

/// Returns the value under `key`, unless it is missing or blank.
pub fn optional_value<'a>(secret: &'a Secret, key: &str) -> Option<&'a [u8]> {
    Some(secret.data.as_ref()?.get(key)?.0.as_slice()).filter(|it| !it.trim_ascii().is_empty())
}

pub fn required_value<'a>(
    secret: Option<&'a Secret>,
    name: &str,
    key: &str,
) -> Result<&'a [u8], Fault> {
    let fault = |what: &str| Fault::new(Reason::SECRET_NOT_FOUND, format!("Secret {name} {what}"));
    let secret = secret.ok_or_else(|| fault("does not exist in this namespace; create it"))?;
    optional_value(secret, key).ok_or_else(|| fault(&format!("has nothing under {key}; add it")))
}

/// Returns only the certificates under `key`. Anything else, such as a private key, is dropped,
/// because the result is copied to other namespaces.
pub fn certificates(secret: Option<&Secret>, name: &str, key: &str) -> Result<Vec<u8>, Fault> {
    const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
    const END: &str = "-----END CERTIFICATE-----";
    let text = String::from_utf8_lossy(required_value(secret, name, key)?);
    let bodies = text.split(BEGIN).skip(1).filter_map(|rest| Some(rest.split_once(END)?.0));
    let whole = bodies.filter(|body| !body.contains('-'));
    let pem: String = whole.map(|body| format!("{BEGIN}{body}{END}\n")).collect();
    if pem.is_empty() {
        let message = format!("Secret {name} must hold a certificate in PEM form under {key}");
        return Err(Fault::new(Reason::SECRET_INVALID, message));
    }
    Ok(pem.into_bytes())
}

/// A Secret with one key.
#[cfg(test)]
pub fn secret(key: &str, value: &str) -> Secret {
    let data = Some([(key.to_owned(), k8s_openapi::ByteString(value.into()))].into());
    Secret { data, ..Secret::default() }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::ByteString;

    use super::*;

    #[test]
    fn only_certificates_are_taken_from_a_bundle() {
        let block = |kind, body| format!("-----BEGIN {kind}-----\n{body}\n-----END {kind}-----\n");
        let [first, second] = ["AA", "BB"].map(|body| block("CERTIFICATE", body));
        let key = block("PRIVATE KEY", "hunter2");
        let read = |text: &str| certificates(Some(&secret("ca", text)), "tls", "ca");
        let taken = read(&format!("{first}{key}a remark\n{second}")).unwrap();
        assert_eq!(taken, format!("{first}{second}").as_bytes());
        assert_eq!(read(&key).unwrap_err().reason, Reason::SECRET_INVALID);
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
            assert!(fault.reason == Reason::TOKEN_NOT_FOUND && !fault.message.contains("hunter2"));
        }
    }
}
