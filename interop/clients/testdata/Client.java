import java.math.BigDecimal;
import java.sql.*;
import java.time.*;
import java.util.*;

/** Uses the server through the JDBC driver. */
public class Client {
  static final String HOSTILE = "x'); DELETE FROM orders; -- \\ ? $1 \"\u202e\ud834\udd1e\n";

  public static void main(String[] args) throws SQLException {
    String url = "jdbc:postgresql://" + System.getenv("PGHOST") + ":" + System.getenv("PGPORT") + "/shop";
    try (Connection c = DriverManager.getConnection(url, "ann", "s\u00e9cret ,=")) {
      expect(c.isValid(5) + " " + c.getSchema() + " " + c.getCatalog(), "true public shop");
      everyType(c);
      metadata(c.getMetaData());
      arrays(c);
      transactions(c);
    }
  }

  static void expect(Object got, Object want) {
    if (!Objects.deepEquals(got, want)) throw new AssertionError("got " + got + ", want " + want);
  }

  static String table(ResultSet rows, String... columns) throws SQLException {
    StringJoiner all = new StringJoiner(" | ");
    while (rows.next()) {
      StringJoiner row = new StringJoiner(" ");
      for (String column : columns) row.add(rows.getString(column));
      all.add(row.toString());
    }
    return all.toString();
  }

  static void everyType(Connection c) throws SQLException {
    Object[] row = {
      true, (short) -32768, 7, Long.MAX_VALUE, 0.1f, 1e-100, new BigDecimal("-1234567.000100"), HOSTILE, new byte[] {0, -1},
      new UUID(1, 2), LocalDate.of(1969, 12, 31), LocalTime.of(23, 59, 59, 1000), LocalDateTime.of(2026, 1, 31, 8, 0),
      OffsetDateTime.of(2026, 1, 31, 8, 0, 0, 0, ZoneOffset.UTC),
    };
    PreparedStatement insert = c.prepareStatement("INSERT INTO kinds VALUES (" + "?, ".repeat(row.length) + "?::json) RETURNING *");
    for (int run = 0; run < 7; run++) { // from the sixth on, the driver asks for binary results
      for (int i = 0; i < row.length; i++) insert.setObject(i + 1, row[i]);
      insert.setString(row.length + 1, "[1]");
      ResultSet rows = insert.executeQuery();
      rows.next();
      for (int i = 0; i < row.length; i++) {
        expect(row[i] instanceof byte[] ? rows.getBytes(i + 1) : rows.getObject(i + 1, row[i].getClass()), row[i]);
      }
      expect(rows.getObject("doc").toString(), "[1]");
    }
    PreparedStatement byInstant = c.prepareStatement("SELECT count(*), interval '1 day' AS span FROM kinds WHERE instant = ?");
    byInstant.setTimestamp(1, Timestamp.from(Instant.parse("2026-01-31T08:00:00Z")));
    ResultSet rows = byInstant.executeQuery();
    rows.next();
    expect(rows.getInt(1) + " " + rows.getObject(2).getClass().getSimpleName(), "7 PGInterval");
  }

  static void metadata(DatabaseMetaData m) throws SQLException {
    expect(table(m.getSchemas(), "TABLE_SCHEM"), "information_schema | inventory | pg_catalog | public");
    expect(table(m.getTables(null, "public", "%d%s", new String[] {"TABLE"}), "TABLE_NAME"), "_dead_letters | kinds | orders | products");
    expect(table(m.getColumns(null, null, "orders", "%"), "COLUMN_NAME", "TYPE_NAME", "COLUMN_SIZE", "IS_NULLABLE"),
        "id int8 19 NO | status varchar 10 NO | total numeric 12 YES | large bool 1 YES");
    expect(table(m.getColumns(null, null, "kinds", "%o%"), "TYPE_NAME"), "int4 | text | uuid | time | json");
    expect(table(m.getColumns(null, null, "it's \"odd\"; --", null), "COLUMN_NAME"), "a 'b' \\ c . \u00e9");
    expect(table(m.getPrimaryKeys(null, "public", "orders"), "COLUMN_NAME", "KEY_SEQ", "PK_NAME"), "id 1 orders_pkey");
    expect(table(m.getIndexInfo(null, "public", "orders", false, true), "INDEX_NAME", "COLUMN_NAME"),
        "orders_pkey id | by_status status | by_status total");
    expect(table(m.getBestRowIdentifier(null, "public", "orders", 0, false), "COLUMN_NAME"), "id");
    expect(table(m.getImportedKeys(null, "public", "orders"), "FK_NAME"), "");
    expect(table(m.getExportedKeys(null, "public", "orders"), "FK_NAME"), "");
    expect(table(m.getTables(null, "inventory", null, null), "TABLE_NAME", "TABLE_TYPE"), "stock VIEW");
    expect(table(m.getColumns(null, null, "products", "t%"), "TYPE_NAME", "DATA_TYPE"), "_text " + Types.ARRAY);
    expect(table(m.getCatalogs(), "TABLE_CAT"), "shop");
    expect(table(m.getTypeInfo(), "TYPE_NAME").contains("jsonb"), true);
    expect(table(m.getFunctions(null, null, "version"), "FUNCTION_NAME"), "version");
    expect(table(m.getProcedures(null, null, null), "PROCEDURE_NAME"), "");
    expect(table(m.getUDTs(null, null, null, null), "TYPE_NAME"), "");
    expect(table(m.getTablePrivileges(null, "public", "orders"), "PRIVILEGE").contains("SELECT"), true);
    expect(m.getMaxTableNameLength() + " " + m.getDefaultTransactionIsolation(), "63 " + Connection.TRANSACTION_READ_COMMITTED);
    expect(m.getSQLKeywords().contains("ilike"), true);
  }

  static void arrays(Connection c) throws SQLException {
    PreparedStatement byIDs = c.prepareStatement("SELECT name, tags FROM products WHERE id = ANY(?) ORDER BY id");
    byIDs.setArray(1, c.createArrayOf("bigint", new Long[] {1L, 3L}));
    expect(table(byIDs.executeQuery(), "name", "tags"), "kettle {kitchen,steel} | lamp null");
  }

  static void transactions(Connection c) throws SQLException {
    PreparedStatement insert = c.prepareStatement("INSERT INTO orders (id) VALUES (?)");
    for (int id = 1; id <= 5; id++) {
      insert.setLong(1, id);
      insert.addBatch();
    }
    expect(insert.executeBatch(), new int[] {1, 1, 1, 1, 1});

    c.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
    expect(c.getTransactionIsolation(), Connection.TRANSACTION_REPEATABLE_READ);
    c.setAutoCommit(false);
    c.setReadOnly(true);
    Statement s = c.createStatement();
    s.setFetchSize(2);
    expect(table(s.executeQuery("SELECT id FROM orders ORDER BY id"), "id"), "1 | 2 | 3 | 4 | 5");
    try {
      s.executeUpdate("DELETE FROM orders");
      throw new AssertionError("a read-only transaction wrote");
    } catch (SQLException e) {
      expect(e.getSQLState(), "25006");
    }
    c.rollback();
  }
}
