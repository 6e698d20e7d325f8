package io.rowmq.conformance;

import static java.nio.charset.StandardCharsets.UTF_8;

import io.rowmq.Admin;
import io.rowmq.ClientBuilder;
import io.rowmq.GroupSpec;
import io.rowmq.Message;
import io.rowmq.RowMqClient;
import io.rowmq.TopicSpec;
import io.rowmq.TransactionResult;
import io.rowmq.TransactionalProducer;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.sql.Connection;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import tools.jackson.databind.JsonNode;
import tools.jackson.databind.node.ObjectNode;

/** Runs the commands of the conformance suite. The protocol is in sdk/conformance/README.md. */
public final class Driver {
  private final ExecutorService threads = Executors.newCachedThreadPool();

  /** Starts single publishes in the order of their commands. */
  private final ExecutorService inOrder = Executors.newSingleThreadExecutor();

  private final Calls calls = new Calls();
  private final RowMqClient client;

  private Driver(JsonNode settings) {
    if (settings.path("tracing").asBoolean(false)) {
      Spans.install();
    }
    ClientBuilder builder = RowMqClient.builder();
    Json.text(settings, "url").ifPresent(builder::url);
    Json.text(settings, "token").ifPresent(builder::token);
    Json.text(settings, "ca").ifPresent(builder::ca);
    Json.text(settings, "name").ifPresent(builder::name);
    Json.millis(settings, "timeoutMs").ifPresent(builder::timeout);
    Json.millis(settings, "retryForMs").ifPresent(builder::retryFor);
    Json.millis(settings, "discoverEveryMs").ifPresent(builder::discoverEvery);
    client = builder.build();
  }

  public static void main(String[] arguments) throws IOException {
    var input = new BufferedReader(new InputStreamReader(System.in, UTF_8));
    Driver driver = null;
    for (String line = input.readLine(); line != null; line = input.readLine()) {
      JsonNode command = Json.MAPPER.readTree(line);
      if (driver != null) {
        driver.accept(command);
        continue;
      }
      try {
        driver = new Driver(command);
        reply(command, () -> null);
      } catch (RuntimeException failure) {
        Json.write(Json.object("id", command.get("id"), "error", Json.error(failure)));
      }
    }
    // An exit would drain the consumers first.
    Runtime.getRuntime().halt(0);
  }

  private void accept(JsonNode command) {
    if (command.has("finish")) {
      calls.finish(command);
    } else if (command.get("do").asString().equals("publish")) {
      inOrder.execute(Spans.parent(command).wrap(() -> publish(command)));
    } else {
      threads.execute(
          Spans.parent(command)
              .wrap(
                  () -> {
                    reply(command, () -> run(command));
                    if (command.get("do").asString().equals("consume")) {
                      System.exit(0);
                    }
                  }));
    }
  }

  private static void reply(JsonNode command, Callable<?> action) {
    Json.write(outcome(action).set("id", command.get("id")));
  }

  private static ObjectNode outcome(Callable<?> action) {
    try {
      return Json.object().putPOJO("ok", action.call());
    } catch (Throwable failure) {
      return Json.object(
          "error",
          Json.error(failure instanceof ExecutionException ? failure.getCause() : failure));
    }
  }

  private void publish(JsonNode command) {
    var ids = new ArrayList<CompletableFuture<String>>();
    for (JsonNode message : command.get("messages")) {
      try {
        ids.add(client.publishAsync(command.get("topic").asString(), Json.message(message)));
      } catch (RuntimeException failure) {
        ids.add(CompletableFuture.failedFuture(failure));
      }
    }
    threads.execute(() -> reply(command, () -> ids.stream().map(id -> outcome(id::get)).toList()));
  }

