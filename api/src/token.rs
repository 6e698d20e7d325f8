//! Tokens with fewer permissions than the admin token.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{
    Invalid, Name, Named, Validate,
    invalid::{check_bytes, check_count},
    limits,
};

/// What a token may do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TokenSpec {
    /// The topics that it may publish to.
    #[schemars(length(max = limits::TOKEN_SCOPE))]
    pub publish: Vec<Name>,
    /// The groups that it may consume as.
    #[schemars(length(max = limits::TOKEN_SCOPE))]
    pub consume: Vec<Name>,
    /// Whether it may read metrics, stats and lists, which show no content of messages. A token that
    /// has an `application` reads only that application's stats and lists.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub read: bool,
    /// The application that the token belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub application: Option<String>,
    /// The [hash](Self::hash) of a secret that the caller made. Without it, an existing token keeps
    /// its secret and a new one gets one from the broker.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(pattern("^[0-9a-f]{64}$"))]
    pub sha256: Option<String>,
}

impl TokenSpec {
    pub fn new(publish: Vec<Name>, consume: Vec<Name>) -> Self {
        Self { publish, consume, read: false, application: None, sha256: None }
    }

    /// A secret's SHA-256 in hexadecimal. A broker stores only this hash.
    pub fn hash(secret: impl AsRef<[u8]>) -> String {
        hex::encode(Sha256::digest(secret))
    }

    /// Makes a secret from random bytes. Its prefix lets scanners find a leaked secret.
    pub fn secret(random: [u8; 32]) -> String {
        format!("rowmq_{}", hex::encode(random))
    }
}

impl Validate for TokenSpec {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("publish", self.publish.len(), limits::TOKEN_SCOPE)?;
        check_count("consume", self.consume.len(), limits::TOKEN_SCOPE)?;
        check_bytes("application", self.application.as_deref(), limits::TEXT_BYTES)?;
        let is_hash = |text: &String| {
            text.len() == 64 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        if !self.sha256.as_ref().is_none_or(is_hash) {
            return Err(Invalid::new("sha256", "must be 64 lower-case hexadecimal digits"));
        }
        Ok(())
    }
}

/// The answer to a token's `PUT`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct IssuedToken {
    #[serde(flatten)]
    pub spec: TokenSpec,
    /// The secret, if the broker has just made it. It is never shown again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

impl IssuedToken {
    pub fn new(spec: TokenSpec, token: Option<String>) -> Self {
        Self { spec, token }
    }
}

impl fmt::Debug for IssuedToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IssuedToken").field("spec", &self.spec).finish_non_exhaustive()
    }
}

/// One page of tokens, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Tokens {
    pub tokens: Vec<Named<TokenSpec>>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}
