//! The Secret of an `AccessToken`, which is the only place where its token is kept.

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Resource, ResourceExt, api::ObjectMeta};
use rowmq_api::{TokenSpec, resource::TokenResource};

use crate::{
    kinds::Object,
    runtime::FIELD_MANAGER,
    status::{Fault, Reason},
};

const URL: &str = "ROWMQ_URL";
const TOKEN: &str = "ROWMQ_TOKEN";
const AUTHORITY: &str = "ROWMQ_CA";

/// The desired state of the Secret. It is not `Debug`, to keep the token out of logs.
pub struct DesiredSecret {
    /// The token's hash, for the broker.
    pub sha256: String,
    /// The Secret to write, or `None` if it is up to date. An update has a resource version.
    pub write: Option<Secret>,
}

/// Builds the Secret. Keeps the token in `existing`, or else makes a new token from `random`.
pub fn desired_secret(
    owner: &Object<TokenResource>,
    existing: Option<Secret>,
    url: &str,
    roots: Option<&[u8]>,
    random: [u8; 32],
) -> Result<DesiredSecret, Fault> {
    let mut secret = match &existing {
        None => empty_secret(owner),
        Some(secret) if is_owned_by(secret, owner) => secret.clone(),
        Some(secret) => {
            let message = format!(
                "Secret {} exists and does not belong to this resource. Delete it, or create the \
                 AccessToken with another secretName",
                secret.name_any()
            );
            return Err(Fault::new(Reason::SECRET_TAKEN, message));
        }
    };
    let data = secret.data.get_or_insert_default();
    let kept = data.remove(TOKEN).filter(|token| is_token(&token.0));
    let token = kept.unwrap_or_else(|| ByteString(TokenSpec::secret(random).into_bytes()));
    let sha256 = TokenSpec::hash(&token.0);
    data.extend([(TOKEN.to_owned(), token), (URL.to_owned(), ByteString(url.into()))]);
    data.remove(AUTHORITY);
    data.extend(roots.map(|roots| (AUTHORITY.to_owned(), ByteString(roots.into()))));
    Ok(DesiredSecret { sha256, write: (existing.as_ref() != Some(&secret)).then_some(secret) })
}

/// The owner's labels and annotations are not copied, because GitOps tools would then treat the
/// Secret as theirs.
fn empty_secret(owner: &Object<TokenResource>) -> Secret {
    let metadata = ObjectMeta {
        name: Some(owner.secret_name()),
        labels: Some(
            [("app.kubernetes.io/managed-by".to_owned(), FIELD_MANAGER.to_owned())].into(),
        ),
        owner_references: Some(owner.controller_owner_ref(&()).into_iter().collect()),
        ..ObjectMeta::default()
    };
    Secret { metadata, ..Secret::default() }
}

fn is_owned_by(secret: &Secret, owner: &Object<TokenResource>) -> bool {
    secret.owner_references().iter().any(|to| Some(&to.uid) == owner.metadata.uid.as_ref())
}

/// Whether `text` has the form of a generated token. Any other value might be easy to guess.
fn is_token(text: &[u8]) -> bool {
    let is_random = |hex: &[u8]| hex.len() == 64 && hex.iter().all(u8::is_ascii_hexdigit);
    text.strip_prefix(b"rowmq_").is_some_and(is_random)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::kinds::fixture;

    fn desired(existing: Option<Secret>, url: &str, random: u8) -> DesiredSecret {
        desired_secret(&fixture("app", json!({})), existing, url, None, [random; 32]).unwrap()
    }

    #[test]
    fn a_token_lasts_as_long_as_its_secret() {
        let first = desired(None, "http://a", 1);
        let settled = desired(first.write.clone(), "http://a", 2);
        assert!(settled.write.is_none() && settled.sha256 == first.sha256);
        let moved = desired(first.write, "http://b", 2);
        assert_eq!(moved.sha256, first.sha256);
        assert_eq!(moved.write.unwrap().data.unwrap()[URL].0, b"http://b");
        assert_ne!(desired(None, "http://a", 2).sha256, first.sha256);
    }

    #[test]
    fn the_authority_comes_and_goes_with_the_clusters() {
        let owner = fixture("app", json!({}));
        let secured =
            desired_secret(&owner, None, "https://a", Some(b"pem"), [1; 32]).unwrap().write;
        assert_eq!(secured.clone().unwrap().data.unwrap()[AUTHORITY].0, b"pem");
        let plain = desired(secured, "https://a", 2).write.unwrap();
        assert!(!plain.data.unwrap().contains_key(AUTHORITY));
    }

    #[test]
    fn a_weak_token_is_replaced() {
        let mut secret = desired(None, "http://a", 1).write.unwrap();
        secret.data.as_mut().unwrap().insert(TOKEN.to_owned(), ByteString(b"hunter2".into()));
        let fresh = TokenSpec::hash(TokenSpec::secret([2; 32]));
        assert_eq!(desired(Some(secret), "http://a", 2).sha256, fresh);
    }

    #[test]
    fn a_secret_of_somebody_else_is_left_alone() {
        let rival = fixture("rival", json!({"secretName": "app"}));
        for secret in [desired(None, "http://a", 1).write.unwrap(), Secret::default()] {
            let refusal = desired_secret(&rival, Some(secret), "http://a", None, [2; 32]).err();
            assert_eq!(refusal.map(|fault| fault.reason), Some(Reason::SECRET_TAKEN));
        }
    }
}
