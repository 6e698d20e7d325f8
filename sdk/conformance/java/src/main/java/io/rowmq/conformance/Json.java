package io.rowmq.conformance;

import static java.nio.charset.StandardCharsets.UTF_8;

import io.rowmq.Body;
import io.rowmq.Delivery;
import io.rowmq.InvalidException;
import io.rowmq.Message;
import io.rowmq.OutcomeUnknownException;
import io.rowmq.Publication;
import io.rowmq.RefusedException;
import io.rowmq.Repair;
import io.rowmq.RowMqException;
import io.rowmq.UnexpectedAnswerException;
import io.rowmq.UnreachableException;
import java.io.FileDescriptor;
import java.io.FileOutputStream;
import java.io.PrintStream;
import java.time.Duration;
import java.time.Instant;
import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.function.Function;
import java.util.stream.Collectors;
import tools.jackson.databind.DeserializationFeature;
import tools.jackson.databind.JsonNode;
import tools.jackson.databind.json.JsonMapper;
import tools.jackson.databind.node.ObjectNode;

/** The protocol's JSON. */
final class Json {
  static final JsonMapper MAPPER =
      JsonMapper.builder().enable(DeserializationFeature.USE_BIG_DECIMAL_FOR_FLOATS).build();

  private static final PrintStream OUTPUT =
      new PrintStream(new FileOutputStream(FileDescriptor.out), true, UTF_8);

  private Json() {}

  static void write(JsonNode line) {
    OUTPUT.println(MAPPER.writeValueAsString(line));
  }

  /** Takes names and values in turn, and leaves out null values. */
  static ObjectNode object(Object... fields) {
    ObjectNode object = MAPPER.createObjectNode();
    for (int index = 0; index < fields.length; index += 2) {
      if (fields[index + 1] != null) {
        object.putPOJO((String) fields[index], fields[index + 1]);
      }
    }
    return object;
  }

  static Optional<String> text(JsonNode json, String name) {
    return field(json, name).map(JsonNode::asString);
  }

  static Optional<Integer> number(JsonNode json, String name) {
    return field(json, name).map(JsonNode::asInt);
  }

  static Optional<Duration> millis(JsonNode json, String name) {
    return field(json, name).map(value -> Duration.ofMillis(value.asLong()));
  }

  static <T> List<T> list(JsonNode json, String name, Function<JsonNode, T> reader) {
    return json.path(name).valueStream().map(reader).toList();
  }

  static Map<String, String> map(JsonNode json, String name) {
    return json.path(name)
        .propertyStream()
        .collect(Collectors.toMap(Map.Entry::getKey, entry -> entry.getValue().asString()));
  }

  private static Optional<JsonNode> field(JsonNode json, String name) {
    return Optional.ofNullable(json.get(name)).filter(value -> !value.isNull());
  }

  static Message message(JsonNode json) {
    Body body =
        text(json, "bodyBase64")
            .map(text -> Body.ofBytes(Base64.getDecoder().decode(text)))
            .orElseGet(() -> Body.ofJson(json.get("body")));
    return Message.of(body)
        .withKey(text(json, "key").orElse(null))
        .withTag(text(json, "tag").orElse(null))
        .withLookupKeys(list(json, "lookupKeys", JsonNode::asString))
        .withHeaders(map(json, "headers"))
        .withDelay(millis(json, "delayMs").orElse(null))
        .withDeliverAt(text(json, "deliverAt").map(Instant::parse).orElse(null))
        .withDedupId(text(json, "dedupId").orElse(null))
        .withTtl(millis(json, "ttlMs").orElse(null))
        .withMaxAttempts(number(json, "maxAttempts").orElse(null))
        .withTimeout(millis(json, "timeoutMs").orElse(null));
  }

  static Repair repair(JsonNode json) {
    return new Repair(
        json.get("id").asString(),
        json.has("body") || json.has("bodyBase64") ? message(json).body() : null,
        json.has("headers") ? map(json, "headers") : null);
  }

  static Publication publication(JsonNode json) {
    return message(json).to(json.get("topic").asString());
  }

  static ObjectNode delivery(Delivery delivery) {
    ObjectNode json =
        object(
            "id",
            delivery.id(),
            "topic",
            delivery.topic(),
            "attempt",
            delivery.attempt(),
            "publishedAt",
            delivery.publishedAt().toString());
    delivery.message().fields().forEach(json::putPOJO);
    Body body = delivery.body();
    return body.kind() == Body.Kind.BINARY
        ? json.put("bodyBase64", body.bytes())
        : json.set("body", MAPPER.readTree(body.json()));
  }

  static ObjectNode error(Throwable failure) {
    ObjectNode json =
        object(
            "text",
            failure.toString(),
            "transient",
            failure instanceof RowMqException error && error.isTransient());
    if (failure instanceof RefusedException refused) {
      return json.setAll(
          object(
              "kind",
              "refused",
              "status",
              refused.status(),
              "code",
              refused.code(),
              "field",
              refused.field()));
    }
    Map<Class<?>, String> kinds =
        Map.of(
            InvalidException.class,
            "invalid",
            UnreachableException.class,
            "unreachable",
            UnexpectedAnswerException.class,
            "unexpected",
            OutcomeUnknownException.class,
            "outcomeUnknown");
    return json.put("kind", kinds.getOrDefault(failure.getClass(), "other"));
  }
}
