package io.rowmq;

import static java.nio.charset.StandardCharsets.UTF_8;

import io.rowmq.internal.transport.Pages;
import io.rowmq.internal.transport.Request;
import io.rowmq.internal.transport.Transport;
import io.rowmq.internal.wire.Checks;
import io.rowmq.internal.wire.Limits;
import io.rowmq.internal.wire.Messages;
import io.rowmq.internal.wire.Routes;
import java.net.URLEncoder;
import java.time.Duration;
import java.time.Instant;
import java.util.Collections;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.function.Function;
import java.util.stream.Stream;
import org.jspecify.annotations.Nullable;

/** Configures and inspects topics and groups. {@link RowMqClient#admin} returns it. */
public final class Admin {
  /**
   * A group's message counts.
   *
   * @param ready waiting for a consumer, or behind an earlier message of their key
   * @param inFlight on lease
   * @param retrying waiting for their next attempt
   * @param dead dead letters
   * @param backlog the sum of ready, in flight and retrying
   * @param oldestReady how long the oldest ready message has waited
   */
  public record Stats(
      long ready, long inFlight, long retrying, long dead, long backlog, Duration oldestReady) {}

  /**
   * A message that a group has given up.
   *
   * @param id the id, for a replay
   * @param topic the topic that it was published to
   * @param message its content
   * @param attempts how often it was delivered
   * @param reason the reason of its last failure
   * @param deadAt when it was given up
   */
  public record DeadLetter(
      String id,
      String topic,
      Message message,
      int attempts,
      @Nullable String reason,
      Instant deadAt) {}

  /**
   * What a seek has done to a group's backlog.
   *
   * @param backlogBefore the backlog before the seek
   * @param backlogAfter the backlog after it
   */
  public record Moved(long backlogBefore, long backlogAfter) {}

  /**
   * What a repair has done.
   *
   * @param count how many dead letters were given back
   * @param missing the ids that were not dead, with which nothing was done
   */
  public record Repaired(long count, List<String> missing) {}

  private final Transport transport;

  Admin(Transport transport) {
    this.transport = transport;
  }

  /** Creates the topic or replaces its whole spec. Returns the spec as stored. */
  public TopicSpec putTopic(String topic, TopicSpec spec) {
    return transport.call(
        Request.put(Routes.topic(topic), spec.fields()), answer -> new TopicSpec(answer.fields()));
  }

  /** Returns the topic's spec. A missing topic is a refusal with the code {@code not_found}. */
  public TopicSpec getTopic(String topic) {
    return transport.call(
        Request.get(Routes.topic(topic)), answer -> new TopicSpec(answer.fields()));
  }

  /** Deletes the topic. Without {@code force}, a broker refuses to discard messages. */
  public void deleteTopic(String topic, boolean force) {
    transport.remove(Request.delete(Routes.topic(topic) + query(force)));
  }

  /** Returns every topic by its name. */
  public Map<String, TopicSpec> topics() {
    return specs("topics", TopicSpec::new);
  }

  /** Creates the group or replaces its whole spec. Returns the spec as stored. */
  public GroupSpec putGroup(String group, GroupSpec spec) {
    return putGroup(group, spec, false);
  }

  /** Puts a group. With {@code force}, it may drop a subscription that still has messages. */
  public GroupSpec putGroup(String group, GroupSpec spec, boolean force) {
    return transport.call(
        Request.put(Routes.group(group) + query(force), spec.fields()),
        answer -> new GroupSpec(answer.fields()));
  }

  /** Returns the group's spec. A missing group is a refusal with the code {@code not_found}. */
  public GroupSpec getGroup(String group) {
    return transport.call(
        Request.get(Routes.group(group)), answer -> new GroupSpec(answer.fields()));
  }

  /** Deletes the group. Without {@code force}, a broker refuses to discard messages. */
  public void deleteGroup(String group, boolean force) {
    transport.remove(Request.delete(Routes.group(group) + query(force)));
  }

  /** Stops the group's deliveries. It works on a managed group, and no put ends it. */
  public void pauseGroup(String group) {
    transport.call(Request.post(Routes.group(group) + "/pause", Map.of()), Function.identity());
  }

  /** Lets a paused group go on. */
  public void resumeGroup(String group) {
    transport.call(Request.post(Routes.group(group) + "/resume", Map.of()), Function.identity());
  }

  /** Returns every group by its name. */
  public Map<String, GroupSpec> groups() {
    return specs("groups", GroupSpec::new);
  }

