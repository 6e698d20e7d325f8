//! The console's two languages. Texts are written in English, which is their key in `zh-CN.tsv`.

use std::{collections::HashMap, fmt::Display, sync::LazyLock};

use rowmq_api::Problem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Language {
    English,
    Chinese,
}

tokio::task_local!(static LANGUAGE: Language);

/// A key that starts with `!` is a pattern for a text of the API: a refusal or an alert.
static CHINESE: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
    include_str!("../locales/zh-CN.tsv").lines().filter_map(|it| it.split_once('\t')).collect()
});

impl Language {
    /// Of a tag, or of the first in an `Accept-Language` that is one of ours.
    pub fn of(tags: &str) -> Option<Self> {
        tags.split(',').find_map(|tag| match tag.trim().get(..2)? {
            "zh" => Some(Self::Chinese),
            "en" => Some(Self::English),
            _ => None,
        })
    }

    pub fn tag(self) -> &'static str {
        match self {
            Self::English => "en",
            Self::Chinese => "zh-CN",
        }
    }
}

pub(crate) fn speaking<F: Future>(language: Language, work: F) -> impl Future<Output = F::Output> {
    LANGUAGE.scope(language, work)
}

fn is_chinese() -> bool {
    LANGUAGE.try_with(|language| *language == Language::Chinese).unwrap_or(false)
}

/// `english` in the visitor's language.
pub(crate) fn t(english: &'static str) -> &'static str {
    CHINESE.get(english).filter(|_| is_chinese()).unwrap_or(&english)
}

/// The same for a text with `{0}` for the first value, and `{0s}` for an s unless that is 1.
pub(crate) fn say<const N: usize>(english: &'static str, values: [&dyn Display; N]) -> String {
    fill(t(english), &values.map(|value| value.to_string()))
}

fn fill(template: &str, values: &[impl AsRef<str>]) -> String {
    let mut pieces = template.split('{');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for (slot, rest) in pieces.filter_map(|piece| piece.split_once('}')) {
        let index = slot.trim_end_matches('s').parse().unwrap_or(usize::MAX);
        text += match (values.get(index).map_or("", AsRef::as_ref), slot.ends_with('s')) {
            ("1", true) => "",
            (_, true) => "s",
            (value, false) => value,
        };
        text += rest;
    }
    text
}

/// A refusal's detail without its field.
pub(crate) fn detail(problem: &Problem) -> String {
    let prefix = problem.field.as_ref().map(|field| format!("{field}: ")).unwrap_or_default();
    reworded(problem.detail.strip_prefix(&prefix).unwrap_or(&problem.detail))
}

/// A text of the API in the visitor's language. The rarer ones stay in English.
pub(crate) fn reworded(english: &str) -> String {
    let translate = |(pattern, chinese): (&&str, &&str)| {
        Some((pattern.len(), fill(chinese, &captures(pattern.strip_prefix('!')?, english)?)))
    };
    let closest = CHINESE.iter().filter(|_| is_chinese()).filter_map(translate).max();
    closest.map_or_else(|| english.to_owned(), |(_, chinese)| chinese)
}

/// What stands in `text` for each `*` of `pattern`.
fn captures<'a>(pattern: &str, text: &'a str) -> Option<Vec<&'a str>> {
    let mut literals = pattern.split('*');
    let (mut rest, mut values) = (text.strip_prefix(literals.next()?)?, Vec::new());
    for literal in literals {
        let (value, after) =
            if literal.is_empty() { (rest, "") } else { rest.split_once(literal)? };
        values.push(value);
        rest = after;
    }
    rest.is_empty().then_some(values)
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, fs, path::Path};

    use rowmq_api::Code;

    use super::*;

    /// The literal first arguments of `t` and `say` in all files under `folder`.
    fn texts_in(folder: &Path, texts: &mut BTreeSet<String>) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                texts_in(&path, texts);
                continue;
            }
            let source = fs::read_to_string(&path).unwrap();
            let source = source.split("#[cfg(test)]").next().unwrap();
            for (at, _) in source.match_indices('(') {
                let name =
                    source[..at].rsplit(|it: char| !it.is_alphanumeric() && it != '_').next();
                if let (Some("t" | "say"), Some(rest)) =
                    (name, source[at + 1..].trim_start().strip_prefix('"'))
                {
                    texts.insert(rest.split('"').next().unwrap().to_owned());
                }
            }
        }
    }

    #[test]
    fn every_text_has_a_translation_with_the_same_values_and_none_is_left_over() {
        let (root, mut texts) = (Path::new(env!("CARGO_MANIFEST_DIR")), BTreeSet::new());
        texts_in(&root.join("src"), &mut texts);
        texts_in(&root.join("templates"), &mut texts);
        let keys = CHINESE.keys().filter(|key| !key.starts_with('!')).map(|key| (*key).to_owned());
        let odd: Vec<_> = texts.symmetric_difference(&keys.collect()).cloned().collect();
        assert_eq!(odd, [""; 0]);
        for english in &texts {
            let slots = |text: &str| ["{0}", "{1}", "{2}", "{3}"].map(|slot| text.contains(slot));
            assert_eq!(slots(english), slots(CHINESE[english.as_str()]), "{english}");
        }
    }

    #[test]
    fn a_value_is_never_read_as_a_template() {
        assert_eq!(fill("{0} row{0s} in {1}", &["1", "{0}"]), "1 row in {0}");
        assert_eq!(fill("{0} row{0s}", &["2"]), "2 rows");
    }

    #[tokio::test]
    async fn a_known_refusal_is_translated_with_its_values() {
        let said = async |text| {
            speaking(Language::Chinese, async { detail(&Problem::new(Code::Invalid, text)) }).await
        };
        assert_eq!(said("must be from 1 to 256").await, "必须在 1 到 256 之间");
        assert_eq!(said("is something else").await, "is something else");
    }
}
