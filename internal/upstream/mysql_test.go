package upstream

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// rowsRead returns how many rows the engine has given to the connection.
func (r *rig) rowsRead() (total int) {
	rows, err := r.Database.(*mySQL).texts(r.t.Context(), "SHOW SESSION STATUS WHERE Variable_name IN ('Handler_read_next', 'Handler_read_prev', 'Handler_read_rnd_next')")
	must(r.t, err)
	for _, row := range rows {
		n, err := strconv.Atoi(row[1])
		must(r.t, err)
		total += n
	}
	return total
}

func TestMySQLKeys(t *testing.T) {
	r := newMySQLRig(t)
	r.fill()
	const mixedCase = "IF(n % 2, UPPER(MD5(n)), MD5(n))"
	for i, key := range [][3]string{
		{"a bigint unsigned", "a", "18446744073709551615 - n"},
		{"a varchar(40)", "a", mixedCase},
		{"a varchar(40) COLLATE utf8mb4_bin", "a", mixedCase},
		{"a char(40) COLLATE latin1_german2_ci", "a", "CONCAT(IF(n % 2, 'ä', 'Z'), n)"},
		{"a varchar(40) CHARACTER SET utf16", "a", mixedCase},
		{"a float", "a", "n / 7"},
		{"a float(9,2)", "a", "n / 7"},
		{"a double(12,3)", "a", "(n - 5000) * 1.007"},
		{"a double", "a", "1e0 / (n + 1)"},
		{"a decimal(40,20)", "a", "1000000 + n * 0.00000000000000000001"},
		{"a binary(17)", "a", "UNHEX(MD5(n))"},
		{"a varbinary(16)", "a", "UNHEX(MD5(n))"},
		{"a bit(64)", "a", "18446744073709551615 - n"},
		{"a datetime(6)", "a", "'2020-01-01' + INTERVAL n MICROSECOND"},
		{"a timestamp(3)", "a", "'2020-01-01' + INTERVAL n HOUR"},
		{"a time(6)", "a", "SEC_TO_TIME((n - 5000) * 100.5)"},
		{"a enum('z', 'a', '1'), b int", "a, b", "n % 3 + 1, n"},
		{"a int, b enum('z', 'a', '1')", "a, b", "n DIV 3, n % 3 + 1"},
		{"a year, b varchar(5), c date", "a, b, c", "IF(n % 2, 2000, 0), n % 3, '2020-01-01' + INTERVAL n DAY"},
		{"a int, b int", "a DESC, b", "n % 7, n"},
		{"a set('z', 'a'), b int", "a, b", "n % 4, n"},
		{"a text", "a(32)", mixedCase},
	} {
		name := fmt.Sprint("keyed", i)
		r.exec(fmt.Sprintf("CREATE TABLE %s (%s, PRIMARY KEY (%s)); INSERT INTO %[1]s SELECT %[4]s FROM numbers", name, key[0], key[1], key[2]))
		t.Log(name, key[0])
		before := r.rowsRead()
		r.mustPage(name, 10000)
		if read := r.rowsRead() - before; read > 30000 && !strings.Contains(key[0], "set(") { // an index has no ranges of a SET
			t.Errorf("%s: the engine read %d rows", key[0], read)
		}
	}

	r.exec("CREATE TABLE `a``.b?` (`c``?` varchar(5) CHARACTER SET latin1 PRIMARY KEY); INSERT INTO `a``.b?` VALUES ('é')")
	r.mustHave(r.find(r.all("a`.b?"), []value.Value{value.NewText("漢")}, []value.Value{value.NewText("é")}), "é")

	r.exec("CREATE TABLE zeros (a date PRIMARY KEY); INSERT INTO zeros SELECT CONCAT(2000 + n, '-00-00') FROM numbers WHERE n < 100")
	if got := len(r.scan(r.all("zeros")).rows); got != 100 {
		t.Errorf("visited %d rows whose keys name no day", got)
	}
}

func TestMySQLCatalog(t *testing.T) {
	r := newMySQLRig(t)
	r.exec(`CREATE TABLE items (b bigint unsigned, a int unsigned, cost decimal(8,3) UNIQUE, doc json, body longtext, PRIMARY KEY (a, b));
		CREATE VIEW seen AS SELECT 1`)
	tables, err := r.Tables(t.Context())
	must(t, err)
	tables = slices.DeleteFunc(tables, func(table *Table) bool { return table.qualifier() != r.name })
	if len(tables) != 1 {
		t.Fatalf("got %d tables", len(tables))
	}
	items := tables[0]
	got := fmt.Sprint(items.Key, len(items.Unique))
	for _, c := range items.Columns {
		got += fmt.Sprintf(", %s %s", c.Name, c.Type)
	}
	if got != "[a b] 2, b decimal(20,0), a bigint, cost decimal(8,3), doc json, body text" || items.Columns[0].Encoding != catalog.Unsigned {
		t.Errorf("got %s", got)
	}
	r.exec("INSERT INTO items (a, b) VALUES (1, 2); ANALYZE TABLE items")
	if r.table("items").Fingerprint != items.Fingerprint {
		t.Error("a row changed the fingerprint")
	}
	r.exec("ALTER TABLE items MODIFY cost decimal(8,2)")
	if r.table("items").Fingerprint == items.Fingerprint {
		t.Error("a type did not change the fingerprint")
	}
}

func TestMySQLRefusals(t *testing.T) {
	r := newMySQLRig(t)
	r.exec(`CREATE TABLE items (id int PRIMARY KEY, private text); INSERT INTO items VALUES (1, 'x');
		GRANT SELECT (id), INSERT ON items TO ` + r.name)
	user := r.asUser()
	q := user.all("items")
	if q.Table.Columns[0].Denied || !q.Table.Columns[1].Denied {
		t.Errorf("got %+v", q.Table.Columns)
	}
	ignore := new(collector).visit
	mustFail(t, user.Scan(t.Context(), q, ignore), "denied")
	q.Fields = q.Fields[:1]
	db := user.Database.(*mySQL)
	_, err := db.texts(t.Context(), "INSERT INTO "+r.name+".items (id) VALUES (2)")
	mustFail(t, err, "1792") // the transaction is read-only

	now, err := user.Now(t.Context())
	must(t, err)
	if got, err := user.Delivery(t.Context(), now); got.State != Hidden || err != nil {
		t.Errorf("without PROCESS: got %+v, %v", got, err)
	}
	id, err := db.texts(t.Context(), "SELECT CONNECTION_ID()")
	must(t, err)
	r.exec("GRANT PROCESS ON *.* TO " + r.name + "; KILL " + id[0][0])
	if got, err := user.Delivery(t.Context(), now); got.State != Behind || err != nil {
		t.Errorf("with no reader: got %+v, %v", got, err)
	}

	r.exec("LOCK TABLES items WRITE")
	mustFail(t, user.Scan(t.Context(), q, ignore), "timeout")
	r.exec("UNLOCK TABLES")
	user.mustHave(user.scan(q), "1")
}
