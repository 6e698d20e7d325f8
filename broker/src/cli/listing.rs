//! Reads a list page by page, and says when it shows only a part.

use rowmq_api::limits;
use rowmq_client::Error;

use super::output::{is_output_closed, note};

/// A page's entries, and the cursor of the next page.
type Page<T> = (Vec<T>, Option<String>);

// The options of every list that can be long.
#[derive(Clone, Copy, clap::Args)]
pub struct Extent {
    /// The most to show
    #[arg(long, default_value_t = 100)]
    limit: usize,
    /// Show all, however many there are
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

impl Extent {
    /// Reads the entries and shows them together. `read` takes a cursor and a page's size.
    pub async fn show<T>(
        self,
        read: impl AsyncFnMut(Option<String>, u32) -> Result<Page<T>, Error>,
        show: impl FnOnce(Vec<T>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut entries = Vec::new();
        let keep = |entry| {
            entries.push(entry);
            Ok(())
        };
        let is_cut = self.visit(read, keep).await?;
        show(entries)?;
        self.report(is_cut);
        Ok(())
    }

    /// Like [`show`](Self::show), and shows each entry as soon as it has been read.
    pub async fn show_each<T>(
        self,
        read: impl AsyncFnMut(Option<String>, u32) -> Result<Page<T>, Error>,
        show: impl FnMut(T) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.report(self.visit(read, show).await?);
        Ok(())
    }

    /// Returns whether there are more entries than it has visited.
    async fn visit<T>(
        self,
        mut read: impl AsyncFnMut(Option<String>, u32) -> Result<Page<T>, Error>,
        mut visit: impl FnMut(T) -> anyhow::Result<()>,
    ) -> anyhow::Result<bool> {
        let mut remaining = if self.all { usize::MAX } else { self.limit };
        let mut cursor = None;
        loop {
            // A cursor may lead to nothing, so only one more entry shows that the list is cut.
            let size = remaining.saturating_add(1).min(limits::PAGE as usize) as u32;
            let (entries, next) = read(cursor, size).await?;
            let count = entries.len();
            entries.into_iter().take(remaining).try_for_each(&mut visit)?;
            if count > remaining || next.is_none() || is_output_closed() {
                return Ok(count > remaining);
            }
            (remaining, cursor) = (remaining - count, next);
        }
    }

    fn report(self, is_cut: bool) {
        if is_cut {
            note(format_args!("the list is cut after {}; add --all for the rest", self.limit));
        }
    }
}
