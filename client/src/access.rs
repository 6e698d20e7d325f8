//! Tokens, and the managers of topics, groups and tokens.

use reqwest::Method;
use rowmq_api::{Invalid, IssuedToken, Kind, Manager, Named, TokenSpec, Tokens};
use url::form_urlencoded;

use crate::{Client, Error, client::name, transport::Request};

impl Client {
    /// Creates the token, or replaces its permissions.
    ///
    /// A secret that the broker generates is only in this reply. If the reply has no secret, as
    /// after a retry, delete the token and put it again.
    pub async fn put_token(&self, token: &str, spec: &TokenSpec) -> Result<IssuedToken, Error> {
        let path = object_path(Kind::Token, token, &self.edit_query(false))?;
        self.call(self.change(Method::PUT, path).json(spec)?).await
    }

    /// The token's permissions. For a missing token, the error
    /// [`is_not_found`](Error::is_not_found).
    pub async fn get_token(&self, token: &str) -> Result<TokenSpec, Error> {
        self.call(Request::get(object_path(Kind::Token, token, "")?)).await
    }

    /// Revokes the token, on every broker at once.
    pub async fn delete_token(&self, token: &str) -> Result<(), Error> {
        self.delete(object_path(Kind::Token, token, &self.edit_query(false))?).await
    }

    /// Every token, by name.
    pub async fn tokens(&self) -> Result<Vec<Named<TokenSpec>>, Error> {
        self.list("/v1/tokens", |page: Tokens| (page.tokens, page.next)).await
    }

    /// A client that puts and deletes on behalf of `manager`. The objects that it creates refuse
    /// changes from anyone else, and it cannot change the objects of anyone else.
    #[must_use]
    pub fn managed_by(&self, manager: impl AsRef<str>) -> Self {
        Self { manager: Some(manager.as_ref().into()), adopts: false, ..self.clone() }
    }

    /// A client whose puts let its manager adopt an object that has no manager or is orphaned.
    #[must_use]
    pub fn adopting(&self) -> Self {
        Self { adopts: true, ..self.clone() }
    }

    /// The object's current or former manager, if any.
    pub async fn manager(&self, kind: Kind, name: &str) -> Result<Option<Manager>, Error> {
        self.call(Request::get(object_path(kind, name, "/manager")?)).await
    }

    /// Marks an object of this client's manager as orphaned. The object stays, and anyone may
    /// change it.
    pub async fn orphan(&self, kind: Kind, name: &str) -> Result<(), Error> {
        self.delete(object_path(kind, name, &format!("/manager{}", self.edit_query(false)))?).await
    }

    /// The query string of a put or a delete.
    pub(crate) fn edit_query(&self, force: bool) -> String {
        let discard = self.conditions.discard.map(|total| total.to_string());
        let pairs = [
            force.then_some(("force", "true")),
            discard.as_deref().map(|total| ("discard", total)),
            self.manager.as_deref().map(|manager| ("manager", manager)),
            self.adopts.then_some(("adopt", "true")),
        ];
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs.into_iter().flatten())
            .finish();
        if query.is_empty() { query } else { format!("?{query}") }
    }
}

pub(crate) fn object_path(kind: Kind, object: &str, rest: &str) -> Result<String, Invalid> {
    Ok(format!("/v1/{kind}s/{}{rest}", name(&kind.to_string(), object)?))
}
