//! `LIKE` patterns. `CONTAINS`, `STARTSWITH` and `ENDSWITH` are special cases of them.

/// The runs of a pattern that its `%` signs separate.
///
/// A run has a fixed length, so its leftmost match is always the best one, and matching never
/// goes back to an earlier run.
#[derive(Debug)]
pub(super) struct Pattern {
    first: Run,
    /// Each of these follows a `%`.
    rest: Vec<Run>,
}

/// Literal pieces, with one `_` between each and the next.
#[derive(Debug)]
struct Run(Vec<String>);

impl Pattern {
    /// `None` if `escape` stands before anything but `%`, `_` or itself.
    pub(super) fn like(text: &str, escape: Option<char>) -> Option<Self> {
        let mut runs = vec![Run::literal("")];
        let mut chars = text.chars();
        while let Some(next) = chars.next() {
            let Run(pieces) = runs.last_mut()?;
            match next {
                _ if Some(next) == escape => {
                    let escaped = chars.next().filter(|c| ['%', '_', next].contains(c))?;
                    pieces.last_mut()?.push(escaped);
                }
                '%' => runs.push(Run::literal("")),
                '_' => pieces.push(String::new()),
                _ => pieces.last_mut()?.push(next),
            }
        }
        Some(Self { first: runs.remove(0), rest: runs })
    }

    pub(super) fn contains(text: &str) -> Self {
        Self { first: Run::literal(""), rest: vec![Run::literal(text), Run::literal("")] }
    }

    pub(super) fn starts_with(text: &str) -> Self {
        Self { first: Run::literal(text), rest: vec![Run::literal("")] }
    }

    pub(super) fn ends_with(text: &str) -> Self {
        Self { first: Run::literal(""), rest: vec![Run::literal(text)] }
    }

    pub(super) fn matches(&self, value: &str) -> bool {
        let Some(value) = self.first.strip_from_start(value) else { return false };
        let Some((last, middle)) = self.rest.split_last() else { return value.is_empty() };
        last.strip_from_end(value)
            .and_then(|value| middle.iter().try_fold(value, |value, run| run.skip_past(value)))
            .is_some()
    }
}

impl Run {
    fn literal(text: &str) -> Self {
        Self(vec![text.to_owned()])
    }

    fn strip_from_start<'a>(&self, value: &'a str) -> Option<&'a str> {
        let (first, rest) = self.0.split_first()?;
        rest.iter().try_fold(value.strip_prefix(first)?, |value, piece| {
            value.strip_prefix(|_| true)?.strip_prefix(piece)
        })
    }

    fn strip_from_end<'a>(&self, value: &'a str) -> Option<&'a str> {
        let (last, rest) = self.0.split_last()?;
        rest.iter().try_rfold(value.strip_suffix(last)?, |value, piece| {
            value.strip_suffix(|_| true)?.strip_suffix(piece)
        })
    }

    /// What follows the leftmost match.
    fn skip_past<'a>(&self, value: &'a str) -> Option<&'a str> {
        match self.0.as_slice() {
            [literal] => value.split_once(literal).map(|(_, after)| after),
            _ => value.char_indices().find_map(|(start, _)| self.strip_from_start(&value[start..])),
        }
    }
}
