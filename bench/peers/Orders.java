import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import java.io.*;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.nio.file.*;
import java.time.*;
import java.time.format.DateTimeFormatter;
import java.util.*;
import java.util.concurrent.CountDownLatch;
import java.util.function.Consumer;
import org.apache.kafka.clients.admin.*;
import org.apache.kafka.clients.consumer.ConsumerGroupMetadata;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.*;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.*;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.processor.internals.DefaultKafkaClientSupplier;
import org.apache.kafka.streams.state.*;
import org.rocksdb.*;

/**
 * Keeps the orders and their two indexes in Kafka Streams' RocksDB stores.
 *
 * <p>Its arguments are a properties file, a file for the final table, and then either of these:
 *
 * <ul>
 *   <li>"race", a topic to warm up on and the topic to be timed on. It prints "running" once the timed application has its
 *       tasks, and "committed" once all is committed.
 *   <li>"follow", a topic to load and the topic to follow. It prints "running" once it follows, and then each partition
 *       and offset that it commits.
 * </ul>
 *
 * <p>After a line on its input it writes the table, checks the indexes, and exits.
 */
public class Orders {
  static final String ROWS = "rows", BY_CUSTOMER = "by_customer", BY_STATUS = "by_status";
  static final byte[] NOTHING = {};
  static final JsonFactory JSON = new JsonFactory();

  public static void main(String[] args) throws Exception {
    Properties settings = new Properties();
    settings.load(new StringReader(Files.readString(Path.of(args[0]))));
    settings.put(StreamsConfig.ROCKSDB_CONFIG_SETTER_CLASS_CONFIG, BoundedMemory.class);
    KafkaStreams streams = args[2].equals("race") ? race(settings, args[3], args[4]) : follow(settings, args[3], args[4]);
    if (System.in.read() >= 0) dump(streams, Path.of(args[1]));
    Runtime.getRuntime().halt(0);
  }

  static KafkaStreams race(Properties settings, String warmUp, String topic) throws Exception {
    String id = settings.getProperty(StreamsConfig.APPLICATION_ID_CONFIG);
    KafkaStreams warm = ingest(settings, id + "-warm", warmUp, () -> {});
    warm.close();
    warm.cleanUp();
    KafkaStreams timed = ingest(settings, id, topic, () -> System.out.println("running"));
    System.out.println("committed");
    return timed;
  }

  static KafkaStreams follow(Properties settings, String loaded, String followed) throws Exception {
    settings.put("consumer.session.timeout.ms", "6000"); // the next start waits for the closed members to expire
    ingest(settings, settings.getProperty(StreamsConfig.APPLICATION_ID_CONFIG), loaded, () -> {}).close();
    // The defaults of these favour latency.
    for (String name : List.of("commit.interval.ms", "consumer.fetch.min.bytes", "consumer.session.timeout.ms")) {
      settings.remove(name);
    }
    KafkaStreams streams = new KafkaStreams(topology(followed, at -> {}), settings, new ReportingClients());
    start(streams);
    System.out.println("running");
    return streams;
  }

  /** Returns once the whole topic is committed. */
  static KafkaStreams ingest(Properties settings, String id, String topic, Runnable onRunning) throws Exception {
    settings.put(StreamsConfig.APPLICATION_ID_CONFIG, id);
    try (Admin admin = Admin.create(Map.of("bootstrap.servers", settings.get("bootstrap.servers")))) {
      Map<TopicPartition, OffsetSpec> wanted = new HashMap<>();
      admin.describeTopics(List.of(topic)).allTopicNames().get().get(topic).partitions()
          .forEach(p -> wanted.put(new TopicPartition(topic, p.partition()), OffsetSpec.latest()));
      long[] ends = new long[wanted.size()];
      admin.listOffsets(wanted).all().get().forEach((p, end) -> ends[p.partition()] = end.offset());
      CountDownLatch unfinished = new CountDownLatch((int) Arrays.stream(ends).filter(end -> end > 0).count());

      KafkaStreams streams = new KafkaStreams(topology(topic, context -> {
        var at = context.recordMetadata().orElseThrow();
        if (at.offset() + 1 == ends[at.partition()]) {
          context.commit(); // so that no wait for the commit interval is timed
          unfinished.countDown();
        }
      }), settings);
      start(streams);
      onRunning.run();
      unfinished.await();
      while (admin.listConsumerGroupOffsets(id).partitionsToOffsetAndMetadata().get().values().stream()
          .mapToLong(at -> at == null ? 0 : at.offset()).sum() < Arrays.stream(ends).sum()) {
        Thread.sleep(10);
      }
      return streams;
    }
  }

