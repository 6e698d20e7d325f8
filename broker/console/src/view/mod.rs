//! The parts of a page. They hold only plain text, and the templates escape all of it.

mod chart;
mod field;
mod form;
pub(crate) mod format;
mod table;

use url::form_urlencoded;

pub(crate) use self::{
    chart::{Chart, Share, Values},
    field::{Field, Input},
    form::{Form, set_member},
    table::{Bulk, Cell, EmptyState, Item, ItemKind, Table},
};

pub(crate) struct Page {
    pub status: u16,
    pub title: String,
    /// The menu entry that the page belongs to.
    pub section: &'static str,
    /// The badges beside the title.
    pub badges: Vec<Item>,
    pub lead: String,
    pub actions: Vec<Item>,
    /// Whether the browser reloads the blocks every few seconds.
    pub is_live: bool,
    pub blocks: Vec<Block>,
}

pub(crate) enum Block {
    Notice(Tone, String),
    Stats(Vec<Stat>),
    /// A heading and the choices. Every choice but the current one is a link.
    Choices(String, Vec<Item>),
    Charts(Vec<Chart>),
    Shares(String, Vec<Share>),
    Table(Table),
    Properties(String, Vec<(String, Cell)>),
    Code(CodeBlock),
    Form(Form),
    Timeline(String, Vec<Event>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tone {
    #[default]
    Plain,
    Info,
    Good,
    Warning,
    Bad,
}

impl Tone {
    pub fn class(&self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Info => "info",
            Self::Good => "good",
            Self::Warning => "warning",
            Self::Bad => "bad",
        }
    }

    /// Returns this tone, or `Plain` if `count` is 0.
    pub fn when(self, count: i64) -> Self {
        if count > 0 { self } else { Self::Plain }
    }
}

pub(crate) struct Stat {
    pub label: &'static str,
    pub value: String,
    pub link: Option<String>,
    pub tone: Tone,
}

impl Stat {
    pub fn new(label: &'static str, count: impl TryInto<i64>) -> Self {
        Self::text(label, format::count(count))
    }

    pub fn text(label: &'static str, value: String) -> Self {
        Self { label, value, link: None, tone: Tone::Plain }
    }

    pub fn link(self, link: String) -> Self {
        Self { link: Some(link), ..self }
    }

    /// Highlights the stat unless its value is 0.
    pub fn highlight(self, tone: Tone) -> Self {
        Self { tone: tone.when((self.value != "0").into()), ..self }
    }
}

/// Preformatted text, to read or to copy.
#[derive(Default)]
pub(crate) struct CodeBlock {
    pub title: String,
    pub note: String,
    pub text: String,
    pub is_folded: bool,
}

impl CodeBlock {
    pub fn block(title: &str, note: impl Into<String>, text: impl Into<String>) -> Block {
        Block::Code(Self {
            title: title.into(),
            note: note.into(),
            text: text.into(),
            is_folded: false,
        })
    }
}

pub(crate) struct Event {
    pub time: String,
    pub tone: Tone,
    pub title: String,
    pub by: String,
    pub note: String,
}

impl Page {
    pub fn new(section: &'static str, title: impl ToString) -> Self {
        Self {
            status: 200,
            title: title.to_string(),
            section,
            badges: Vec::new(),
            lead: String::new(),
            actions: Vec::new(),
            is_live: false,
            blocks: Vec::new(),
        }
    }

    pub fn live(self) -> Self {
        Self { is_live: true, ..self }
    }

    pub fn with(mut self, block: impl Into<Block>) -> Self {
        self.add(block);
        self
    }

    pub fn add(&mut self, block: impl Into<Block>) {
        self.blocks.push(block.into());
    }
}

impl From<Table> for Block {
    fn from(table: Table) -> Self {
        Self::Table(table)
    }
}

impl From<Form> for Block {
    fn from(form: Form) -> Self {
        Self::Form(form)
    }
}

/// A relative link to a page. Empty values are left out.
pub(crate) fn link<'a>(
    page: &str,
    query: impl IntoIterator<Item = (&'a str, impl ToString)>,
) -> String {
    let pairs = query.into_iter().map(|(name, value)| (name, value.to_string()));
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(pairs.filter(|(_, value)| !value.is_empty()))
        .finish();
    format!("./{page}{}{query}", if query.is_empty() { "" } else { "?" })
}

/// The link to a page about one object.
pub(crate) fn object_link(page: &str, name: &str) -> String {
    link(page, [("name", name)])
}
