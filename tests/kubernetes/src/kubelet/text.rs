//! The changes that arguments and variables undergo on their way to a local process.

use std::{collections::BTreeMap, net::Ipv4Addr};

/// Replaces each `$(NAME)` that is defined. `$$` stands for one `$`.
pub fn expand(text: &str, variables: &BTreeMap<String, String>) -> String {
    substitute(text, |_, rest| {
        if rest.starts_with("$$") {
            return Some((2, "$".to_owned()));
        }
        let (name, _) = rest.strip_prefix("$(")?.split_once(')')?;
        Some((name.len() + 3, variables.get(name)?.clone()))
    })
}

/// What a container's view of the world comes to on this machine.
pub struct Surroundings {
    pub address: Ipv4Addr,
    /// The local folder of each mount point.
    pub mounts: BTreeMap<String, String>,
    /// The cluster IP of each `NAME.NAMESPACE.svc`.
    pub services: BTreeMap<String, String>,
}

impl Surroundings {
    /// Replaces wildcard addresses, the names of Services, and paths under a mount point.
    pub fn localize(&self, text: &str) -> String {
        substitute(text, |before, rest| {
            let starts_word = before.is_empty()
                || before.ends_with(['=', ',', ' ', '@'])
                || before.ends_with("://");
            starts_word.then(|| self.replacement(rest)).flatten()
        })
    }

    fn replacement(&self, text: &str) -> Option<(usize, String)> {
        if let Some(wildcard) = ["0.0.0.0:", "[::]:"].iter().find(|host| text.starts_with(*host)) {
            return Some((wildcard.len(), format!("{}:", self.address)));
        }
        let host = text.split([':', '/', ',', ' ']).next()?;
        if let Some(address) = self.services.get(host.trim_end_matches(".cluster.local")) {
            return Some((host.len(), address.clone()));
        }
        // In reverse order, a mount point comes before any that contains it.
        self.mounts.iter().rev().find_map(|(point, folder)| {
            let below = text.strip_prefix(point)?;
            (below.is_empty() || below.starts_with('/')).then(|| (point.len(), folder.clone()))
        })
    }
}

/// At each position, `rule` sees the text before and from there, and may say how many bytes to
/// replace with what. Replacements are not looked at again.
fn substitute(text: &str, rule: impl Fn(&str, &str) -> Option<(usize, String)>) -> String {
    let (mut result, mut position) = (String::new(), 0);
    while let Some(next) = text[position..].chars().next() {
        let (before, rest) = text.split_at(position);
        let (length, piece) = rule(before, rest).unwrap_or((next.len_utf8(), next.into()));
        result += &piece;
        position += length;
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(pairs: &[(&str, &str)]) -> BTreeMap<String, String> {
        pairs.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect()
    }

    #[test]
    fn only_defined_and_unescaped_references_expand() {
        let variables = map(&[("A", "$(B)"), ("B", "é")]);
        assert_eq!(expand("$(A) $(B) $$(B) $(C) $B $(", &variables), "$(B) é $(B) $(C) $B $(");
    }

    #[test]
    fn only_whole_hosts_and_paths_are_localized() {
        let surroundings = Surroundings {
            address: Ipv4Addr::new(127, 1, 1, 1),
            mounts: map(&[("/data", "/tmp/a"), ("/data/tls", "/tmp/b"), ("/tmp", "/tmp/c")]),
            services: map(&[("mq.shop.svc", "127.2.2.2")]),
        };
        for (text, expected) in [
            ("--listen=0.0.0.0:7450", "--listen=127.1.1.1:7450"),
            ("10.0.0.0:1", "10.0.0.0:1"),
            ("http://mq.shop.svc:7450/data", "http://127.2.2.2:7450/data"),
            ("mq.shop.svc.cluster.local,my-mq.shop.svc", "127.2.2.2,my-mq.shop.svc"),
            ("sqlite:///data/rowmq.db", "sqlite:///tmp/a/rowmq.db"),
            ("/data/tls/key /database", "/tmp/b/key /database"),
        ] {
            assert_eq!(surroundings.localize(text), expected);
        }
    }
}