  static Topology topology(String topic, Consumer<ProcessorContext<Void, Void>> afterEvent) {
    Topology topology = new Topology()
        .addSource("events", new ByteArrayDeserializer(), new ByteArrayDeserializer(), topic)
        .addProcessor("apply", () -> new Apply(afterEvent), "events");
    for (String name : List.of(ROWS, BY_CUSTOMER, BY_STATUS)) {
      topology.addStateStore(
          Stores.keyValueStoreBuilder(Stores.persistentKeyValueStore(name), Serdes.Bytes(), Serdes.ByteArray()).withCachingEnabled(),
          "apply");
    }
    return topology;
  }

  /** Returns once the application has its tasks. */
  static void start(KafkaStreams streams) throws InterruptedException {
    streams.setUncaughtExceptionHandler((StreamsUncaughtExceptionHandler) e -> {
      e.printStackTrace();
      Runtime.getRuntime().halt(1);
      return null;
    });
    CountDownLatch running = new CountDownLatch(1);
    streams.setStateListener((now, was) -> {
      if (now == KafkaStreams.State.RUNNING) running.countDown();
    });
    streams.start();
    running.await();
  }

  /** Prints the offsets of each transaction once it is committed. */
  static class ReportingClients extends DefaultKafkaClientSupplier {
    @Override
    public Producer<byte[], byte[]> getProducer(Map<String, Object> config) {
      return new KafkaProducer<>(config, new ByteArraySerializer(), new ByteArraySerializer()) {
        final StringBuilder lines = new StringBuilder();

        @Override
        public void sendOffsetsToTransaction(Map<TopicPartition, OffsetAndMetadata> offsets, ConsumerGroupMetadata group) {
          super.sendOffsetsToTransaction(offsets, group);
          offsets.forEach((p, next) -> lines.append(p.partition()).append(' ').append(next.offset()).append('\n'));
        }

        @Override
        public void commitTransaction() {
          super.commitTransaction();
          System.out.print(lines);
          System.out.flush();
          lines.setLength(0);
        }
      };
    }
  }

  /** The memory management that the documentation advises: one cache and one budget of memtables for all stores. */
  public static class BoundedMemory implements RocksDBConfigSetter {
    static {
      RocksDB.loadLibrary();
    }

    static final Cache CACHE = new LRUCache(256L << 20, -1, false, 0.1);
    static final WriteBufferManager MEMTABLES = new WriteBufferManager(128L << 20, CACHE);

    @Override
    public void setConfig(String store, Options options, Map<String, Object> configs) {
      // Streams has already given it a Bloom filter and universal compaction.
      BlockBasedTableConfig table = (BlockBasedTableConfig) options.tableFormatConfig();
      table.setBlockCache(CACHE);
      table.setCacheIndexAndFilterBlocks(true);
      table.setCacheIndexAndFilterBlocksWithHighPriority(true);
      table.setPinTopLevelIndexAndFilter(true);
      options.setTableFormatConfig(table);
      options.setWriteBufferManager(MEMTABLES);
      // So that the memtables of all 24 stores fit in the budget.
      options.setWriteBufferSize((store.equals(ROWS) ? 8L : 3L) << 20);
    }

    @Override
    public void close(String store, Options options) {}
  }

  static class Apply implements Processor<byte[], byte[], Void, Void> {
    final Consumer<ProcessorContext<Void, Void>> afterEvent;
    ProcessorContext<Void, Void> context;
    KeyValueStore<Bytes, byte[]> rows, byCustomer, byStatus;

    Apply(Consumer<ProcessorContext<Void, Void>> afterEvent) {
      this.afterEvent = afterEvent;
    }

    @Override
    public void init(ProcessorContext<Void, Void> context) {
      this.context = context;
      rows = context.getStateStore(ROWS);
      byCustomer = context.getStateStore(BY_CUSTOMER);
      byStatus = context.getStateStore(BY_STATUS);
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
      try {
        Order now = Order.parse(record.value(), "after");
        Bytes key = key((now != null ? now : Order.parse(record.value(), "before")).id);
        byte[] stored = rows.get(key);
        Order was = stored == null ? null : Order.decode(key, stored);
        if (was == null || now == null || was.customer != now.customer) {
          if (was != null) byCustomer.put(was.customerEntry(), null);
          if (now != null) byCustomer.put(now.customerEntry(), NOTHING);
        }
        if (was == null || now == null || !was.status.equals(now.status)) {
          if (was != null) byStatus.put(was.statusEntry(), null);
          if (now != null) byStatus.put(now.statusEntry(), NOTHING);
        }
        rows.put(key, now == null ? null : now.encode());
      } catch (IOException e) {
        throw new UncheckedIOException(e);
      }
      afterEvent.accept(context);
    }
  }

