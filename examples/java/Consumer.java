import java.io.IOException;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.UUID;

/** Prints a group's messages until it is stopped: java Consumer GROUP TOPIC */
final class Consumer {
  private Consumer() {}

  /** Your work goes here. A message can come twice, so make it safe to repeat. */
  private static void handle(Map<?, ?> message) {
    if (!message.containsKey("body")) throw new IllegalArgumentException("the body is binary");
    System.out.println("received " + Json.write(message.get("body")));
  }

  private static void consume(String group, String topic) throws IOException, InterruptedException {
    var path = "groups/" + RowMq.escape(group);
    var name = "java-" + UUID.randomUUID();
    // The wait is short because a shutdown lets the last receive finish.
    var receive = new HashMap<String, Object>(Map.of("consumer", name, "topics", List.of(topic)));
    receive.put("wait", "2s");
    while (!RowMq.stopping()) {
      var answer = RowMq.call("POST", "/v1/" + path + "/receive", receive, null);
      for (var entry : (List<?>) answer.get("messages")) {
        var message = (Map<?, ?>) entry;
        var held = new HashMap<String, Object>(Map.of("receipts", List.of(message.get("receipt"))));
        var action = "/ack";
        try {
          handle(message);
        } catch (RuntimeException error) {
          action = "/nack";
          held.put("reason", error.getMessage());
        }
        RowMq.call("POST", "/v1/" + path + action, held, null);
      }
    }
    // Whatever is still assigned to this consumer goes to the others at once.
    RowMq.call("DELETE", "/v1/registry/" + path + "/consumers/" + name, Map.of(), null);
  }

  public static void main(String[] args) {
    RowMq.run(
        () -> {
          if (args.length != 2) throw new IOException("usage: Consumer GROUP TOPIC");
          try {
            consume(args[0], args[1]);
          } catch (InterruptedException stopped) {
            // The broker is away. What is unsettled comes again when its lease ends.
          }
        });
  }
}
