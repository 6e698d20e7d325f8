//! Translation into the console's two languages. Texts are written in English, and the English text
//! is the key in the files of `locales/zh-CN`.

use std::{collections::HashMap, fmt::Display, sync::LazyLock};

use rowmq_api::Problem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Language {
    English,
    Chinese,
}

tokio::task_local!(static LANGUAGE: Language);

/// The translations. A key that starts with `!` is a pattern for a text from the API, which is an
/// error or an alert.
static CHINESE: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
    let files = [
        include_str!("../locales/zh-CN/api.tsv"),
        include_str!("../locales/zh-CN/changes.tsv"),
        include_str!("../locales/zh-CN/common.tsv"),
        include_str!("../locales/zh-CN/forms.tsv"),
        include_str!("../locales/zh-CN/messages.tsv"),
        include_str!("../locales/zh-CN/monitoring.tsv"),
    ];
    files.into_iter().flat_map(str::lines).filter_map(|it| it.split_once('\t')).collect()
});

impl Language {
    /// The language of a tag, or of the first supported tag in an `Accept-Language` header.
    pub fn of(tags: &str) -> Option<Self> {
        tags.split(',').find_map(|tag| match tag.trim().get(..2)? {
            "zh" => Some(Self::Chinese),
            "en" => Some(Self::English),
            _ => None,
        })
    }

    /// The language's name in that language.
    pub fn native_name(self) -> &'static str {
        match self {
            Self::English => "English",
            Self::Chinese => "中文",
        }
    }

    pub fn tag(self) -> &'static str {
        match self {
            Self::English => "en",
            Self::Chinese => "zh-CN",
        }
    }
}

/// Runs `work` with `language` as the language of every translation in it.
pub(crate) fn with_language<F: Future>(
    language: Language,
    work: F,
) -> impl Future<Output = F::Output> {
    LANGUAGE.scope(language, work)
}

fn is_chinese() -> bool {
    LANGUAGE.try_with(|language| *language == Language::Chinese).unwrap_or(false)
}

/// Translates `english` into the user's language.
pub(crate) fn t(english: &'static str) -> &'static str {
    CHINESE.get(english).filter(|_| is_chinese()).unwrap_or(&english)
}

/// Translates a text and fills in `values`. `{0}` stands for the first value. `{0s}` stands for a
/// plural "s", which is left out if that value is 1.
pub(crate) fn t_args<const N: usize>(english: &'static str, values: [&dyn Display; N]) -> String {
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

/// Translates a problem's detail, without the name of its field.
pub(crate) fn problem_detail(problem: &Problem) -> String {
    let prefix = problem.field.as_ref().map(|field| format!("{field}: ")).unwrap_or_default();
    translate_api_text(problem.detail.strip_prefix(&prefix).unwrap_or(&problem.detail))
}

/// Translates a text from the API by the longest pattern that matches. A text that matches no
/// pattern stays in English.
pub(crate) fn translate_api_text(english: &str) -> String {
    let translate = |(pattern, chinese): (&&str, &&str)| {
        Some((pattern.len(), fill(chinese, &captures(pattern.strip_prefix('!')?, english)?)))
    };
    let closest = CHINESE.iter().filter(|_| is_chinese()).filter_map(translate).max();
    closest.map_or_else(|| english.to_owned(), |(_, chinese)| chinese)
}

/// Returns the part of `text` that matches each `*` of `pattern`.
fn captures<'a>(pattern: &str, text: &'a str) -> Option<Vec<&'a str>> {
    let mut literals = pattern.split('*');
    let mut rest = text.strip_prefix(literals.next()?)?;
    let mut values = Vec::new();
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

    /// The literal first arguments of `t` and `t_args` in all files under `folder`.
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
                if let (Some("t" | "t_args"), Some(rest)) =
                    (name, source[at + 1..].trim_start().strip_prefix('"'))
                {
                    texts.insert(rest.split('"').next().unwrap().to_owned());
                }
            }
        }
    }

    #[test]
    fn every_text_has_a_translation_with_the_same_values_and_none_is_left_over() {
        // Cargo runs a test in its package's folder.
        let mut texts = BTreeSet::new();
        texts_in(Path::new("src"), &mut texts);
        texts_in(Path::new("templates"), &mut texts);
        let keys = CHINESE.keys().filter(|key| !key.starts_with('!')).map(|key| (*key).to_owned());
        let mismatched: Vec<_> = texts.symmetric_difference(&keys.collect()).cloned().collect();
        assert_eq!(mismatched, [""; 0]);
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
    async fn a_known_error_is_translated_with_its_values() {
        let translated = async |text| {
            with_language(Language::Chinese, async {
                problem_detail(&Problem::new(Code::Invalid, text))
            })
            .await
        };
        assert_eq!(translated("must be from 1 to 256").await, "必须在 1 到 256 之间");
        assert_eq!(translated("is something else").await, "is something else");
    }
}