  static Bytes key(long id) {
    return Bytes.wrap(ByteBuffer.allocate(8).putLong(id).array());
  }

  static class Order {
    long id, customer, total, created, updated;
    String status, currency, note;

    /** Reads one image of an envelope, and nothing after it. */
    static Order parse(byte[] envelope, String image) throws IOException {
      try (JsonParser p = JSON.createParser(envelope)) {
        p.nextToken();
        while (!p.nextFieldName().equals(image)) {
          p.nextToken();
          p.skipChildren();
        }
        if (p.nextToken() == JsonToken.VALUE_NULL) return null;
        Order o = new Order();
        for (String name; (name = p.nextFieldName()) != null; ) {
          p.nextToken();
          switch (name) {
            case "id" -> o.id = p.getLongValue();
            case "customer_id" -> o.customer = p.getLongValue();
            case "status" -> o.status = p.getText();
            case "total_cents" -> o.total = p.getLongValue();
            case "currency" -> o.currency = p.getText();
            case "note" -> o.note = p.getText();
            case "created_at" -> o.created = p.getLongValue();
            case "updated_at" -> o.updated = p.getLongValue();
            default -> p.skipChildren();
          }
        }
        return o;
      }
    }

    byte[] encode() {
      byte[] s = utf8(status), c = utf8(currency), n = utf8(note);
      return ByteBuffer.allocate(38 + s.length + c.length + n.length).putLong(customer).putLong(total).putLong(created).putLong(updated)
          .putShort((short) s.length).put(s).putShort((short) c.length).put(c).putShort((short) n.length).put(n).array();
    }

    static Order decode(Bytes key, byte[] stored) {
      ByteBuffer b = ByteBuffer.wrap(stored);
      Order o = new Order();
      o.id = ByteBuffer.wrap(key.get()).getLong();
      o.customer = b.getLong();
      o.total = b.getLong();
      o.created = b.getLong();
      o.updated = b.getLong();
      o.status = text(b);
      o.currency = text(b);
      o.note = text(b);
      return o;
    }

    Bytes customerEntry() {
      return Bytes.wrap(ByteBuffer.allocate(16).putLong(customer).putLong(id).array());
    }

    Bytes statusEntry() {
      byte[] s = utf8(status);
      return Bytes.wrap(ByteBuffer.allocate(s.length + 9).put(s).put((byte) 0).putLong(id).array());
    }

    static byte[] utf8(String s) {
      return s.getBytes(StandardCharsets.UTF_8);
    }

    static String text(ByteBuffer b) {
      int length = b.getShort(), start = b.position();
      b.position(start + length);
      return new String(b.array(), start, length, StandardCharsets.UTF_8);
    }
  }

  /** Writes the rows as CSV, and fails unless the indexes have the digest of those rows' entries. */
  static void dump(KafkaStreams streams, Path file) throws IOException {
    long unmatched = 0;
    try (var out = Files.newBufferedWriter(file); var rows = all(streams, ROWS)) {
      while (rows.hasNext()) {
        var row = rows.next();
        Order o = Order.decode(row.key, row.value);
        unmatched += hash(o.customerEntry()) + hash(o.statusEntry());
        out.write(o.id + "," + o.customer + "," + o.status + "," + o.total + "," + o.currency + "," + o.note + ","
            + time(o.created) + "," + time(o.updated) + "\n");
      }
    }
    for (String index : List.of(BY_CUSTOMER, BY_STATUS)) {
      try (var entries = all(streams, index)) {
        while (entries.hasNext()) unmatched -= hash(entries.next().key);
      }
    }
    if (unmatched != 0) {
      System.err.println("the indexes differ from the rows");
      Runtime.getRuntime().halt(1);
    }
  }

  static KeyValueIterator<Bytes, byte[]> all(KafkaStreams streams, String store) {
    return streams.store(StoreQueryParameters.fromNameAndType(store, QueryableStoreTypes.<Bytes, byte[]>keyValueStore())).all();
  }

  static long hash(Bytes entry) {
    var crc = new java.util.zip.CRC32C();
    crc.update(entry.get());
    return crc.getValue();
  }

  static String time(long micros) {
    return DateTimeFormatter.ISO_LOCAL_DATE_TIME.format(LocalDateTime.ofEpochSecond(micros / 1_000_000, (int) (micros % 1_000_000) * 1000, ZoneOffset.UTC));
  }
}
