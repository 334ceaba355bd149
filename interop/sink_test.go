//go:build interop && linux

package interop

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/servers"
)

const sunkSchema = `
source "file" "files" {}
table "items" {
  column "id" { type = "int" }
  column "shelf" { type = "int" }
  column "n" { type = "int" }
  primary_key = ["id"]
}
table "shelves" {
  column "id" { type = "int" }
  column "label" { type = "int" }
  primary_key = ["id"]
}
join_index "shelved" { sql = "SELECT i.id, i.n, s.label FROM items i JOIN shelves s ON i.shelf = s.id" }
pipeline "items" {
  source = "files"
  topics = ["items.jsonl"]
  format = "debezium"
  table  = "items"
}
`

// sinkBlocks takes a table, a database's URL and a paradigm of updates.
const sinkBlocks = `
sink "postgres" "%[1]s_rows" {
  table = %[1]q
  url   = %[2]q
}
sink "kafka" "%[1]s_events" {
  table   = %[1]q
  source  = "main"
  topic   = "out.%[1]s"
  updates = %[3]q
}
`

// auditing has PostgreSQL write down each change that it commits, in the form of a history.
const auditing = `
CREATE TABLE audit (at bigserial, name text, id int, change text);
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE r jsonb := to_jsonb(CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END);
BEGIN
  INSERT INTO audit (name, id, change) VALUES (TG_TABLE_NAME, (r->>'id')::int, format('%s %s %s', left(TG_OP, 1), r->>'n', coalesce(r->>'label', '0')));
  RETURN NULL;
END $$;
CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON items FOR EACH ROW EXECUTE FUNCTION audit();
CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON shelved FOR EACH ROW EXECUTE FUNCTION audit();`

// history has the changes of each key in their order: the operation's initial, n and the label.
type history map[int][]string

func (h history) add(op string, id, n, label int) {
	h[id] = append(h[id], fmt.Sprint(op, " ", n, " ", label))
}

func (h history) size() (n int) {
	for _, changes := range h {
		n += len(changes)
	}
	return n
}

func (h history) mustEqual(t *testing.T, what string, want history) {
	t.Helper()
	for id := range want {
		if !slices.Equal(h[id], want[id]) {
			t.Fatalf("%s has for key %d\n%q\nwant\n%q", what, id, h[id], want[id])
		}
	}
	if len(h) != len(want) {
		t.Fatalf("%s has %d keys, want %d", what, len(h), len(want))
	}
}

const shelves = 4

// stock makes events, and knows what changes they must bring.
type stock struct {
	random *rand.Rand
	path   string
	size   int64
	events int
	rows   map[int]int
	labels [shelves]int
	want   map[string]history
}

