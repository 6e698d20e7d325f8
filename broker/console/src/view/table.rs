//! Tables, their cells, and the items in a cell.

use jiff::Timestamp;

use super::{Tone, format};

#[derive(Default)]
pub(crate) struct Table {
    pub title: String,
    pub note: String,
    pub actions: Vec<Item>,
    pub headings: Vec<&'static str>,
    pub rows: Vec<Vec<Cell>>,
    pub empty: EmptyState,
    pub footer: Vec<Item>,
    /// The link to more rows, which the browser adds below these.
    pub more: Option<String>,
    pub bulk: Option<Bulk>,
}

/// What a table shows when it has no rows.
#[derive(Default)]
pub(crate) struct EmptyState {
    pub text: String,
    /// A command that would add a row. It may be empty.
    pub command: String,
}

impl EmptyState {
    pub fn new(text: &str, command: impl Into<String>) -> Self {
        Self { text: text.into(), command: command.into() }
    }
}

/// Buttons that act on the checked rows.
pub(crate) struct Bulk {
    pub page: &'static str,
    pub label: &'static str,
    pub fields: Vec<(&'static str, String)>,
    /// Each button's value for the field `action`, and its label.
    pub buttons: Vec<(&'static str, &'static str)>,
}

impl Table {
    pub fn new<const N: usize>(
        title: &str,
        headings: [&'static str; N],
        rows: impl IntoIterator<Item = [Cell; N]>,
    ) -> Self {
        let rows = rows.into_iter().map(Vec::from).collect();
        Self { title: title.into(), headings: headings.into(), rows, ..Self::default() }
    }

    pub fn when_empty(self, text: &str, command: impl Into<String>) -> Self {
        Self { empty: EmptyState::new(text, command), ..self }
    }

    /// The CSS class of a column, from its first item. A column of numbers is aligned to the right.
    pub fn class_of(&self, column: &usize) -> &'static str {
        let mut items = self.rows.iter().filter_map(|row| row.get(*column)?.0.first());
        match items.next().map(|item| &item.kind) {
            Some(ItemKind::Number) => "number",
            Some(ItemKind::Prose | ItemKind::Preformatted) => "prose",
            _ => "",
        }
    }
}

#[derive(Default)]
pub(crate) struct Cell(pub Vec<Item>);

#[derive(Clone)]
pub(crate) struct Item {
    pub text: String,
    pub kind: ItemKind,
    pub tone: Tone,
    pub link: Option<String>,
    /// The text that shows on hover.
    pub hint: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ItemKind {
    Text,
    /// Text that may be long, and wraps.
    Prose,
    /// Text whose lines and indentation matter, such as a stack trace.
    Preformatted,
    Code,
    Number,
    Badge,
    Button,
    /// A button that posts to its link.
    Action,
    /// A checkbox, whose text is sent as an `id` with the table's [`Bulk`] form.
    Checkbox,
}

impl Item {
    pub fn new(kind: ItemKind, text: impl ToString) -> Self {
        Self { text: text.to_string(), kind, tone: Tone::Plain, link: None, hint: String::new() }
    }

    pub fn text(text: impl ToString) -> Self {
        Self::new(ItemKind::Text, text)
    }

    pub fn prose(text: impl ToString) -> Self {
        Self::new(ItemKind::Prose, text)
    }

    pub fn preformatted(text: impl ToString) -> Self {
        Self::new(ItemKind::Preformatted, text)
    }

    pub fn code(text: impl ToString) -> Self {
        Self::new(ItemKind::Code, text)
    }

    pub fn count(count: impl TryInto<i64>) -> Self {
        Self::new(ItemKind::Number, format::count(count))
    }

    pub fn badge(tone: Tone, text: impl ToString) -> Self {
        Self::new(ItemKind::Badge, text).tone(tone)
    }

    pub fn button(text: impl ToString, link: String) -> Self {
        Self::new(ItemKind::Button, text).link(link)
    }

    pub fn action(text: impl ToString, link: String) -> Self {
        Self::new(ItemKind::Action, text).link(link)
    }

    pub fn time(time: Timestamp) -> Self {
        Self { hint: format::relative(time), ..Self::text(format::time(time)) }
    }

    pub fn ago(time: Timestamp) -> Self {
        Self { hint: format::time(time) + " UTC", ..Self::text(format::relative(time)) }
    }

    pub fn link(self, link: String) -> Self {
        Self { link: Some(link), ..self }
    }

    pub fn tone(self, tone: Tone) -> Self {
        Self { tone, ..self }
    }

    pub fn class(&self) -> String {
        let kind = match self.kind {
            ItemKind::Code => "code",
            ItemKind::Preformatted => "preformatted",
            ItemKind::Badge => "badge",
            ItemKind::Button | ItemKind::Action => "button",
            _ => "text",
        };
        format!("{kind} {}", self.tone.class())
    }

    pub fn cell(self) -> Cell {
        Cell(vec![self])
    }
}

impl Cell {
    /// A cell with `value` as text, or an empty cell.
    pub fn of(value: Option<impl ToString>) -> Self {
        value.into_iter().map(Item::text).collect()
    }
}

impl FromIterator<Item> for Cell {
    fn from_iter<Items: IntoIterator<Item = Item>>(items: Items) -> Self {
        Self(Vec::from_iter(items))
    }
}
