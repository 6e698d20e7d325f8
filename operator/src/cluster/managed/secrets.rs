//! The Secret values that the brokers use, and the fingerprint that detects their rotation.

use hmac::{Hmac, KeyInit, Mac};
use k8s_openapi::{ByteString, api::core::v1::Secret};
use sha2::Sha256;

use crate::{
    resources::cluster::SecretKeyRef,
    secrets::{certificates, optional_value, required_value},
    status::{Fault, Reason},
};

pub const TOKEN_KEY: &str = "token";
pub const FINGERPRINT_KEY: &str = "fingerprint-key";
pub const TLS_CERT: &str = "tls.crt";
pub const TLS_KEY: &str = "tls.key";
pub const TLS_AUTHORITY: &str = "ca.crt";
const SHARED_DATABASES: [&str; 4] = ["postgres://", "postgresql://", "mysql://", "mariadb://"];

/// The contents of the generated Secret.
pub struct AdminSecret {
    pub token: ByteString,
    pub fingerprint_key: ByteString,
}

impl AdminSecret {
    /// Keeps the values in `live`, and generates the missing values from `random`.
    pub fn of(live: Option<&Secret>, mut random: impl FnMut() -> [u8; 32]) -> Self {
        let mut keep = |key| {
            let kept = live.and_then(|secret| optional_value(secret, key));
            ByteString(kept.map_or_else(|| hex(&random()).into_bytes(), <[u8]>::to_vec))
        };
        Self { token: keep(TOKEN_KEY), fingerprint_key: keep(FINGERPRINT_KEY) }
    }

    /// Returns a digest that changes when the token or one of `values` changes. It is an HMAC,
    /// because everyone who may read the Deployment sees it, and could test passwords against a
    /// plain hash.
    pub fn fingerprint(&self, values: &[&[u8]]) -> String {
        let mac = Hmac::<Sha256>::new_from_slice(&self.fingerprint_key.0);
        let mut mac = mac.expect("HMAC takes a key of any length");
        for value in values.iter().chain([&self.token.0.as_slice()]) {
            mac.update(&(value.len() as u64).to_be_bytes());
            mac.update(value);
        }
        hex(&mac.finalize().into_bytes()[..16])
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Returns the URL of a shared database. A `sqlite://` URL is refused, because each broker would
/// have its own database and lose it with its pod.
pub fn database_url<'a>(
    secret: Option<&'a Secret>,
    SecretKeyRef { name, key }: &SecretKeyRef,
) -> Result<&'a [u8], Fault> {
    let url = required_value(secret, name, key)?;
    let bare = url.trim_ascii().strip_prefix(b"jdbc:").unwrap_or(url.trim_ascii());
    if SHARED_DATABASES.iter().any(|scheme| bare.starts_with(scheme.as_bytes())) {
        return Ok(url);
    }
    let message = format!("Secret {name} must hold a postgres:// or mysql:// URL under {key}");
    Err(Fault::new(Reason::SECRET_INVALID, message))
}

/// Returns the certificates that clients trust: the Secret's `ca.crt`, or else its certificate
/// chain.
pub fn tls_roots(secret: Option<&Secret>, name: &str) -> Result<Vec<u8>, Fault> {
    required_value(secret, name, TLS_KEY)?;
    let chain = certificates(secret, name, TLS_CERT)?;
    match secret.and_then(|secret| optional_value(secret, TLS_AUTHORITY)) {
        Some(_) => certificates(secret, name, TLS_AUTHORITY),
        None => Ok(chain),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::secrets::secret;

    #[test]
    fn a_token_is_kept_and_a_blank_one_replaced() {
        let token = |text| AdminSecret::of(Some(&secret(TOKEN_KEY, text)), || [0xab; 32]).token.0;
        assert_eq!(token("mine"), b"mine");
        assert_eq!(token("\n"), "ab".repeat(32).as_bytes());
    }

    #[test]
    fn a_fingerprint_follows_the_values_and_needs_the_key() {
        let print = |token, key, values: &[&[u8]]| {
            AdminSecret::of(Some(&secret(TOKEN_KEY, token)), || [key; 32]).fingerprint(values)
        };
        let first = print("t", 1, &[b"ab", b"c"]);
        assert_eq!(first, print("t", 1, &[b"ab", b"c"]));
        assert_ne!(first, print("u", 1, &[b"ab", b"c"]));
        assert_ne!(first, print("t", 2, &[b"ab", b"c"]));
        assert_ne!(first, print("t", 1, &[b"a", b"bc"]));
    }

    #[test]
    fn only_a_shared_database_is_taken_and_its_url_is_never_quoted() {
        let reference = SecretKeyRef { name: "db".to_owned(), key: "url".to_owned() };
        let fault = |key, url| database_url(Some(&secret(key, url)), &reference).err();
        assert_eq!(fault("url", "postgres://app:hunter2@db/queue\n"), None);
        assert_eq!(fault("other", "mysql://db").unwrap().reason, Reason::SECRET_NOT_FOUND);
        assert_eq!(fault("url", "jdbc:mysql://db/queue?user=app"), None);
        let local = fault("url", "sqlite://hunter2.db").unwrap();
        assert!(local.reason == Reason::SECRET_INVALID && !local.message.contains("hunter2"));
    }
}