  /** Counts the group's messages. */
  public Stats stats(String group) {
    return transport.call(
        Request.get(Routes.group(group) + "/stats"),
        answer ->
            new Stats(
                answer.integer("ready"),
                answer.integer("inFlight"),
                answer.integer("retrying"),
                answer.integer("dead"),
                answer.integer("backlog"),
                Duration.ofMillis(
                    Math.round(answer.number("oldestReadySeconds").doubleValue() * 1000))));
  }

  /** Returns the group's dead letters. The stream reads a page whenever it needs one. */
  public Stream<DeadLetter> deadLetters(String group) {
    return findDeadLetters(group, "");
  }

  /** Returns those with exactly this reason. An empty one selects those that were given none. */
  public Stream<DeadLetter> deadLetters(String group, String reason) {
    return findDeadLetters(group, "?reason=" + URLEncoder.encode(reason, UTF_8));
  }

  private Stream<DeadLetter> findDeadLetters(String group, String query) {
    return Pages.stream(
        transport,
        Routes.group(group) + "/dead-letters" + query,
        "messages",
        letter ->
            new DeadLetter(
                letter.text("id"),
                letter.text("topic"),
                Messages.decode(letter),
                (int) letter.integer("attempts"),
                letter.optionalText("reason"),
                letter.time("deadAt")));
  }

  /** Delivers up to 10,000 dead letters again, and returns how many were found. */
  public long replay(String group, List<String> ids) {
    Checks.range("ids", ids.size(), 0, Limits.BATCH);
    return ids.isEmpty() ? 0 : replaySelection(group, Map.of("ids", ids));
  }

  /** Delivers all of the group's dead letters again, and returns their number. */
  public long replayAll(String group) {
    return replaySelection(group, Map.of("all", true));
  }

  /** Delivers the dead letters with exactly this reason again, and returns their number. */
  public long replayAll(String group, String reason) {
    return replaySelection(group, Map.of("all", true, "reason", reason));
  }

  /** Changes up to 1,000 dead letters and delivers them again. Only this group gets the changes. */
  public Repaired repair(String group, List<Repair> repairs) {
    String path = Routes.group(group) + "/dead-letters/replay";
    Checks.range("repairs", repairs.size(), 0, Limits.PAGE);
    if (repairs.isEmpty()) {
      return new Repaired(0, List.of());
    }
    return transport.call(
        Request.post(path, Map.of("messages", repairs.stream().map(Messages::repair).toList())),
        answer -> new Repaired(answer.integer("count"), answer.texts("missing")));
  }

  /** Moves the group to the oldest stored message. */
  public Moved seekToEarliest(String group) {
    return seekTo(group, "earliest");
  }

  /** Moves the group past all stored messages. */
  public Moved seekToLatest(String group) {
    return seekTo(group, "latest");
  }

  /** Moves the group to the first message that joined the log at this time or later. */
  public Moved seek(String group, Instant time) {
    return seekTo(group, time.toString());
  }

  /** Cancels a delayed message. Returns false if it is already due, and so is delivered. */
  public boolean cancel(String messageId) {
    try {
      transport.remove(
          Request.post("/v1/messages/" + Checks.name("id", messageId) + "/cancel", Map.of()));
      return true;
    } catch (RefusedException refused) {
      if (refused.code().equals("conflict")) {
        return false;
      }
      throw refused;
    }
  }

  private long replaySelection(String group, Map<String, ?> selection) {
    return transport.call(
        Request.post(Routes.group(group) + "/dead-letters/replay", selection),
        answer -> answer.integer("count"));
  }

  private Moved seekTo(String group, String position) {
    return transport.call(
        Request.post(Routes.group(group) + "/seek", Map.of("to", position)),
        answer -> new Moved(answer.integer("backlogBefore"), answer.integer("backlogAfter")));
  }

  private <S> Map<String, S> specs(String kind, Function<Map<String, Object>, S> spec) {
    var all = new LinkedHashMap<String, S>();
    Pages.stream(
            transport,
            "/v1/" + kind,
            kind,
            entry -> Map.entry(entry.text("name"), spec.apply(entry.object("spec").fields())))
        .forEach(entry -> all.put(entry.getKey(), entry.getValue()));
    return Collections.unmodifiableMap(all);
  }

  private static String query(boolean force) {
    return force ? "?force=true" : "";
  }
}
