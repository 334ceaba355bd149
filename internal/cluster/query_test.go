package cluster_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// shop has each kind of placement, and each kind of derived data.
const shop = `
table "customers" {
  column "id" { type = "bigint" }
  column "name" { type = "text" }
  primary_key = ["id"]
  index "by_name" { columns = ["name"] }
}
table "orders" {
  column "id" { type = "bigint" }
  column "customer" { type = "bigint" }
  column "at" { type = "bigint" }
  column "status" { type = "text" }
  primary_key  = ["id"]
  partition_by = ["customer"]
  range_filter = "at"
  index "by_status" { columns = ["status", "at"] }
}
table "lines" {
  column "sku" { type = "text" }
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key  = ["sku", "id"]
  partition_by = ["id"]
  index "once" {
    columns = ["id", "n", "sku"]
    unique  = true
  }
}
table "carts" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key    = ["id"]
  co_partitioned = true
}
table "notes" {
  column "id" { type = "bigint" }
  column "body" { type = "text" }
  column "tags" { type = "integer[]" }
  primary_key = ["id"]
}
table "history" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
}
trigger "history" {
  table = "carts"
  after = "update"
  sql   = "INSERT INTO history VALUES (new.id, new.n)"
}
join_index "wide" {
  sql = "SELECT o.id, o.status, c.name FROM orders o LEFT JOIN customers c ON o.customer = c.id"
}
`

var shopQueries = []string{
	"SELECT * FROM customers ORDER BY id",
	"SELECT * FROM customers ORDER BY id DESC",
	"SELECT * FROM customers WHERE id IN (1, 2, 3, 4, 5, 6, 100000) ORDER BY id",
	"SELECT * FROM customers WHERE name = 'c7' ORDER BY id",
	"SELECT name FROM customers WHERE name >= 'c3' AND name < 'c5' ORDER BY name DESC",
	"SELECT count(*), count(DISTINCT name), min(id), max(id) FROM customers",
	"SELECT * FROM orders ORDER BY id",
	"SELECT * FROM orders ORDER BY id DESC",
	"SELECT * FROM orders WHERE id > 100 AND id <= 900 ORDER BY id DESC LIMIT 200 OFFSET 150",
	"SELECT * FROM orders WHERE id IN (10, 11, 12, 13, 14, 15, 16, -1) ORDER BY id",
	"SELECT * FROM orders WHERE at BETWEEN 1000 AND 2000 ORDER BY id",
	"SELECT * FROM orders WHERE status = 's1' ORDER BY at DESC",
	"SELECT * FROM orders WHERE status = 's2' AND at > 2000 ORDER BY at LIMIT 5",
	"SELECT status, count(*), sum(at) FROM orders GROUP BY status ORDER BY status",
	"SELECT * FROM lines ORDER BY sku, id",
	"SELECT * FROM lines WHERE sku = 'k1' AND id IN (1, 2, 3, 4, 5, 6, 7, 8) ORDER BY id",
	"SELECT * FROM lines WHERE id IN (1, 2, 3, 4) AND n IN (0, 1) AND sku = 'k0' ORDER BY id",
	"SELECT * FROM carts WHERE id IN (1, 2, 3, 4, 5, 100000) ORDER BY id",
	"SELECT * FROM history ORDER BY id, n",
	"SELECT * FROM wide ORDER BY id",
	"SELECT o.id, c.name FROM orders o JOIN customers c ON c.id = o.customer WHERE o.id < 100 ORDER BY o.id",
	"SELECT c.id, k.n FROM customers c LEFT JOIN carts k ON k.id = c.id WHERE c.id < 80 ORDER BY c.id",
	"SELECT count(*) FROM carts k JOIN history h ON h.n = k.n",
	"SELECT id FROM customers WHERE id < 60 AND id IN (SELECT customer FROM orders WHERE status = 's0') ORDER BY id",
	"SELECT id FROM customers WHERE name LIKE '%7' AND id % 2 = 0 ORDER BY id DESC",
	"SELECT id FROM orders WHERE status = 's1' AND customer % 7 IN (1, 2) AND customer > (SELECT min(id) FROM customers) ORDER BY at",
	"SELECT name, count(*), avg(id), max(id) FILTER (WHERE id < 300) FROM customers WHERE id % 3 <> 1 GROUP BY name HAVING count(*) > 2 ORDER BY 1",
	"SELECT count(*), sum(n) FROM lines WHERE n > 5",
	"SELECT k.id, (SELECT sum(l.id * k.n) FROM lines l WHERE l.sku = 'k1' AND l.id BETWEEN k.id AND k.id + 9) FROM carts k WHERE k.id < 20 ORDER BY 1",
	"SELECT id % 3, count(*), sum(length(body)) FROM notes GROUP BY 1 ORDER BY 1",
	"SELECT id, tags FROM notes WHERE 3 = ANY (tags) ORDER BY id",
	"SELECT tags, count(*) FROM notes WHERE tags && ARRAY[1, 2] GROUP BY tags ORDER BY tags",
	"SELECT id FROM notes WHERE id % 499 = 0 ORDER BY id",
	"SELECT id FROM notes WHERE id % 499 = 0 ORDER BY id DESC",
}

