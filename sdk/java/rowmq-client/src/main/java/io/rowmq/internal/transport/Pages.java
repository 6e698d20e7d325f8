package io.rowmq.internal.transport;

import static java.nio.charset.StandardCharsets.UTF_8;

import io.rowmq.internal.wire.JsonObject;
import io.rowmq.internal.wire.Limits;
import java.net.URLEncoder;
import java.util.Collections;
import java.util.Iterator;
import java.util.Spliterator;
import java.util.Spliterators;
import java.util.function.Consumer;
import java.util.function.Function;
import java.util.stream.Stream;
import java.util.stream.StreamSupport;
import org.jspecify.annotations.Nullable;

/** Reads a list page by page. A page may be empty and still have a successor. */
public final class Pages<T> extends Spliterators.AbstractSpliterator<T> {
  private record Page<T>(Iterator<T> entries, @Nullable String next) {}

  private final Function<String, Page<T>> reader;
  private Page<T> page = new Page<>(Collections.emptyIterator(), "");

  private Pages(Function<String, Page<T>> reader) {
    super(Long.MAX_VALUE, Spliterator.ORDERED);
    this.reader = reader;
  }

  public static <T> Stream<T> stream(
      Transport transport, String path, String field, Function<JsonObject, T> decoder) {
    Function<String, Page<T>> reader =
        cursor -> {
          String query =
              (path.contains("?") ? "&limit=" : "?limit=")
                  + Limits.PAGE
                  + (cursor.isEmpty() ? "" : "&cursor=" + URLEncoder.encode(cursor, UTF_8));
          return transport.call(
              Request.get(path + query),
              answer ->
                  new Page<>(
                      answer.objects(field, decoder).iterator(), answer.optionalText("next")));
        };
    return StreamSupport.stream(new Pages<>(reader), false);
  }

  @Override
  public boolean tryAdvance(Consumer<? super T> action) {
    while (!page.entries().hasNext()) {
      String cursor = page.next();
      if (cursor == null) {
        return false;
      }
      page = reader.apply(cursor);
    }
    action.accept(page.entries().next());
    return true;
  }
}
