//! The first page: totals, what needs attention, and charts.

use rowmq_service::{GroupSummary, Overview, StatsScope};

use super::{
    attention, charts,
    commands::{Example, script},
    common::*,
};

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let overview = request.handle()?.overview().await?;
    let Overview { topics, groups, .. } = &overview;
    let of_groups = |count: fn(&GroupSummary) -> i64| groups.iter().map(count).sum::<i64>();
    let backlog = of_groups(|it| it.backlog);
    let stats = vec![
        Stat::new(t("Topics"), topics.len()).link("./topics".into()),
        Stat::new(t("Groups"), groups.len()).link("./groups".into()),
        Stat::new(t("Consumers"), of_groups(|it| it.consumers)).link("./cluster".into()),
        Stat::new(t("Stored"), topics.iter().map(|it| it.stored).sum::<i64>())
            .link("./messages".into()),
        Stat::new(t("Backlog"), backlog).link(link("groups", [("sort", "backlog")])),
        Stat::new(t("Delayed"), topics.iter().map(|it| it.delayed).sum::<i64>())
            .link(link("messages", [("status", "delayed")])),
        Stat::new(t("Dead letters"), of_groups(|it| it.dead))
            .link("./dead-letters".into())
            .highlight(Tone::Bad),
    ];
    let mut page = Page::new("", t("Overview")).live().with(Block::Stats(stats));
    if let Some(example) = Example::new(request).filter(|_| topics.is_empty()) {
        let note = t("There is no topic yet. Create one, or publish a first message:");
        // Only an admin's publish creates its topic.
        let create = (!request.is_admin()).then(|| example.create_topic());
        let commands =
            Vec::from_iter(create.into_iter().chain([example.publish(r#"{"body": "hello"}"#)]));
        page.add(CodeBlock::block(t("First steps"), note, script(request, &commands)));
        page.actions = vec![Item::button(t("New topic"), "./edit-topic".into()).tone(Tone::Info)];
    }
    page.add(attention::table(request, &overview).await?);
    charts::add_activity(&mut page, request, StatsScope::All, backlog).await?;
    charts::add_history(&mut page, request).await?;
    Ok(page.into())
}
