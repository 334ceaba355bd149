package pipeline

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func upstreamBlock(settings string) string {
	return "upstream {\nurl = \"postgres://localhost/d\"\nrows_per_second = 100000000\n" + settings + "\n}\n"
}

func (r *rig) compare(table string, mend bool) *repair.Comparison {
	r.t.Helper()
	var outcome *repair.Comparison
	err := r.shard.CompareUpstream(r.t.Context(), repair.Compare{Tables: []string{table}, Repair: mend}, unreported, func(c *repair.Comparison) error {
		outcome = c
		return nil
	})
	if outcome == nil {
		r.t.Fatalf("table %s was not compared: %v", table, err)
	}
	return outcome
}

// expectCompared checks the counts of a comparison, given as "missing extra wrong mended".
func (r *rig) expectCompared(table string, mend bool, want string) *repair.Comparison {
	r.t.Helper()
	c := r.compare(table, mend)
	if got := fmt.Sprint(c.Missing, c.Extra, c.Wrong, c.Mended); got != want || c.Error != "" {
		r.t.Fatalf("got %s, want %s: %+v", got, want, c)
	}
	return c
}

func TestPlantedDifferencesAreFoundAndMendedUnderTraffic(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 15))
			s := newSourceModel(newRig(t), "postgresql")
			s.budget.Comparison = 16 << 10 // so that the suspects do not fit at once
			table := s.create("t", "id:int32", "n:int32")
			table.keyless = seed%2 == 1
			const quiet, busy = 150, 20 // the traffic is on the keys from quiet on
			for id := range quiet + busy {
				s.load(table, []string{strconv.Itoa(id), "0"})
			}
			s.configure(upstreamBlock("")+"mirror {\nindex \"by_n\" {\ntable = \"t\"\ncolumns = [\"n\"]\n}\n}", "")
			s.ingest()

			write := func(key string) {
				switch at := table.find(key); {
				case at < 0 || table.keyless && rng.IntN(4) == 0:
					s.insert(table, key, "0")
				case rng.IntN(4) == 0:
					s.remove(table, at)
				default: // so few values that a row often returns to one that it has had
					s.update(table, at, key, strconv.Itoa(rng.IntN(2)))
				}
			}
			s.onRead = func() {
				write(strconv.Itoa(quiet)) // a hot row
				for range rng.IntN(8) {
					write(strconv.Itoa(quiet + rng.IntN(busy)))
				}
			}
			if c := s.expectCompared("t", false, "0 0 0 0"); c.Busy > 0 && !table.keyless {
				t.Errorf("%d rows were not compared", c.Busy)
			}
			s.expectDrift("t", "")

			s.query("DELETE FROM t WHERE id < 40; UPDATE t SET n = NULL WHERE id BETWEEN 40 AND 89; INSERT INTO t VALUES (-1, 0), (-2, 0), (-3, 0)")
			found := "40 3 50"
			if table.keyless { // a row with another value is another row
				s.query("INSERT INTO t VALUES (100, 0)")
				found = "90 54 0"
			}
			s.expectCompared("t", false, found+" 0")
			s.expectDrift("t", "comparison")
			s.expectLogged(1, "event=drifted", "--upstream --repair")
			s.expectCompared("t", true, found+map[bool]string{false: " 93", true: " 144"}[table.keyless])

			s.onRead = nil
			s.ingest()
			s.expectRows("SELECT * FROM t", table.printed())
			s.expectCompared("t", false, "0 0 0 0")
			s.expectLogged(1, "event=drift_ended")
			s.expectSound()
		})
	}
}

