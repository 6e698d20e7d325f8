//! Pausing and resuming a group.

use rowmq_api::Name;

use super::{common::*, editor::saved};

pub(super) async fn run(request: &PageRequest) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    request.handle()?.set_paused(&name, request.is_set("paused")).await?;
    Ok(saved("group", &name))
}
