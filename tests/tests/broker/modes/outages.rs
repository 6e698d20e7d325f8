//! A registration runs out only while some broker could have heard from its consumer.

use std::time::Duration;

use rowmq_tests::{
    Broker, Database, Dialect, Proxy, on_each_database, on_each_database_with_tools,
};
use tokio::time::sleep;

use super::*;

on_each_database!(an_outage_of_the_brokers_expires_nobody);
on_each_database_with_tools!(a_jump_of_the_clock_expires_nobody);

/// A broadcast's member with a backlog and a dead letter, and a `Serial` partition's owner.
struct Registered {
    member: Member,
    serial: Group,
}

impl Registered {
    async fn new(rig: &Rig) -> Self {
        let (topic, group) = rig.declare(json!({}), json!({"broadcast": true})).await;
        let serial = rig.add_group("serial", json!({"mode": "Serial"})).await;
        Member::join(&serial, "owner").await;
        let member = Member::join(&group, "member").await;
        topic.publish(numbered(0..5)).await;
        group.nack(&member.take(1).await, json!({"dead": true})).await;
        Self { member, serial }
    }

    async fn assert_nothing_is_lost(self) {
        let standby = Member::join(&self.serial, "a-standby").await;
        standby.assert_nothing_comes().await;
        // Registrations do run out again, and only those that had the time to be renewed.
        Member::join(&self.member.group, "witness").await.expire().await;
        standby.assert_nothing_comes().await;
        assert_eq!(self.serial.consumer_ids().await, ["a-standby", "owner"]);
        self.assert_member_is_kept().await;
        self.member.expire().await;
    }

    async fn assert_member_is_kept(&self) {
        assert_eq!(self.member.group.counts().await, Counts { ready: 4, dead: 1, ..Counts::NONE });
        assert_eq!(sequence(&self.member.consume(4).await), [1, 2, 3, 4]);
    }
}

async fn an_outage_of_the_brokers_expires_nobody(dialect: Dialect) {
    let mut rig = Rig::start(dialect).await;
    let registered = Registered::new(&rig).await;
    rig.broker.kill();
    // As if that had been two hours ago.
    let mut sql = rig.database.connect().await;
    let name = if dialect == Dialect::Sqlite { "CAST(name AS TEXT)" } else { "name" };
    sql.execute("UPDATE rowmq_consumers SET seen_at = seen_at - 7200000").await;
    let counter = format!("{name} = 'listened until'");
    sql.execute(&format!("UPDATE rowmq_counters SET value = value - 7200000 WHERE {counter}"))
        .await;
    rig.broker.restart().await;
    registered.assert_nothing_is_lost().await;
}

async fn a_jump_of_the_clock_expires_nobody(dialect: Dialect) {
    let rig = Rig::on(Database::with_clock(dialect).await).await;
    let registered = Registered::new(&rig).await;
    rig.database.set_clock(7200);
    registered.assert_nothing_is_lost().await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn an_outage_of_the_database_expires_nobody() {
    const TTL: Duration = Duration::from_secs(8);
    let database = Database::new(Dialect::Postgres).await;
    let proxy = Proxy::to(database.address()).await;
    let rig = Rig { broker: Broker::through(&database, &proxy).start().await, database };
    let registered = Registered::new(&rig).await;
    let ttl = json!({"ttl": format!("{}s", TTL.as_secs())});
    registered.member.group.register("member", ttl).await.ok();
    proxy.stall();
    sleep(TTL).await;
    proxy.resume();
    sleep(4 * QUIET).await;
    registered.assert_member_is_kept().await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_broker_that_starts_beside_a_running_one_extends_nobody() {
    let (rig, _, group) = Rig::with_group(Dialect::Postgres, json!({})).await;
    Member::join(&group, "silent").await;
    let second = rig.add_broker().await;
    Member::join(&group.via(&second), "witness").await.expire().await;
    let extended = "SELECT COUNT(*) FROM rowmq_consumers WHERE extended_from = seen_at";
    assert_eq!(rig.database.connect().await.number(extended).await, 0);
}