func TestARepairDoesNotUndoAChangeThatCameAfterItsRead(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "n:int32")
	s.load(table, []string{"1", "1"}, []string{"2", "2"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	s.query("DELETE FROM t WHERE id = 1; UPDATE t SET n = 0")
	reads := 0
	s.upstream = withMoment(s.upstream, func() {
		if reads++; reads == 1 { // the delete finds no row, so only the watch can tell of it
			s.remove(table, 0)
			s.update(table, 0, "2", "3")
		}
	})
	s.ingest()
	s.compare("t", true)
	if reads == 0 {
		t.Fatal("no row was confirmed")
	}
	s.expectRows("SELECT * FROM t", []string{"2 3"})
}

// hookedDatabase calls a function between the reading of suspects and the wait for the stream.
type hookedDatabase struct {
	upstream.Database
	hook func()
}

func (d hookedDatabase) Now(ctx context.Context) (upstream.Moment, error) {
	d.hook()
	return d.Database.Now(ctx)
}

func withMoment(open upstream.Open, hook func()) upstream.Open {
	return func(u *config.Upstream) upstream.Database { return hookedDatabase{open(u), hook} }
}

func TestNothingDiffersWhileTheConnectorIsBehind(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	s.broker = brokertest.Kafka(t, 1, "s.d.t")
	table := s.create("t", "id:int32", "n:int32")
	s.load(table, []string{"1", "1"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	s.stopped = true
	s.update(table, 0, "1", "2")
	if c := s.compare("t", true); c.Wrong != 0 || !strings.Contains(c.Error, "no connector") {
		t.Fatalf("%+v", c)
	}
	s.expectDrift("t", "")
	s.expectRows("SELECT * FROM t", []string{"1 1"})
	s.stopped = false
	s.expectCompared("t", false, "0 0 0 0")
}

func TestAComparisonRespectsWhereAndTTLAndFiresTriggers(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("orders", "id:int32", "state:string", "made:string", "note:string")
	s.load(table, []string{"1", `"open"`, `"2026-01-31"`, `"a"`}, []string{"2", `"shut"`, `"2026-01-31"`, `"b"`}, []string{"3", `"open"`, `"2020-01-01"`, `"c"`})
	s.configure(upstreamBlock("")+`table = "t"`+"\n"+`where = "state = 'open'"`, `
table "t" {
  column "id" { type = "integer" }
  column "status" {
    type = "text"
    from = "note"
  }
  column "state" { type = "text" }
  column "made" { type = "date" }
  column "local" {
    type    = "integer"
    default = "7"
  }
  primary_key = ["id"]
  ttl {
    column = "made"
    after  = "30d"
  }
}
table "audit" {
  column "id" { type = "integer" }
}
trigger "deleted" {
  table = "t"
  after = "delete"
  sql   = "INSERT INTO audit VALUES (old.id)"
}`)
	s.ingest()
	s.expectCompared("t", false, "0 0 0 0")

	table.rows[0][1] = `"shut"`
	table.rows[1][1] = `"open"`
	s.query("DELETE FROM audit")
	s.expectCompared("t", true, "1 1 0 2")
	s.expectRows("SELECT id, status, local FROM t", []string{`2 "b" 7`})
	s.expectRows("SELECT * FROM audit", []string{"1"})
}

func TestARepairBringsNoValueThatTheStreamKeepsOut(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "n:int32", "email:string", "card:string", "phone:string", "shape:string")
	table.columns[3].more += `,"parameters":{"masked":"true"}`
	table.columns[5].upstream.SourceType = "geometry"
	s.load(table, []string{"1", "1", `"e"`, `"***"`, `"+1"`, `"x"`}, []string{"2", "2", `"e"`, `"***"`, `"+1"`, `"x"`})
	s.configure(upstreamBlock(`ignore = ["t.phone"]`)+`mirror { exclude = ["*.email"] }`, "")
	s.ingest()
	for _, row := range table.rows {
		copy(row[2:], []string{`"secret"`, `"secret"`, `"secret"`, `"y"`})
	}
	table.addColumn("ssn:string", `"secret"`) // the connector may exclude it
	s.query("UPDATE t SET n = 0 WHERE id = 1; DELETE FROM t WHERE id = 2")
	c := s.expectCompared("t", true, "1 0 1 1")
	if len(c.Notes) != 4 || !strings.Contains(c.Obstacle, "snapshot") || c.Equal() {
		t.Errorf("%+v", c)
	}
	s.expectRows("SELECT * FROM t", []string{`1 1 "***" "+1" "x"`})
}

func TestARowThatCannotBeMendedStaysDifferent(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "n:int32")
	s.load(table, []string{"1", "1"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	table.columns[1].kind = "int64"
	table.rows[0][1] = "9999999999"
	if c := s.expectCompared("t", true, "0 0 1 0"); !strings.Contains(c.Obstacle, "cannot hold") {
		t.Errorf("%+v", c)
	}
	s.expectDrift("t", "comparison")
}

func TestWithheldColumnsAreFilledUnasked(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "n:int32")
	s.load(table, []string{"1", "1"}, []string{"2", "2"}, []string{"3", "3"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	s.query("UPDATE t SET n = 0 WHERE id = 3")

	table.addColumn("note:string", `"x"`).more += `,"default":"x"`
	s.update(table, 0, "1", "1", `"y"`)
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{`1 1 "y"`, `2 2 "x"`, `3 0 "x"`})
	s.expectDrift("t", "left 1 of its rows") // which only repair = true mends

	// A type that cannot hold the old values would otherwise halt.
	table.columns[1].kind = "string"
	table.rows = [][]string{{"1", `"a"`, `"y"`}, {"2", `"b"`, `"x"`}, {"3", `"c"`, `"x"`}}
	s.update(table, 0, table.rows[0]...)
	s.ingest()
	s.expectRows("SELECT * FROM t", table.printed())
	s.expectLogged(2, "event=drift_ended", "column=")
}

func TestTheCatalogShowsRenamesThatTheStreamDoesNot(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("a", "id:int32", "name:string", "ssn:string")
	s.load(table, []string{"1", `"x"`, `"secret"`}, []string{"2", `"y"`, `"secret"`})
	s.configure(upstreamBlock("")+"mirror {\nexclude = [\"a.ssn\"]\nindex \"by_name\" {\ntable = \"a\"\ncolumns = [\"name\"]\n}\n}", "")
	s.ingest()

	table.name = "b"
	table.columns[1].name = "title"
	table.columns[2].name = "tax_id"
	if c := s.expectCompared("a", false, "0 0 0 0"); !strings.Contains(fmt.Sprint(c.Notes), `"title" at the source`) {
		t.Errorf("%+v", c)
	}
	s.update(table, 0, "1", `"z"`, `"secret"`)
	s.ingest()
	s.expectTables("b")
	s.expectRows("SELECT * FROM b", []string{`1 "z"`, `2 "y"`})
	s.expectLogged(0, "event=drifted")
	if indexes := s.shard.Catalog().Table("b").Indexes; len(indexes) != 1 {
		t.Errorf("the indexes are %v", indexes)
	}
}

func TestTheCatalogGivesTrueTypes(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	table := s.create("t", "id:int64", "doc:string")
	table.columns[0].upstream = upstream.Column{Type: value.UnsignedBigint, Encoding: catalog.Unsigned}
	table.columns[1].upstream.Type = value.Type{Kind: value.JSON}
	s.load(table, []string{"-1", `"{\"a\": 1}"`}, []string{"2", "null"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	s.expectRows("SELECT id, doc->'a' FROM t", []string{`"18446744073709551615" 1`, `"2" null`})
	s.expectCompared("t", false, "0 0 0 0")
	s.remove(table, 0)
	s.ingest()
	s.expectRows("SELECT id FROM t", []string{`"2"`})
}

func TestTheCatalogTellsJSONFromJSONBAndShowsDimensions(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "plain:string", "parsed:string", "grid:array")
	for at, typ := range map[int]value.Type{1: {Kind: value.JSON}, 2: value.JSONB} {
		table.columns[at].more += `,"name":"io.debezium.data.Json"`
		table.columns[at].upstream.Type = typ
	}
	table.columns[3].more += `,"items":{"type":"int32"}`
	table.columns[3].upstream.Type = value.Type{Kind: value.JSON}
	s.load(table, []string{"1", `"1"`, `"2"`, "[null,null]"}) // the connector cannot convert the inner arrays
	table.rows[0][3] = "[[1],[2]]"
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	var types []string
	for _, c := range s.shard.Catalog().Table("t").Visible() {
		types = append(types, c.Type.String())
	}
	if got := strings.Join(types, " "); got != "integer json jsonb json" {
		t.Errorf("the types are %s", got)
	}
	s.compare("t", true)
	s.expectRows("SELECT * FROM t", []string{"1 1 2 [[1],[2]]"})
}

func TestAnArrayThatItsColumnCannotHoldIsADifferenceWithARemedy(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "grid:array")
	table.columns[1].more += `,"items":{"type":"int32"}`
	table.columns[1].upstream.Type = value.ArrayOf(value.Integer)
	s.load(table, []string{"1", "[null,null]"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	table.rows[0][1] = `"{NULL,NULL}"`
	s.ingest()
	s.expectCompared("t", false, "0 0 0 0")

	table.columns[1].upstream.Type = value.Type{Kind: value.JSON}
	table.rows[0][1] = "[[1],[2]]"
	if c := s.expectCompared("t", true, "0 0 1 0"); !strings.Contains(c.Obstacle, "give the column the type json") {
		t.Errorf("%+v", c)
	}
	s.configure(upstreamBlock("")+"mirror {\ntable \"t\" {\ncolumn \"grid\" { type = \"json\" }\n}\n}", "")
	s.compare("t", true)
	s.expectRows("SELECT * FROM t", []string{"1 [[1],[2]]"})
}

func TestAGeneratedColumnIsComputedOnceTheStreamLacksIt(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "twice:int32", "odd:int32", "n:int32")
	table.columns[1].upstream.Generated = "(n * 2)"
	table.columns[2].upstream.Generated = "no_such_function(n)"
	s.load(table, []string{"1", "2", "0", "1"}, []string{"2", "4", "0", "2"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	s.update(table, 0, "1", "10", "0", "5")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1 5 10", "2 2 4"})
	s.expectCompared("t", false, "0 0 0 0")

	table.rows[1][1] = "5"
	if c := s.expectCompared("t", true, "0 0 1 0"); !strings.Contains(c.Obstacle, "computed here") {
		t.Errorf("%+v", c)
	}
}

// partitioned makes a table, and returns its two partitions, with a row each. The second has its columns in another order.
func partitioned(s *sourceModel, keyless bool) (first, second *capturedTable) {
	root := s.create("t", "id:int32", "a:int32", "b:int32")
	first = s.create("t_1", "id:int32", "a:int32", "b:int32")
	second = s.create("t_2", "id:int32", "b:int32", "a:int32")
	root.partitioned = true
	first.root, second.root = root, root
	root.keyless, first.keyless, second.keyless = keyless, keyless, keyless
	s.load(first, []string{"1", "10", "100"})
	s.load(second, []string{"2", "200", "20"})
	s.load(root, []string{"1", "10", "100"}, []string{"2", "20", "200"})
	root.rows = nil
	return first, second
}

func TestPartitionsGoToTheirRoot(t *testing.T) {
	for _, keyless := range []bool{false, true} {
		t.Run(fmt.Sprint("keyless=", keyless), func(t *testing.T) {
			s := newSourceModel(newRig(t), "postgresql")
			first, second := partitioned(s, keyless)
			s.configure(upstreamBlock("")+"mirror {}", "")
			for n := range 3 {
				s.update(first, 0, "1", strconv.Itoa(n), "100")
				s.update(second, 0, "2", "200", strconv.Itoa(n))
			}
			s.ingest("s.d.t_1", "s.d.t_2")
			s.ingest() // the root's own snapshot comes late
			s.expectTables("t")
			s.expectRows("SELECT * FROM t", []string{"1 2 100", "2 2 200"})
			if history := s.shard.Catalog().Table("t").Mirror.History; len(history) != 1 {
				t.Errorf("the history has %d schemas", len(history))
			}

			first.rows = nil
			s.emit(first, "t", nil, nil)
			s.ingest()
			s.expectRows("SELECT * FROM t", []string{"2 2 200"})
			s.expectLogged(1, "event=drift_ended")
		})
	}
}

func TestAnUpstreamThatIsAddedLaterThawsARoot(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	first, _ := partitioned(s, false)
	keys := `mirror { keys = { t = ["id"], t_1 = ["id"], t_2 = ["id"] } }`
	s.configure(keys, "")
	s.update(first, 0, "1", "11", "100")
	s.ingest()
	s.configure(upstreamBlock("")+keys, "")
	s.ingest()
	s.insert(first, "3", "30", "300")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1 11 100", "2 20 200", "3 30 300"})
	s.expectDrift("t", "")
	s.expectDrift("t_1", "partition")
}

func TestIngestionGoesOnWithoutTheUpstream(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32")
	s.load(table, []string{"1"})
	s.down = errors.New("refused")
	s.configure(upstreamBlock("")+`mirror { keys = { t = ["id"] } }`, "")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1"})
	s.expectLogged(1, "event=upstream_down")

	s.down = nil
	s.tables = nil
	s.ingest()
	s.expectDrift("t", "no longer has it")
	s.expectRows("SELECT * FROM t", []string{"1"})
}

func TestTheDaemonComparesAfterARewriteAndOnItsSchedule(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "n:int32")
	s.load(table, []string{"1", "1"}, []string{"2", "0"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	table.rows[0][1] = "2"
	s.ingest()
	s.expectLogged(0, "event=compared")

	table.rewrites++
	s.ingest()
	s.expectDrift("t", "comparison")
	s.expectRows("SELECT n FROM t WHERE id = 1", []string{"1"})

	scheduled := upstreamBlock("verify_every = \"1h\"\nrepair = true") + "mirror {}"
	s.configure(scheduled, "")
	s.ingest()
	s.expectRows("SELECT n FROM t WHERE id = 1", []string{"2"})
	table.rows[0][1] = "3"
	s.ingest()
	s.expectRows("SELECT n FROM t WHERE id = 1", []string{"2"})

	s.elapsed = 2 * time.Hour
	s.configure(scheduled, "")
	s.shard.Ingest(false)
	s.awaitState(func() bool { return slices.Equal(s.query("SELECT n FROM t WHERE id = 1"), []string{"3"}) })
}

func TestTheDaemonDoesNotEmptyTheCopyForAnUnknownUpstream(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32")
	s.load(table, []string{"1"}, []string{"2"}, []string{"3"})
	table.rows = table.rows[:1]
	s.configure(upstreamBlock("repair = true")+"mirror {}", "")
	s.ingest()
	s.expectRows("SELECT count(*) FROM t", []string{"3"})
	s.expectLogged(1, "event=compare_failed", "check the url")

	s.compare("t", true)
	table.rows = nil
	table.rewrites++
	s.ingest()
	s.expectRows("SELECT * FROM t", nil)
}

func TestAnExcludedColumnStaysOutUnderAnyName(t *testing.T) {
	for name, migrate := range map[string]func(*capturedTable){
		"its name is used again": func(table *capturedTable) {
			table.columns[2].name = "ssn_old"
			table.addColumn("ssn:string", `"secret"`)
		},
		"it takes the name of a dropped one": func(table *capturedTable) {
			table.dropColumn(1)
			table.columns[1].name = "note"
		},
		"it swaps names": func(table *capturedTable) { table.columns[1].name, table.columns[2].name = "ssn", "note" },
		"it is renamed":  func(table *capturedTable) { table.columns[2].name = "tax_id" },
	} {
		for _, behind := range []bool{false, true} {
			if behind && name == "it takes the name of a dropped one" { // that leaves no trace at all
				continue
			}
			t.Run(fmt.Sprint(name, " behind=", behind), func(t *testing.T) {
				s := newSourceModel(newRig(t), "postgresql")
				table := s.create("t", "id:int32", "note:string", "ssn:string")
				for id := range 3 {
					s.load(table, []string{strconv.Itoa(id), `"a"`, `"secret"`})
				}
				s.configure(upstreamBlock("")+`mirror { exclude = ["t.ssn"] }`, "")
				check := func() {
					s.compare("t", true)
					if rows := s.query("SELECT * FROM t"); strings.Contains(fmt.Sprint(rows), "secret") {
						t.Fatal(rows)
					}
				}
				if !behind {
					s.ingest()
				}
				migrate(table)
				if !behind {
					check()
				}
				s.update(table, 0, table.rows[0]...)
				s.ingest()
				check()
				s.expectLogged(0, "no such column")
			})
		}
	}
}

func TestAMirrorThatExcludesWaitsForTheCatalog(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	partitioned(s, false)
	s.down = errors.New("refused")
	s.configure(upstreamBlock("")+`mirror { exclude = ["t.b"] }`, "")
	s.deliver()
	s.shard.Ingest(false)
	s.awaitState(func() bool { return s.status().Pipelines[0].Halt != nil })
	s.expectTables()
	s.mu.Lock()
	s.down = nil
	s.mu.Unlock()
	s.awaitState(func() bool { return s.status().Pipelines[0].Events == 4 })
	s.expectRows("SELECT * FROM t", []string{"1 10", "2 20"})
}

func TestThePartitionsOfAnExcludedTableAreLeftOut(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	partitioned(s, false)
	s.configure(upstreamBlock("")+`mirror { exclude_tables = ["t"] }`, "")
	s.ingest()
	s.expectTables()
}

func TestADroppedColumnGoesFromAQuietTable(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "a:int32", "b:int32")
	s.load(table, []string{"1", "1", "1"}, []string{"2", "2", "2"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	table.dropColumn(1)
	s.ingest()
	s.expectRows("SELECT * FROM t", table.printed())
	table.addColumn("a:int32", "null")
	s.update(table, 0, "1", "5", "6")
	s.ingest()
	s.expectRows("SELECT * FROM t", table.printed())

	// The last column comes back with the very schema that the table had before.
	table.dropColumn(2)
	s.ingest()
	table.addColumn("a:int32", "7")
	s.update(table, 0, "1", "5", "8")
	s.ingest()
	s.expectRows("SELECT * FROM t", table.printed())
}

func TestAnotherDatabaseSpoilsNothing(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	lookup, table := s.create("a", "id:int32"), s.create("t", "id:int32", "n:int32")
	s.load(lookup, []string{"1"})
	for id := range 20 {
		s.load(table, []string{strconv.Itoa(id), "1"})
	}
	table.addColumn("x:int32", "4").more = `"optional":true,"default":4`
	s.update(table, 0, "0", "1", "5")
	for id := range table.rows {
		table.rows[id] = []string{strconv.Itoa(id), "9", "9"}
	}
	for _, settings := range []string{"", "repair = true"} {
		s.configure(upstreamBlock(settings)+"mirror {}", "")
		s.ingest()
		s.expectRows("SELECT * FROM t WHERE id < 2", []string{"0 1", "1 1"})
	}
}

func TestSeededTablesDoNotSpeakForAnEmptyDatabase(t *testing.T) {
	for _, lookupFirst := range []bool{false, true} {
		s := newSourceModel(newRig(t), "postgresql")
		s.configure(upstreamBlock("repair = true")+"mirror {}", "")
		fill := func(name string, rows int) *capturedTable {
			table := s.create(name, "id:int32")
			var all [][]string
			for id := range rows {
				all = append(all, []string{strconv.Itoa(id)})
			}
			s.load(table, all...)
			return table
		}
		fill("countries", 25)
		if lookupFirst {
			s.ingest()
		}
		fill("orders", 60).rows = nil
		users := fill("users", 10)
		users.rows = users.rows[:1]
		s.ingest()
		s.expectRows("SELECT count(*) FROM orders", []string{"60"})
		s.expectRows("SELECT count(*) FROM users", []string{"10"})
		s.expectDrift("orders", "check the upstream's url")
	}
}

func TestATableIsTakenForSwollenOnlyIfAGoodPartOfItAgrees(t *testing.T) {
	for left, want := range map[int]string{1: "100", 20: "20"} {
		s := newSourceModel(newRig(t), "postgresql")
		countries, users := s.create("countries", "id:int32"), s.create("users", "id:int32")
		for id := range 100 {
			s.load(users, []string{strconv.Itoa(id)})
			if id < 15 {
				s.load(countries, []string{strconv.Itoa(id)})
			}
		}
		users.rows = users.rows[:left]
		s.configure(upstreamBlock("repair = true")+"mirror {}", "")
		s.ingest()
		s.expectRows("SELECT count(*) FROM users", []string{want})
	}
}

func TestTheRestOfTheCopySpeaksForATableThatWasTruncated(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	kept, emptied := s.create("kept", "id:int32"), s.create("emptied", "id:int32")
	s.load(kept, []string{"1"}, []string{"2"}, []string{"3"})
	s.load(emptied, []string{"1"}, []string{"2"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	s.expectLogged(0, "event=compared")

	emptied.rows = nil
	emptied.rewrites++
	s.configure(upstreamBlock("repair = true")+"mirror {}", "")
	s.ingest()
	s.expectRows("SELECT * FROM emptied", nil)
}

func TestAnotherDatabaseDropsNoColumn(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "a:int32")
	s.load(table, []string{"1", "5"})
	table.rows = nil
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	table.dropColumn(1)
	s.ingest()
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1 5"})
}

func TestTheDaemonDoesNotMakeItsOwnEvidenceForAnUpstream(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32")
	s.load(table, []string{"1"})
	table.rows = [][]string{{"1"}, {"12"}, {"13"}}
	s.configure(upstreamBlock("repair = true")+"mirror {}", "")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1"})
}

func TestRowsThatAreFilteredOutDoNotSpeakForAnUpstream(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32")
	s.load(table, []string{"1"})
	table.rows = [][]string{{"11"}, {"12"}, {"13"}}
	s.configure(upstreamBlock("repair = true")+"table = \"t\"\nwhere = \"id < 10\"", "table \"t\" {\ncolumn \"id\" { type = \"integer\" }\nprimary_key = [\"id\"]\n}")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1"})
}

func TestAColumnThatTheCatalogShowsToBeNewIsNoExcludedOne(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "email:string")
	s.load(table, []string{"1", `"secret"`}, []string{"2", `"secret"`})
	s.configure(upstreamBlock("")+`mirror { exclude = ["*.email"] }`, "")
	s.ingest()
	table.dropColumn(1)
	table.addColumn("age:int32", "null")
	s.update(table, 0, "1", "3")
	s.ingest()
	s.expectRows("SELECT * FROM t", table.printed())
}

func TestARepairDoesNotChooseAmongRowsThatItCannotTellApart(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "a:int32", "b:int32")
	table.keyless = true
	s.load(table, []string{"1", "1"}, []string{"1", "2"})
	s.configure(upstreamBlock(`ignore = ["t.b"]`)+"mirror {}", "")
	s.ingest()
	table.rows = table.rows[1:]
	if c := s.expectCompared("t", true, "0 1 0 0"); !strings.Contains(c.Obstacle, "not compared") {
		t.Errorf("%+v", c)
	}
}

func TestATableWithNoKeyIsNotMendedOnSilenceAlone(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	s.broker = brokertest.Kafka(t, 1, "s.d.t")
	table := s.create("t", "n:int32")
	table.keyless = true
	s.load(table, []string{"1"})
	s.configure(upstreamBlock("")+"mirror {}", "")
	s.ingest()
	s.stopped = true
	s.hasReplica = true
	s.insert(table, "2")
	if c := s.expectCompared("t", true, "1 0 0 0"); c.Obstacle != "unnamed" {
		t.Errorf("%+v", c)
	}
	s.ingest()
	s.expectRows("SELECT * FROM t", table.printed())
}
