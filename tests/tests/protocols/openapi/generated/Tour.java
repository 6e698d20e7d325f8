import java.io.File;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.OffsetDateTime;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import org.openapitools.client.ApiClient;
import org.openapitools.client.ApiException;
import org.openapitools.client.api.ConfigurationApi;
import org.openapitools.client.api.DeliveryApi;
import org.openapitools.client.api.MessagesApi;
import org.openapitools.client.api.RegistryApi;
import org.openapitools.client.api.TransactionsApi;
import org.openapitools.client.model.*;

/** Calls a broker through the generated Java client. generated.rs describes the steps. */
final class Tour {
  private static final Object ORDER =
      Map.of("cents", 6000.0, "items", List.of("tea"), "paid", true);
  private static final String BINARY = "/wA=";
  private static final OffsetDateTime PAST = OffsetDateTime.parse("2020-01-01T00:00:00Z");

  private final ConfigurationApi configuration;
  private final DeliveryApi delivery;
  private final RegistryApi registry;
  private final MessagesApi stored;
  private final TransactionsApi transactions;

  private Tour(ApiClient client) {
    configuration = new ConfigurationApi(client);
    delivery = new DeliveryApi(client);
    registry = new RegistryApi(client);
    stored = new MessagesApi(client);
    transactions = new TransactionsApi(client);
  }

  public static void main(String[] arguments) throws ApiException, IOException {
    var client = new ApiClient().setBasePath(System.getenv("ROWMQ_URL")).setReadTimeout(60_000);
    client.setBearerToken(System.getenv("ROWMQ_TOKEN"));
    var tour = new Tour(client);
    tour.declare();
    tour.publish();
    tour.consume();
    tour.sendInvoices();
    tour.inspect();
    tour.beRefused();
    readLaterAnswers();
  }

  private void declare() throws ApiException {
    var topic = new TopicSpec().routing("Random").maxBacklogBytes(1L << 40);
    topic = configuration.putTopic("orders", null, null, null, null, null, "*", topic);
    expect(topic.getRouting(), "Random");
    expect(configuration.getTopic("orders").getMaxBacklogBytes(), 1L << 40);
    expect(configuration.getTopicManager("orders"), null);

    var group = new GroupSpec().addSubscriptionsItem(new Subscription().topic("orders"));
    group.mode("Ordered").retry(new Retry().strategy("Random"));
    group = configuration.putGroup("billing", group, null, null, null, null, null, null);
    group = configuration.putGroup("billing", group.lease("1h"), null, null, null, null, "*", null);
    expect(group.getMode(), "Ordered");
  }

  private void publish() throws ApiException {
    var text = new Publish().body("引号 🦀").key("text");
    expect(delivery.publish("orders", text, null, null, null, "first").getIds().size(), 1);
    var order = new Message().body(ORDER).key("json").putHeadersItem("region", "eu");
    var binary = new Message().bodyBase64(BINARY).key("binary").ttl("1h");
    var batch = new Publish().messages(List.of(order, binary));
    expect(delivery.publish("orders", batch, null, null, null, null).getIds().size(), 2);
  }

  private void consume() throws ApiException {
    expect(registry.register("billing", "worker", new Registration()).getId(), "worker");
    var receive = new Receive().consumer("worker").max(10).wait("5s");
    var held = new HashMap<String, Delivery>();
    delivery.receive("billing", receive).getMessages().forEach(it -> held.put(it.getKey(), it));
    Delivery text = held.get("text");
    Delivery order = held.get("json");
    Delivery binary = held.get("binary");
    expect(text.getBody(), "引号 🦀");
    expect(order.getBody(), ORDER);
    expect(binary.getBodyBase64(), BINARY);
    expect(order.getHeaders(), Map.of("region", "eu"));
    expect(text.getAttempt(), 1L);
    expect(text.getPublishedAt().isAfter(PAST), true);

    var nack = new Nack().addReceiptsItem(binary.getReceipt()).reason("unreadable").dead(true);
    expect(delivery.nack("billing", nack).getStale(), List.of());
    var ack = new Ack().addReceiptsItem(text.getReceipt());
    expect(delivery.ack("billing", ack, null, null, null).getStale(), List.of());
    ack = new Ack().addReceiptsItem(order.getReceipt());
    ack.addPublishItem(new Addressed().topic("invoices").body(order.getBody()));
    expect(delivery.ack("billing", ack, null, null, null).getIds().size(), 1);
  }

  private void sendInvoices() throws ApiException, IOException {
    var invoice = new Addressed().topic("invoices").body("committed").deliverAt(PAST);
    var prepare = new Prepare().producer("shop").addMessagesItem(invoice);
    TransactionIds prepared = transactions.prepare(prepare, null, null, null, null);
    String id = prepared.getId();
    expect(transactions.getTransaction(id).getMessages().get(0).getBody(), "committed");
    expect(transactions.commit(id).getIds(), prepared.getIds());
    expect(transactions.getTransaction(id).getStatus(), "committed");

    File scan = Files.write(Path.of("scan"), new byte[] {-1, 0}).toFile();
    Published raw =
        delivery.publishRaw(
            "invoices",
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            null,
            scan);
    expect(raw.getIds().size(), 1);
  }

  private void inspect() throws ApiException {
    GroupStats stats = delivery.getStats("billing");
    expect(List.of(stats.getAcked(), stats.getDead()), List.of(2L, 1L));
    expect(stats.getPartitions().get(0).getEndOffset(), 3L);
    DeadLetter dead = delivery.listDeadLetters("billing", null, null, null).getMessages().get(0);
    expect(List.of(dead.getReason(), dead.getBodyBase64()), List.of("unreadable", BINARY));
    Found found =
        stored.searchMessages(
            null, PAST, "billing", null, null, null, null, "dead", null, null, null);
    expect(found.getMessages().get(0).getId(), dead.getId());
    expect(found.getNext(), null);
    var trace = stored.getMessage(dead.getId(), null).getTrace();
    expect(trace.getAttempts().get(0).getOutcome(), "nacked");
    expect(delivery.replay("billing", new Replay().all(true)).getCount(), 1L);
    expect(delivery.seek("billing", new Seek().to("earliest").dryRun(true)).getBacklogAfter(), 3L);
    expect(registry.listConsumers("billing", null, null).getConsumers().get(0).getId(), "worker");
    expect(registry.listBrokers().getBrokers().size(), 1);
  }

  private void beRefused() throws IOException {
    try {
      delivery.receive("billing", new Receive().wait("1h"));
      throw new AssertionError("the receive was not refused");
    } catch (ApiException refusal) {
      Problem problem = Problem.fromJson(refusal.getResponseBody());
      expect(problem.getStatus(), 400);
      expect(List.of(problem.getCode(), problem.getField()), List.of("invalid", "wait"));
    }
  }

  private static void readLaterAnswers() throws IOException {
    String problem =
        """
        {"status": 418, "title": "", "detail": "", "code": "new", "added": 1}
        """;
    expect(Problem.fromJson(problem).getCode(), "new");
    String group =
        """
        {"subscriptions": [{"topic": "a", "added": "kept"}], "mode": "New"}
        """;
    expect(GroupSpec.fromJson(group).toJson().contains("kept"), true);
  }

  private static void expect(Object got, Object wanted) {
    if (!Objects.equals(got, wanted)) {
      throw new AssertionError("got " + got + ", wanted " + wanted);
    }
  }
}
