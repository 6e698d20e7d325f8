//! The tokens of a catalog, by name and by the hash of their secret.

use std::{collections::BTreeMap, ops::Deref, sync::Arc};

use rowmq_api::Name;
use serde::{Deserialize, Serialize};

use crate::Token;

/// The SHA-256 of a token's secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TokenHash(pub [u8; 32]);

impl TokenHash {
    /// Reads the form that a token's spec has.
    pub fn from_hex(text: &str) -> Option<Self> {
        hex::FromHex::from_hex(text).ok().map(Self)
    }

    fn of(token: &Token) -> Option<Self> {
        Self::from_hex(token.spec.sha256.as_deref()?)
    }
}

/// A map of tokens by name, with an index on their hashes.
#[derive(Clone, Debug, Default)]
pub struct Tokens {
    by_name: BTreeMap<Name, Arc<Token>>,
    by_hash: BTreeMap<TokenHash, Arc<Token>>,
}

impl Tokens {
    pub fn with_hash(&self, hash: &TokenHash) -> Option<&Arc<Token>> {
        self.by_hash.get(hash)
    }

    /// Returns the token that had this name before.
    pub(crate) fn insert(&mut self, name: Name, token: Arc<Token>) -> Option<Arc<Token>> {
        let old = self.remove(&name);
        self.by_hash.extend(TokenHash::of(&token).map(|hash| (hash, token.clone())));
        self.by_name.insert(name, token);
        old
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Arc<Token>> {
        let old = self.by_name.remove(name)?;
        // Changed rows arrive in any order, so another token may have taken over the secret.
        let is_own = |hash: &TokenHash| self.with_hash(hash).is_some_and(|it| it.name == old.name);
        if let Some(hash) = TokenHash::of(&old).filter(is_own) {
            self.by_hash.remove(&hash);
        }
        Some(old)
    }
}

impl Deref for Tokens {
    type Target = BTreeMap<Name, Arc<Token>>;

    fn deref(&self) -> &Self::Target {
        &self.by_name
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::TokenSpec;

    use super::*;

    fn put(tokens: &mut Tokens, name: &str, secret: &str) {
        let (name, mut spec) = (name.parse::<Name>().unwrap(), TokenSpec::default());
        spec.sha256 = Some(TokenSpec::hash(secret));
        let (id, revision, manager, missing_topics, missing_groups) = Default::default();
        let token = Token { id, revision, name, spec, manager, missing_topics, missing_groups };
        tokens.insert(token.name.clone(), token.into());
    }

    fn owners(tokens: &Tokens) -> [Option<&str>; 2] {
        let hashes = ["one", "two"].map(|it| TokenHash::from_hex(&TokenSpec::hash(it)).unwrap());
        hashes.map(|hash| tokens.with_hash(&hash).map(|token| token.name.as_str()))
    }

    #[test]
    fn a_secret_finds_only_the_token_that_has_it_now() {
        let mut tokens = Tokens::default();
        put(&mut tokens, "a", "one");
        put(&mut tokens, "a", "two");
        assert_eq!(owners(&tokens), [None, Some("a")]);
        put(&mut tokens, "b", "two");
        put(&mut tokens, "a", "one");
        assert_eq!(owners(&tokens), [Some("a"), Some("b")]);
        tokens.remove("b");
        assert_eq!(owners(&tokens), [Some("a"), None]);
    }
}
