//! The time from a publish to its delivery, at 1,000 single messages a second.

use rowmq_tests::Dialect;

use crate::{
    contender::Contender,
    deployment::Layout,
    load::{Table, figure, median},
    network::DISTANCE,
    rates::Effort,
    targets::Bound,
    works::Variant,
};

pub struct Case {
    pub id: &'static str,
    place: &'static str,
    layout: Layout,
    /// The target for p99.
    millis: f64,
}

const NEAR: Layout = Layout::SIMPLE;
const FAR: Layout = Layout { distance: Some(DISTANCE), ..NEAR };

pub const CASES: [Case; 4] = [
    Case { id: "latency-one", place: "One broker", layout: NEAR, millis: 10.0 },
    Case {
        id: "latency-two",
        place: "Across two brokers",
        layout: Layout { brokers: 2, ..NEAR },
        millis: 50.0,
    },
    Case { id: "distant-latency-one", place: "One broker, 1 ms away", layout: FAR, millis: 10.0 },
    Case {
        id: "distant-latency-two",
        place: "Across two brokers, 1 ms away",
        layout: Layout { brokers: 2, ..FAR },
        millis: 15.0,
    },
];

impl Case {
    pub async fn measure(
        &self,
        contender: &Contender,
        effort: Effort,
        with_release: bool,
        table: &mut Table,
    ) {
        let Some(server) = contender.server() else { return };
        let is_near = self.layout.distance.is_none();
        if server.dialect() == Dialect::Sqlite && !(is_near && self.layout.brokers == 1) {
            return;
        }
        let [p50, p99] = percentiles(contender, self.layout, effort).await;
        let row = format!("{}: p99 at most {} ms", self.place, self.millis);
        let cell = Bound::AtMost(self.millis).verdict(p99, &format!("{p50:.1} ms, {p99:.1} ms"));
        table.set(&row, contender.name, cell);
        if with_release && is_near {
            let released = Variant::Released;
            let [p50, p99] = percentiles(contender, released.apply(self.layout), effort).await;
            table.set(
                &released.of(self.place),
                contender.name,
                format!("{p50:.1} ms, {p99:.1} ms"),
            );
        }
    }
}

/// Publishes to the first broker, and receives from the last.
async fn percentiles(contender: &Contender, layout: Layout, effort: Effort) -> [f64; 2] {
    let mut reports = Vec::new();
    for _ in 0..effort.runs {
        let report = contender.deployed(layout, async |deployment| {
            let flags = format!(
                "--count {}000 --rate 1000 --batch 1 --receive-batch 100 --producers 32 \
                 --consumers 4 --receive-from {}",
                effort.seconds,
                deployment.brokers[layout.brokers - 1].url()
            );
            deployment.bench(&flags).await
        });
        reports.push(report.await);
    }
    ["/endToEndMillis/p50", "/endToEndMillis/p99"]
        .map(|pointer| median(reports.iter().map(|it| figure(it, pointer)).collect()))
}