func (s *stock) write(t *testing.T, events int) {
	t.Helper()
	var lines strings.Builder
	for range events {
		s.events++
		id := s.random.IntN(500)
		n := s.events
		op, format := "I", `{"op":"c","after":{"id":%d,"shelf":%d,"n":%d}}`
		if old, found := s.rows[id]; found && s.random.IntN(8) == 0 {
			n = old
			op, format = "D", `{"op":"d","before":{"id":%d,"shelf":%d,"n":%d}}`
		} else if found {
			op = "U"
		}
		s.rows[id] = n
		if op == "D" {
			delete(s.rows, id)
		}
		fmt.Fprintf(&lines, format+"\n", id, id%shelves, n)
		s.want["items"].add(op, id, n, 0)
		s.want["shelved"].add(op, id, n, s.labels[id%shelves])
	}
	file, err := os.OpenFile(s.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	check(t, err)
	_, err = file.WriteString(lines.String())
	check(t, err)
	check(t, file.Close())
	s.size += int64(lines.Len())
}

// trickle keeps the sinks at work for a random time, so that a kill that follows falls at any point of a delivery.
func (s *stock) trickle(t *testing.T) {
	t.Helper()
	for range 20 + s.random.IntN(60) {
		s.write(t, 80)
		time.Sleep(5 * time.Millisecond)
	}
}

// relabel changes the join index from its other side, once all events are applied.
func (s *stock) relabel(t *testing.T, d *daemon) {
	t.Helper()
	d.process.await(t, "the events to be applied", func() error {
		if at := slices.Collect(maps.Values(d.offsets(t))); !slices.Equal(at, []int64{s.size}) {
			return fmt.Errorf("it is at %v of %d", at, s.size)
		}
		return nil
	})
	shelf := s.random.IntN(shelves)
	s.labels[shelf]++
	d.run(t, "sql", fmt.Sprintf("UPDATE shelves SET label = label + 1 WHERE id = %d", shelf))
	for id, n := range s.rows {
		if id%shelves == shelf {
			s.want["shelved"].add("U", id, n, s.labels[shelf])
		}
	}
}

// delivered waits until every sink has all of the WAL.
func (d *daemon) delivered(t *testing.T) {
	t.Helper()
	d.process.await(t, "the sinks", func() error {
		var status struct {
			Position uint64
			Sinks    []struct {
				Name, State, Error string
				Position           uint64
			}
		}
		check(t, json.Unmarshal(d.run(t, "status", "--format", "json"), &status))
		for _, s := range status.Sinks {
			if s.State != "running" || s.Position < status.Position {
				return fmt.Errorf("the WAL is at %d, and the sink at %+v", status.Position, s)
			}
		}
		return nil
	})
}

// again starts a server that was killed, as it was started before.
func (p *process) again(t *testing.T) *process {
	t.Helper()
	next, err := p.Restart()
	check(t, err)
	return adopt(p.name, next)
}

func lastProcess(name string) (last *process) {
	for _, p := range processes {
		if p.name == name {
			last = p
		}
	}
	return last
}

type sunkRow struct{ ID, N, Label int }

// kafkaHistory reads what is committed. It joins the halves of an update, and counts truncates.
func kafkaHistory(t *testing.T, b *broker, topic string) (h history, truncates int) {
	t.Helper()
	ends := b.ends(t, topic)
	client := b.client(t, kgo.ConsumeTopics(topic), kgo.KeepControlRecords(), kgo.FetchIsolationLevel(kgo.ReadCommitted()))
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	h, last := history{}, map[int32]int64{}
	for len(ends) > 0 {
		fetches := client.PollFetches(ctx)
		check(t, fetches.Err())
		for _, r := range fetches.Records() {
			if at := (partition{r.Topic, r.Partition}); r.Offset+1 >= ends[at] {
				delete(ends, at)
			}
			if r.Attrs.IsControl() {
				continue
			}
			var message struct {
				Payload struct {
					Op            string
					Before, After sunkRow
					Source        struct{ LSN int64 }
				}
			}
			check(t, json.Unmarshal(r.Value, &message))
			e := message.Payload
			if e.Source.LSN <= last[r.Partition] {
				t.Fatalf("in %s, number %d follows %d", topic, e.Source.LSN, last[r.Partition])
			}
			last[r.Partition] = e.Source.LSN
			switch {
			case e.Op == "t":
				truncates++
			case e.Op == "d" && len(r.Headers) == 0:
				h.add("D", e.Before.ID, e.Before.N, e.Before.Label)
			case e.Op == "u", e.Op == "c" && len(r.Headers) > 0:
				h.add("U", e.After.ID, e.After.N, e.After.Label)
			case e.Op != "d":
				h.add("I", e.After.ID, e.After.N, e.After.Label)
			}
		}
	}
	return h, truncates
}

func postgresHistory(t *testing.T, conn *pgx.Conn, table string) history {
	t.Helper()
	h := history{}
	var id int
	var change string
	rows, _ := conn.Query(t.Context(), "SELECT id, change FROM audit WHERE name = $1 ORDER BY at", table)
	_, err := pgx.ForEachRow(rows, []any{&id, &change}, func() error {
		h[id] = append(h[id], change)
		return nil
	})
	check(t, err)
	return h
}

func TestSinksDeliverEachChangeOnceAcrossKills(t *testing.T) {
	// A broker of its own, which the controller takes back soon after a kill.
	b := startKafka(t, "kafka-sinks", nil, "broker.session.timeout.ms=6000\nbroker.heartbeat.interval.ms=500\n")
	defer func() { b.server.Kill() }()
	db := newDatabase(t, "sunk", "")
	url := servers.PostgresURL(postgres(t), db.name)
	d := newDaemon(t, "sinks", b.source()+sunkSchema+fmt.Sprintf(sinkBlocks, "items", url, "changed_columns")+fmt.Sprintf(sinkBlocks, "shelved", url, "delete_insert"))
	dir := filepath.Dir(d.config)
	s := &stock{random: rand.New(rand.NewPCG(*seed, 7)), path: filepath.Join(dir, "items.jsonl"), rows: map[int]int{}, want: map[string]history{"items": {}, "shelved": {}}}
	s.write(t, 0)
	d.start(t)
	d.run(t, "sql", "INSERT INTO shelves VALUES (0, 0), (1, 0), (2, 0), (3, 0)")
	d.delivered(t)
	db.exec(t, auditing)

	began := time.Now()
	rounds := byForm(6, 40)
	restarts := 0
	for round := range rounds {
		s.trickle(t)
		if round%10 == 3 {
			server := lastProcess("postgres")
			server.Kill()
			b.server.Kill()
			s.write(t, 500)
			server.again(t)
			b.server = b.server.again(t)
			restarts++
			if restarts%2 == 1 { // the same process must find its way back
				s.relabel(t, d)
				d.delivered(t)
				s.trickle(t)
			}
		}
		d.crash(t)
		s.relabel(t, d)
		if round == 1 {
			d.run(t, "backup", filepath.Join(dir, "backup"))
		}
		if round%10 == 8 {
			d.delivered(t)
		}
	}
	d.delivered(t)
	conn := connectTo(t, db.name)
	for table, want := range s.want {
		postgresHistory(t, conn, table).mustEqual(t, table+" in PostgreSQL", want)
		got, truncates := kafkaHistory(t, b, "out."+table)
		got.mustEqual(t, table+" in Kafka", want)
		if truncates > 0 {
			t.Fatalf("%s had a second snapshot", table)
		}
	}
	var undone int
	check(t, conn.QueryRow(t.Context(), "SELECT max(at) - count(*) FROM audit").Scan(&undone))
	t.Logf("about %d changes were rolled back in PostgreSQL, and %d of the table's in Kafka", undone, len(b.records(t, "out.items"))-s.want["items"].size())
	t.Logf("%d changes of the table and %d of the join index reached each destination, across %d kills of ingestd and %d of each server, in %s",
		s.want["items"].size(), s.want["shelved"].size(), rounds, restarts, time.Since(began).Round(time.Second))

	// The destinations are ahead of the backup. With its pipeline paused, only a snapshot can take them back.
	d.stop(t)
	check(t, os.RemoveAll(filepath.Join(dir, "data")))
	d.run(t, "restore", filepath.Join(dir, "backup"))
	d.run(t, "pause", "items")
	d.start(t)
	d.delivered(t)
	reader := newDaemon(t, "reader", b.source()+`pipeline "out" {
  source   = "main"
  topics   = ["out.*"]
  format   = "debezium"
  order_by = "source"
  mirror {}
}`)
	reader.catchUp(t)
	for table, sql := range map[string]string{"items": "SELECT id, n, shelf AS label FROM items ORDER BY id", "shelved": "SELECT id, n, label FROM shelved ORDER BY id"} {
		want := query[sunkRow](t, d, sql)
		if !slices.ContainsFunc(want, func(r sunkRow) bool { return r.N != s.rows[r.ID] }) {
			t.Fatalf("the backup of %s is no older than the destinations", table)
		}
		rows, _ := conn.Query(t.Context(), sql)
		got, err := pgx.CollectRows(rows, pgx.RowToStructByPos[sunkRow])
		check(t, err)
		if !slices.Equal(got, want) {
			t.Errorf("after a restore, %s in PostgreSQL has\n%v\nwant\n%v", table, got, want)
		}
		if got := query[sunkRow](t, reader, sql); !slices.Equal(got, want) {
			t.Errorf("after a restore, a reader of %s has\n%v\nwant\n%v", table, got, want)
		}
	}
}
