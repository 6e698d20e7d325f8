package io.rowmq;

import java.util.Map;
import org.jspecify.annotations.Nullable;

/**
 * A change to a dead letter, for {@link Admin#repair}.
 *
 * @param id the dead letter's id
 * @param body its new body, or null to keep the body
 * @param headers the headers that replace all of its headers, or null to keep them
 */
public record Repair(String id, @Nullable Body body, @Nullable Map<String, String> headers) {
  /** Copies the headers. */
  public Repair {
    headers = headers == null ? null : Map.copyOf(headers);
  }

  /** Returns a repair that changes nothing yet. */
  public static Repair of(String id) {
    return new Repair(id, null, null);
  }

  /** Returns a copy that sets the body. */
  public Repair withBody(Body body) {
    return new Repair(id, body, headers);
  }

  /** Returns a copy that replaces all headers. */
  public Repair withHeaders(Map<String, String> headers) {
    return new Repair(id, body, headers);
  }
}