// fillShop sends updates, deletes with their tombstones, and changes of key.
func (s *site) fillShop() {
	random := rand.New(rand.NewPCG(1, 2))
	changes := func(topic string, n, ids int, row func(id, i int) string) {
		deleted := -1
		s.publish(topic, n, func(i int) (int, string) {
			id := random.IntN(ids)
			switch chance := random.IntN(20); {
			case deleted >= 0:
				id, deleted = deleted, -1
				return id, ""
			case chance == 0:
				deleted = id
				return id, `{"op":"d","before":` + row(id, i) + `}`
			case chance == 1 && topic != "carts":
				return id, `{"op":"u","before":` + row(id, i) + `,"after":` + row(ids+i, i) + `}`
			}
			return id, `{"op":"u","after":` + row(id, i) + `}`
		})
	}
	changes("customers", 1000, 500, func(id, i int) string { return fmt.Sprintf(`{"id":%d,"name":"c%d"}`, id, i%20) })
	changes("orders", 3000, 1500, func(id, i int) string {
		return fmt.Sprintf(`{"id":%d,"customer":%d,"at":%d,"status":"s%d"}`, id, random.IntN(500), i, i%3)
	})
	changes("carts", 500, 100, func(id, i int) string { return fmt.Sprintf(`{"id":%d,"n":%d}`, id, i) })
	s.publish("notes", 500, func(i int) (int, string) { // each shard reads them in several pages
		return i, fmt.Sprintf(`{"op":"c","after":{"id":%d,"tags":[%d,null],"body":%q}}`, i, i%4, strings.Repeat("x", 32<<10))
	})
	s.publish("lines", 600, func(i int) (int, string) {
		return i, fmt.Sprintf(`{"op":"c","after":{"sku":"k%d","id":%d,"n":%d}}`, i%3, i/3, i%2)
	})
}

// waitForAll returns the parameters with which a request waits for all that the topics hold.
func (s *site) waitForAll(topics []string) (query string) {
	client, err := kgo.NewClient(kgo.SeedBrokers(s.kafka.Source().Brokers...))
	check(s.t, err)
	defer client.Close()
	ends, err := kadm.NewClient(client).ListEndOffsets(s.t.Context(), topics...)
	check(s.t, err)
	ends.Each(func(o kadm.ListedOffset) { query += fmt.Sprintf("&wait=%s:%d:%d", o.Topic, o.Partition, o.Offset-1) })
	return query[1:]
}

func TestAnyDaemonAnswersAsASingleOneDoes(t *testing.T) {
	topics, tables := []string{"customers", "orders", "lines", "carts", "notes"}, shop
	for _, name := range topics {
		tables += fmt.Sprintf("pipeline %q {\n source = \"main\"\n topics = [%[1]q]\n format = \"debezium\"\n table = %[1]q\n}\n", name)
	}
	s := newSite(t, 3, tables, topics...)
	a, b := s.join(), s.join()
	s.settle(a, b)
	s.fillShop()
	s.eventually(func() error {
		if status, body := a.get("/v1/tables?" + s.waitForAll(topics)); status != 200 {
			return fmt.Errorf("waiting gives %d %s", status, body)
		}
		return nil
	})
	got, single := [2][]string{}, s.single()
	for i, m := range []*member{a, b} {
		got[i] = make([]string, len(shopQueries))
		for q, sql := range shopQueries {
			got[i][q] = m.run("sql", "--format", "csv", sql)
		}
	}
	// One run of the command opens the single daemon's store once.
	want := single.run("sql", "--format", "csv", strings.Join(shopQueries, "; SELECT 1 AS next; "))
	for q, rows := range strings.Split(want, "next\n1\n") {
		if rows = strings.TrimSpace(rows); !strings.Contains(rows, "\n") {
			t.Errorf("%s finds no row, and so shows nothing", shopQueries[q])
		}
		for i := range got {
			if strings.TrimSpace(got[i][q]) != rows {
				t.Errorf("%s gives, on daemon %d:\n%.600s\nwant:\n%.600s", shopQueries[q], i, got[i][q], rows)
			}
		}
	}

	steps := a.run("sql", "EXPLAIN SELECT name, sum(id) FROM customers WHERE id % 3 = 1 GROUP BY name")
	if !strings.Contains(steps, "each shard keeping the rows where id % 3 = 1, each shard grouping its own rows") {
		t.Errorf("the shards are not given the work:\n%s", steps)
	}

	ids, cursor := "id\n", ""
	for page, m := 0, []*member{a, b}; page == 0 || cursor != ""; page++ {
		var answer struct {
			Rows []struct{ ID int }
			Next string
		}
		status, body := m[page%2].get("/v1/tables/orders/rows?index=by_status&order=desc&limit=170" + cursor)
		if err := json.Unmarshal([]byte(body), &answer); err != nil || status != 200 {
			t.Fatalf("page %d is %d %.300s", page, status, body)
		}
		for _, row := range answer.Rows {
			ids += fmt.Sprintln(row.ID)
		}
		if cursor = ""; answer.Next != "" {
			cursor = "&cursor=" + url.QueryEscape(answer.Next)
		}
	}
	if want := single.run("sql", "--format", "csv", "SELECT id FROM orders ORDER BY status DESC, at DESC"); ids != want {
		t.Errorf("pages from both daemons in turn give %d bytes:\n%.200s\nwant %d:\n%.200s", len(ids), ids, len(want), want)
	}
	b.run("verify")
}
