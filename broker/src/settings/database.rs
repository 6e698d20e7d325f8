//! `--database-ca`, for a database URL that another program writes, so that the user cannot add
//! options to it.

use std::fs::File;

use anyhow::{Context, Result, ensure};
use url::form_urlencoded;

/// Returns `url` with the option that makes the store verify the server against `authority`.
pub(super) fn with_ca(url: &str, authority: &str) -> Result<String> {
    let url = url.trim();
    ensure!(
        !url.trim_start_matches("jdbc:").starts_with("sqlite:"),
        "--database-ca needs a postgres:// or mysql:// URL as --database"
    );
    // Open the file here, because the store's errors hold no option values and would not name it.
    if authority != "system" {
        File::open(authority).with_context(|| format!("cannot read the authority {authority}"))?;
    }
    let mut added = form_urlencoded::Serializer::new(String::new());
    added.append_pair("database-ca", authority);
    Ok(format!("{url}{}{}", if url.contains('?') { '&' } else { '?' }, added.finish()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_authority_joins_the_options_of_a_server() {
        let added = |url| with_ca(url, "system").unwrap();
        assert_eq!(added("postgres://db/q\n"), "postgres://db/q?database-ca=system");
        assert_eq!(added("mysql://db/q?ssl=true"), "mysql://db/q?ssl=true&database-ca=system");
        assert!(with_ca("sqlite://rowmq.db", "system").is_err());
    }
}
