//! The secret of a new token.
//!
//! The secret is derived from the session and from a random seed in the form. So every copy of one
//! submit arrives at the same secret on any broker, and no broker stores it. A short-lived cookie
//! then holds the seed, which lets that browser load the secret's page again.

use cookie::time::Duration;
use rowmq_api::{Code, Edit, Name, TokenSpec};

use super::{common::*, editor::Saving};

const SEED: &str = "_seed";
const SEEDS_COOKIE: &str = "rowmq_new_tokens";
const SHOWN_FOR: Duration = Duration::minutes(10);
/// How many new tokens one browser can show at once.
const MAX_SEEDS: usize = 8;

/// The seed that the form has sent, or a new one.
fn seed(request: &PageRequest) -> String {
    let is_seed = |it: &&str| it.len() == 64 && it.bytes().all(|it| it.is_ascii_hexdigit());
    let sent = Some(request.text(SEED)).filter(|_| request.is_post).filter(is_seed);
    sent.map_or_else(|| TokenSpec::hash(rand::random::<[u8; 32]>()), str::to_owned)
}

pub(super) fn seed_field(request: &PageRequest) -> Field {
    Field::hidden(SEED, seed(request))
}

fn secret(request: &PageRequest, name: &Name, seed: &str) -> String {
    format!("rowmq_{}", request.derive(&format!("token {name} {seed}")))
}

/// Creates the token, unless an earlier copy of this request has, and leads to its secret.
pub(super) async fn create(saving: &Saving<'_>, mut spec: TokenSpec) -> Result<PageResponse> {
    let Saving { request, handle, name, .. } = saving;
    let seed = seed(request);
    spec.sha256 = Some(TokenSpec::hash(secret(request, name, &seed)));
    if let Err(problem) = handle.put_token(name, spec.clone(), &Edit::default()).await {
        let is_repeat = problem.code == Code::PreconditionFailed
            && handle.token(name).await.is_ok_and(|stored| stored.spec == spec);
        if !is_repeat {
            return Err(problem);
        }
    }
    let earlier = request.cookie(SEEDS_COOKIE).unwrap_or_default();
    let seeds = [seed.as_str()].into_iter().chain(earlier.split_terminator('.')).take(MAX_SEEDS);
    let response = PageResponse::redirect(object_link("token-secret", name));
    Ok(response.cookie(SEEDS_COOKIE, Vec::from_iter(seeds).join("."), Some(SHOWN_FOR)))
}

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    let hash = request.handle()?.token(&name).await?.spec.sha256;
    let seeds = request.cookie(SEEDS_COOKIE).unwrap_or_default();
    let mut secrets = seeds.split('.').take(MAX_SEEDS).map(|seed| secret(request, &name, seed));
    let mut page = Page::new("tokens", &name);
    page.actions = vec![Item::button(t("Go back"), "./tokens".into())];
    page.add(match secrets.find(|secret| Some(TokenSpec::hash(secret)) == hash) {
        Some(secret) => {
            let note = t("Copy it now. Only its hash is stored, so only this browser can show it, and only for ten minutes.");
            CodeBlock::block(t("The secret"), note, secret)
        }
        None => {
            let text = t("The secret can no longer be shown. If you have not copied it, delete the token and create it again.");
            Block::Notice(Tone::Warning, text.into())
        }
    });
    Ok(page.into())
}
