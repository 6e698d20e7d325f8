import java.io.IOException;
import java.net.URI;
import java.net.URLEncoder;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.time.Instant;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;

/** Calls to a RowMQ broker, which are repeated until it answers. */
final class RowMq {
  private static final String URL =
      System.getenv().getOrDefault("ROWMQ_URL", "http://127.0.0.1:7450").replaceAll("/$", "");
  private static final String TOKEN = System.getenv().getOrDefault("ROWMQ_TOKEN", "").strip();
  private static final Duration RETRY_FOR = Duration.ofMinutes(5);
  private static final String SHORT_WAIT = "500ms";
  private static final Set<Integer> TRANSIENT = Set.of(408, 429, 502, 503, 504);
  private static final HttpClient HTTP =
      HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).build();
  private static final CountDownLatch STOP = new CountDownLatch(1);

  private RowMq() {}

  interface Program {
    void run() throws IOException, InterruptedException;
  }

  /** Runs a program. SIGTERM and Ctrl-C make {@link #stopping} true, and interrupt no request. */
  static void run(Program program) {
    var status = new CompletableFuture<Integer>();
    Runnable hook =
        () -> {
          STOP.countDown();
          if (!status.isDone()) System.err.println("stopping");
          // Without halt, a signal would set the exit status however well the program ended.
          Runtime.getRuntime().halt(status.join());
        };
    Runtime.getRuntime().addShutdownHook(new Thread(hook));
    try {
      program.run();
      status.complete(0);
    } catch (IOException | InterruptedException error) {
      System.err.println("error: " + error.getMessage());
    } finally {
      status.complete(1);
    }
  }

  static boolean stopping() {
    return STOP.getCount() == 0;
  }

  static String escape(String name) {
    return URLEncoder.encode(name, StandardCharsets.UTF_8);
  }

  /**
   * Returns the answer's JSON. Every attempt carries the same idempotency key, unless that is null.
   *
   * @throws InterruptedException if the program was told to stop before the call was answered
   */
  static Map<?, ?> call(String method, String path, Map<String, Object> body, String key)
      throws IOException, InterruptedException {
    var request =
        HttpRequest.newBuilder(URI.create(URL + path))
            .method(method, HttpRequest.BodyPublishers.ofString(Json.write(body)))
            .header("Content-Type", "application/json")
            .timeout(Duration.ofSeconds(30));
    if (!TOKEN.isEmpty()) request.header("Authorization", "Bearer " + TOKEN);
    if (key != null) request.header("Idempotency-Key", key);

    var deadline = Instant.now().plus(RETRY_FOR);
    for (long backoff = 200; ; backoff = Math.min(backoff * 2, 5000)) {
      long pause = ThreadLocalRandom.current().nextLong(backoff / 2, backoff);
      String reason;
      boolean refused = false;
      try {
        var response = HTTP.send(request.build(), HttpResponse.BodyHandlers.ofString());
        if (response.statusCode() == 204) return Map.of();
        if (response.statusCode() == 200) return (Map<?, ?>) Json.read(response.body());
        reason = response.statusCode() + " " + response.body();
        refused = !TRANSIENT.contains(response.statusCode());
        if (response.statusCode() == 504 && body.containsKey("wait")) {
          // A proxy has ended a long poll. The next ones are shorter too.
          body.put("wait", SHORT_WAIT);
          request.method(method, HttpRequest.BodyPublishers.ofString(Json.write(body)));
        }
        var seconds = response.headers().firstValue("Retry-After").orElse("");
        if (seconds.matches("\\d{1,9}")) pause = Math.max(pause, 1000 * Long.parseLong(seconds));
      } catch (IOException error) {
        reason = error.toString();
      }

      if (refused || Instant.now().plusMillis(pause).isAfter(deadline)) {
        throw new IOException(reason);
      }
      System.err.println("retrying: " + reason);
      if (STOP.await(pause, TimeUnit.MILLISECONDS)) {
        throw new InterruptedException("stopped without an answer");
      }
    }
  }
}