  private Object run(JsonNode command) throws Exception {
    String topic = command.path("topic").asString("");
    return switch (command.get("do").asString()) {
      case "urls" -> client.urls();
      case "publishBatch" -> {
        List<Message> messages = Json.list(command, "messages", Json::message);
        yield command.has("idempotencyKey")
            ? client.publishBatch(topic, messages, command.get("idempotencyKey").asString())
            : client.publishBatch(topic, messages);
      }
      case "transact" -> transact(command);
      case "check" -> {
        client
            .transactional(command.get("producer").asString())
            .startChecker(checkBack -> calls.decide(checkBack.transactionId()))
            .await();
        yield null;
      }
      case "consume" -> Consuming.run(client, calls, command);
      case "outbox" -> {
        try (Connection connection = Databases.of(command.get("database")).getConnection()) {
          connection.setAutoCommit(false);
          client.outbox().add(connection, topic, Json.message(command.get("message")));
          if (command.path("commit").asBoolean(false)) {
            connection.commit();
          } else {
            connection.rollback();
          }
        }
        yield null;
      }
      case "measure" -> Measure.withSdk(client, command);
      case "measurePlain" -> Measure.plain(command);
      default -> administer(client.admin(), command);
    };
  }

  private Object transact(JsonNode command) throws Exception {
    TransactionalProducer producer = client.transactional(command.get("producer").asString());
    producer = Json.millis(command, "checkAfterMs").map(producer::withCheckAfter).orElse(producer);
    producer =
        Json.millis(command, "checkIntervalMs").map(producer::withCheckInterval).orElse(producer);
    TransactionResult result =
        producer.run(Json.list(command, "messages", Json::publication), calls::decide);
    String status =
        switch (result.decision()) {
          case COMMIT -> "committed";
          case ROLLBACK -> "rolledBack";
          case UNKNOWN -> "prepared";
        };
    return Json.object("id", result.id(), "ids", result.messageIds(), "status", status);
  }

  private static Object administer(Admin admin, JsonNode command) {
    String name = command.path("name").asString("");
    String group = command.path("group").asString("");
    boolean force = command.path("force").asBoolean(false);
    return switch (command.get("do").asString()) {
      case "putTopic" ->
          admin
              .putTopic(
                  name,
                  Json.number(command, "partitions")
                      .map(TopicSpec.defaults()::withPartitions)
                      .orElse(TopicSpec.defaults()))
              .partitions();
      case "putGroup" -> {
        GroupSpec spec = GroupSpec.subscribedTo(command.get("topic").asString());
        spec =
            Json.text(command, "mode")
                .map(mode -> GroupSpec.Mode.valueOf(mode.toUpperCase(Locale.ROOT)))
                .map(spec::withMode)
                .orElse(spec);
        admin.putGroup(name, Json.millis(command, "leaseMs").map(spec::withLease).orElse(spec));
        yield null;
      }
      case "pauseGroup" -> {
        admin.pauseGroup(name);
        yield null;
      }
      case "resumeGroup" -> {
        admin.resumeGroup(name);
        yield null;
      }
      case "changeGroup" -> {
        admin.putGroup(name, admin.getGroup(name).withPaused(true));
        yield null;
      }
      case "topics" -> admin.topics().keySet();
      case "groups" -> admin.groups().keySet();
      case "deleteTopic" -> {
        admin.deleteTopic(name, force);
        yield null;
      }
      case "deleteGroup" -> {
        admin.deleteGroup(name, force);
        yield null;
      }
      case "stats" ->
          Json.MAPPER.<ObjectNode>valueToTree(admin.stats(group)).without("oldestReady");
      case "deadLetters" ->
          Json.text(command, "byReason")
              .map(reason -> admin.deadLetters(group, reason))
              .orElseGet(() -> admin.deadLetters(group))
              .map(letter -> Json.object("id", letter.id(), "reason", letter.reason()))
              .toList();
      case "replay" ->
          Json.text(command, "byReason")
              .map(reason -> admin.replayAll(group, reason))
              .orElseGet(() -> admin.replay(group, Json.list(command, "ids", JsonNode::asString)));
      case "repair" -> admin.repair(group, Json.list(command, "repairs", Json::repair));
      case "seek" ->
          (command.get("to").asString().equals("earliest")
                  ? admin.seekToEarliest(group)
                  : admin.seekToLatest(group))
              .backlogAfter();
      case "cancel" -> admin.cancel(command.get("message").asString());
      default -> throw new IllegalArgumentException("unknown command " + command.get("do"));
    };
  }
}
