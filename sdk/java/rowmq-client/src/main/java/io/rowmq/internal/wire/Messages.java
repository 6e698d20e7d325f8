package io.rowmq.internal.wire;

import io.rowmq.Body;
import io.rowmq.Delivery;
import io.rowmq.InvalidException;
import io.rowmq.Message;
import io.rowmq.Publication;
import io.rowmq.Repair;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Base64;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;

/** Converts messages to and from the HTTP API's fields. */
public final class Messages {
  private Messages() {}

  /**
   * Checks the message, and returns the fields to send, with the trace context among the headers.
   */
  public static Map<String, Object> fields(Message message, Map<String, String> traceContext) {
    check(message);
    var fields = new LinkedHashMap<>(message.fields());
    putBody(fields, message.body());
    if (!traceContext.isEmpty() && !message.headers().containsKey("traceparent")) {
      var headers = new TreeMap<>(message.headers());
      headers.putAll(traceContext);
      // Tracing must not make a valid message invalid.
      if (headers.size() <= Limits.MAP_ENTRIES
          && Checks.mapBytes("headers", headers) <= Limits.MAP_BYTES) {
        fields.put("headers", headers);
      }
    }
    return fields;
  }

  /** Returns the fields of messages that name their topics. */
  public static List<Map<String, Object>> addressed(
      List<Publication> messages, Map<String, String> traceContext) {
    Checks.range("messages", messages.size(), 1, Limits.BATCH);
    Checks.range(
        "topics",
        (int) messages.stream().map(Publication::topic).distinct().count(),
        1,
        Limits.TOPICS);
    var all = new ArrayList<Map<String, Object>>();
    for (Publication publication : messages) {
      Map<String, Object> fields = fields(publication.message(), traceContext);
      fields.put("topic", publication.topic());
      all.add(fields);
    }
    return all;
  }

  /** Checks the repair, and returns the fields to send. */
  public static Map<String, Object> repair(Repair repair) {
    var fields = new LinkedHashMap<String, Object>();
    fields.put("id", Checks.name("id", repair.id()));
    Body body = repair.body();
    if (body != null) {
      putBody(fields, body);
    }
    Map<String, String> headers = repair.headers();
    if (headers != null) {
      Checks.map("headers", headers);
      fields.put("headers", headers);
    }
    return fields;
  }

  private static void putBody(Map<String, Object> fields, Body body) {
    switch (body.kind()) {
      case TEXT -> {
        Checks.utf8Length("body", body.text());
        fields.put("body", body.text());
      }
      case JSON -> {
        JsonReader.checkBody(body.text());
        fields.put("body", new RawJson(body.text()));
      }
      case BINARY -> fields.put("bodyBase64", Base64.getEncoder().encodeToString(body.bytes()));
    }
  }

  public static Message decode(JsonObject json) {
    return Message.of(body(json))
        .withKey(json.optionalText("key"))
        .withTag(json.optionalText("tag"))
        .withLookupKeys(json.texts("lookupKeys"))
        .withHeaders(json.textsByName("headers"));
  }

  public static Delivery decodeDelivery(JsonObject json) {
    return new Delivery(
        json.text("id"),
        json.text("topic"),
        decode(json),
        (int) json.integer("attempt"),
        json.time("publishedAt"),
        json.text("receipt"),
        json.optionalText("orderKey"),
        json.optionalDuration("timeout"));
  }

  /**
   * Only what is sent is checked. A delivery that broke a limit would otherwise fail its whole
   * receive.
   */
  private static void check(Message message) {
    Map<String, Object> fields = message.fields();
    Checks.key("key", message.key());
    Checks.key("tag", message.tag());
    Checks.range("lookupKeys", message.lookupKeys().size(), 0, Limits.LOOKUP_KEYS);
    message.lookupKeys().forEach(key -> Checks.key("lookupKeys", key));
    Checks.map("headers", message.headers());
    Checks.optional("delay", (Duration) fields.get("delay"), Duration.ZERO, Limits.LONGEST);
    Checks.optional("ttl", (Duration) fields.get("ttl"), Limits.SHORTEST, Limits.LONGEST);
    Checks.optional("timeout", (Duration) fields.get("timeout"), Limits.SHORTEST, Limits.LEASE);
    Checks.range(
        "maxAttempts", (Integer) fields.getOrDefault("maxAttempts", 0), 0, Integer.MAX_VALUE);
    if ("".equals(Checks.key("dedupId", (String) fields.get("dedupId")))) {
      throw new InvalidException("dedupId", "is empty; give it a value or leave it out");
    }
    if (fields.containsKey("delay") && fields.containsKey("deliverAt")) {
      throw new InvalidException("deliverAt", "comes with delay; set only one");
    }
  }

  private static Body body(JsonObject json) {
    String base64 = json.optionalText("bodyBase64");
    if (base64 != null) {
      return Body.ofBytes(Base64.getDecoder().decode(base64));
    }
    return json.fields().get("body") instanceof RawJson raw
        ? Body.ofRawJson(raw.source())
        : Body.ofText(json.text("body"));
  }
}
