//! Which brokers get a link, and what keeps strangers from getting one.

use rowmq_tests::{Authority, Blow, Proxy, on_each_server, on_postgres, on_sqlite};

use super::*;

on_each_server!(a_released_broker_gets_no_job_and_shows_no_secret);
on_postgres!(
    an_address_that_leads_to_another_broker_gets_no_job,
    a_broker_on_a_copy_of_the_database_forwards_nothing_to_the_original,
    a_link_needs_no_token_and_passes_a_path_prefix,
    brokers_with_tls_accept_only_the_announced_certificate,
    a_broker_with_tls_has_no_link_to_one_without,
);
on_sqlite!(a_broker_on_sqlite_announces_nothing);

/// Sends enough jobs through `broker` that it would forward some if it could, and checks that it
/// serves them itself.
async fn assert_serves_alone(broker: &Broker) {
    let (topic, group) = declare(broker).await;
    let topics = Vec::from_iter((0..20).map(|it| Topic::new(broker.http(), &format!("t{it}"))));
    burst(&group).await;
    join_all(topics.iter().chain([&topic]).map(|topic| topic.publish(numbered(0..1)))).await;
    assert_eq!(numbers(&group.consume(1).await), [0]);
    let counters = ["linked_brokers", "forwarded_jobs_total", "unanswered_jobs_total"];
    assert_eq!(broker.metrics(counters).await, [0.0; 3]);
}

async fn wait_for_log(broker: &Broker, text: &str) {
    eventually(&format!("the log says {text}"), async || broker.log().contains(text)).await;
}

async fn a_released_broker_gets_no_job_and_shows_no_secret(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let old = Broker::on(&database).released().forwarding().advertised().start().await;
    let new = Broker::on(&database).forwarding().advertised().start().await;
    wait_for_links(&new, [0, 1]).await;
    assert_serves_alone(&new).await;

    let waiter = Group::new(new.http(), "billing").start_waiting("c").await;
    Topic::new(old.http(), "orders").publish(numbered(1..2)).await;
    assert_eq!(numbers(&list(waiter.await.unwrap().ok(), "messages")), [1]);

    let with_secret = "SELECT COUNT(*) FROM rowmq_brokers WHERE info LIKE '%secret%'";
    assert_eq!(database.connect().await.number(with_secret).await, 1);
    for broker in [&old, &new] {
        let listed = registry(broker).await;
        assert_eq!(sorted(texts(&listed, "url")), sorted([old.url(), new.url()]));
        assert!(!Value::from(listed).to_string().contains("secret"));
    }
}

async fn an_address_that_leads_to_another_broker_gets_no_job(dialect: Dialect) {
    let (database, elsewhere) =
        (Database::migrated(dialect).await, Database::migrated(dialect).await);
    let stranger = Broker::on(&elsewhere).forwarding().start().await;
    let _misled =
        Broker::on(&database).forwarding().flag("--peer-url", stranger.url()).start().await;
    let broker = Broker::on(&database).forwarding().start().await;
    wait_for_log(&broker, "status 403").await;
    assert_serves_alone(&broker).await;
    assert_eq!(count(&stranger, "peer_jobs").await, 0);

    broker.http().get("/peer").await.refused(403, "forbidden");
    let guessing = broker.http().with_header("rowmq-peer", &"0".repeat(128));
    guessing.get("/peer").await.refused(403, "forbidden");
}

async fn a_link_needs_no_token_and_passes_a_path_prefix(dialect: Dialect) {
    let database = Database::migrated(dialect).await;
    let brokers = ["secret1", "secret2"].map(|token| {
        let broker = Broker::on(&database).token(token).flag("--path-prefix", "/mq");
        let url = format!("http://{}/mq", broker.address());
        broker.flag("--peer-url", url)
    });
    let pair = Pair::of(brokers, database).await;
    pair.make_busy().await;
    pair.topic.publish(numbered(0..1)).await;
    assert_eq!(numbers(&pair.group.consume(1).await), [0]);
}

async fn brokers_with_tls_accept_only_the_announced_certificate(dialect: Dialect) {
    let (database, authority) = (Database::migrated(dialect).await, Authority::new().await);
    let (mut identities, mut proxies, mut brokers) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..2 {
        let identity = authority.issue("IP:127.0.0.1").await;
        let broker = Broker::on(&database).tls(identity.folder(), &authority);
        let proxy = Proxy::to(broker.address()).await;
        proxy.trap(&[b"the body"], Blow::Cut);
        brokers.push(broker.flag("--peer-url", format!("https://{}", proxy.address())));
        identities.push(identity);
        proxies.push(proxy);
    }
    let addresses = Vec::from_iter(brokers.iter().map(BrokerBuilder::address));
    let pair = Pair::of(brokers.try_into().unwrap(), database).await;
    pair.make_busy().await;
    let rounds = count(&pair.entry, "rounds").await;
    pair.topic.publish([json!({"body": "the body"})]).await;
    assert_eq!(texts(&pair.group.consume(1).await, "body"), ["the body"]);
    assert_eq!(count(&pair.entry, "rounds").await, rounds);
    assert!(proxies.iter().all(Proxy::has_trap), "a body was sent in clear text");

    // A new broker reaches each of the two at the other's address, where the same authority has
    // signed another certificate.
    proxies.iter().zip(addresses.into_iter().rev()).for_each(|(proxy, other)| proxy.aim_at(other));
    let third = Broker::on(&pair.database).tls(identities[0].folder(), &authority);
    let third = third.forwarding().start().await;
    wait_for_log(&third, "invalid peer certificate").await;
    assert_serves_alone(&third).await;
}

async fn a_broker_with_tls_has_no_link_to_one_without(dialect: Dialect) {
    let (database, authority) = (Database::migrated(dialect).await, Authority::new().await);
    let identity = authority.issue("IP:127.0.0.1").await;
    let _plain = Broker::on(&database).forwarding().start().await;
    let secure =
        Broker::on(&database).tls(identity.folder(), &authority).forwarding().start().await;
    wait_for_links(&secure, [0, 1]).await;
    assert_serves_alone(&secure).await;
}

async fn a_broker_on_sqlite_announces_nothing(dialect: Dialect) {
    let database = Database::migrated(dialect).await;
    let broker = Broker::on(&database).forwarding().start().await;
    assert_serves_alone(&broker).await;
    assert!(registry(&broker).await.iter().all(|info| info["forwarding"].is_null()));
}

async fn a_broker_on_a_copy_of_the_database_forwards_nothing_to_the_original(dialect: Dialect) {
    let (original, copy) = (Database::migrated(dialect).await, Database::private(dialect).await);
    let folder = rowmq_tests::temp_dir();
    let _peer = Broker::on(&original).forwarding().advertised().start().await;
    original.dump(&folder.path().join("dump")).await;
    copy.restore(&folder.path().join("dump")).await;
    let broker = Broker::on(&copy).forwarding().advertised().start().await;
    let mut sql = copy.connect().await;
    let now = jiff::Timestamp::now().as_millisecond();
    sql.execute(&format!("UPDATE rowmq_brokers SET seen_at = {now}")).await;
    wait_for_links(&broker, [1, 0]).await;

    let (_, group) = declare(&broker).await;
    let topics = Vec::from_iter((0..20).map(|it| Topic::new(broker.http(), &format!("t{it}"))));
    burst(&group).await;
    join_all(topics.iter().map(|topic| topic.publish(numbered(0..1)))).await;
    assert_eq!(count(&broker, "forwarded_jobs").await, 0);
    assert_eq!(sql.number("SELECT COUNT(*) FROM rowmq_segments").await, 20);
}
