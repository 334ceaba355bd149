package pipeline

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/pipeline/repair"
)

var migrationSeeds = flag.Int("migration-seeds", 6, "how many seeds of random migrations to try")

// migratingSource is a table behind Debezium whose columns change. Each migration is followed by an event, so it leaves a trace.
type migratingSource struct {
	rng *rand.Rand
	// connector is "postgresql" or "mysql". sendsDDL says that the topic of schema changes is read.
	connector string
	sendsDDL  bool

	columns []*sourceColumn
	// dropped has the names that can be used again.
	dropped []string
	keys    map[int]bool
	// partitions has the events that are yet to be delivered.
	partitions      [][]string
	position, names int
	story           []string
}

type sourceColumn struct {
	name, kind string
	// declared is what the schema says of it besides its name and its type.
	declared string
	// values are JSON, by the rows' keys.
	values map[int]string
	// mayBeWithheld says that events in their order cannot tell all its values.
	mayBeWithheld bool
}

const (
	migratingKeys  = 8
	optionalColumn = `"optional":true`
)

func (s *migratingSource) newValue(c *sourceColumn) string {
	n := strconv.Itoa(1 + s.rng.IntN(1000))
	if c.kind == "string" {
		return `"s` + n + `"`
	}
	return n
}

func (s *migratingSource) source() string {
	s.position += 10
	if s.connector == "mysql" {
		return fmt.Sprintf(`{"connector":"mysql","db":"d","table":"t","file":"bin.000001","pos":%d,"row":0,"ts_ms":%[1]d}`, s.position)
	}
	return fmt.Sprintf(`{"connector":"postgresql","schema":"d","table":"t","lsn":%d,"sequence":"[\"%d\",\"%[1]d\"]","ts_ms":%[1]d}`, s.position, s.position-5)
}

// write inserts or updates a row, or deletes it, and sends the event.
func (s *migratingSource) write(key int, deletes bool) {
	op := "c"
	if s.keys[key] {
		op = "u"
	}
	fields := []string{`{"field":"id","type":"int32","optional":false}`}
	members := []string{fmt.Sprintf(`"id":%d`, key)}
	for _, c := range s.columns {
		if op == "c" || s.rng.IntN(3) == 0 {
			c.values[key] = s.newValue(c)
		}
		fields = append(fields, fmt.Sprintf(`{"field":%q,"type":%q,%s}`, c.name, c.kind, c.declared))
		members = append(members, fmt.Sprintf(`%q:%s`, c.name, c.values[key]))
	}
	image := "after"
	s.keys[key] = true
	if deletes && op == "u" {
		op, image = "d", "before"
		delete(s.keys, key)
	}
	partition := key % min(len(s.partitions), 3) // a fourth has only DDL
	s.partitions[partition] = append(s.partitions[partition], fmt.Sprintf(
		`{"schema":{"type":"struct","fields":[{"type":"struct","field":"after","fields":[%s]}]},"payload":{"op":%q,%q:{%s},"source":%s}}`+"\n",
		strings.Join(fields, ","), op, image, strings.Join(members, ","), s.source()))
	s.story = append(s.story, fmt.Sprintf("%d: %s %s", s.position, op, members))
}

func (s *migratingSource) alter(clause string) {
	if s.sendsDDL {
		last := len(s.partitions) - 1
		s.partitions[last] = append(s.partitions[last], fmt.Sprintf(`{"source":%s,"databaseName":"d","ddl":%q}`+"\n", s.source(), "ALTER TABLE `t` "+clause))
	}
	s.story = append(s.story, clause)
}

func (s *migratingSource) newName() string {
	if len(s.dropped) > 0 && s.rng.IntN(2) == 0 {
		name := s.dropped[len(s.dropped)-1]
		s.dropped = s.dropped[:len(s.dropped)-1]
		return name
	}
	s.names++
	return fmt.Sprint("c", s.names)
}

func (s *migratingSource) add() {
	c := &sourceColumn{name: s.newName(), kind: "int32", values: map[int]string{}}
	constant := s.newValue(c)
	initial := func() string { return constant }
	var definition string
	switch s.rng.IntN(5) {
	case 0, 1:
		c.declared = optionalColumn
		constant = "null"
	case 2:
		c.declared = `"optional":false,"default":` + constant
		definition = "NOT NULL DEFAULT " + constant
	case 3:
		c.declared = optionalColumn + `,"default":` + constant
		definition = "DEFAULT " + constant
		c.mayBeWithheld = !s.sendsDDL
	default:
		c.declared = `"optional":false`
		if s.connector == "postgresql" {
			c.declared += `,"default":0`
		}
		definition = "NOT NULL AUTO_INCREMENT"
		initial = func() string { return s.newValue(c) }
		c.mayBeWithheld = true
	}
	for _, key := range slices.Sorted(maps.Keys(s.keys)) {
		c.values[key] = initial()
	}
	at := len(s.columns)
	if s.connector == "mysql" {
		at = s.rng.IntN(at + 1)
	}
	s.columns = slices.Insert(s.columns, at, c)
	s.alter("ADD COLUMN " + c.name + " int " + definition)
}

func (s *migratingSource) migrate() {
	if len(s.columns) < 2 || s.rng.IntN(3) == 0 {
		s.add()
		return
	}
	at := s.rng.IntN(len(s.columns))
	switch c := s.columns[at]; s.rng.IntN(6) {
	case 0, 1:
		s.columns = slices.Delete(s.columns, at, at+1)
		s.dropped = append(s.dropped, strings.ToLower(c.name))
		s.alter("DROP COLUMN " + c.name)
	case 2, 3:
		was := c.name
		c.name = s.newName()
		s.dropped = append(s.dropped, strings.ToLower(was))
		c.mayBeWithheld = c.mayBeWithheld || !s.sendsDDL && (s.connector == "mysql" || at == len(s.columns)-1)
		s.alter("RENAME COLUMN " + was + " TO " + c.name)
	case 4:
		s.alter("CHANGE " + c.name + " " + strings.ToUpper(c.name) + " int")
		c.name = strings.ToUpper(c.name)
	default:
		s.retype(c)
	}
}

func (s *migratingSource) retype(c *sourceColumn) {
	switch c.kind {
	case "int32":
		c.kind = "int64"
	case "int64":
		c.kind = "string"
		c.declared = optionalColumn
		c.mayBeWithheld = true
		for _, key := range slices.Sorted(maps.Keys(c.values)) {
			c.values[key] = s.newValue(c)
		}
	}
	s.alter("MODIFY " + c.name + " " + c.kind)
}

// deliver appends some or all of each partition's events to its file.
func (s *migratingSource) deliver(r *rig, all bool) {
	for i, events := range s.partitions {
		n := len(events)
		if !all {
			n *= s.rng.IntN(2)
		}
		r.appendFile(fmt.Sprint("in", i), strings.Join(events[:n], ""))
		s.partitions[i] = events[n:]
		s.story = append(s.story, fmt.Sprintf("-- %d delivered of partition %d", n, i))
	}
}

// expectServed compares every column that is served with the source's, and returns the source's others.
func (s *migratingSource) expectServed(r *rig) (withheld []*sourceColumn) {
	r.t.Helper()
	t := r.shard.Catalog().Table("t")
	served := catalog.Names(t.Visible())
	for _, c := range s.columns {
		if !slices.Contains(served, c.name) {
			if at := t.Column(c.name); at < 0 || t.Columns[at].Withheld == "" {
				r.t.Fatalf("column %s is neither served nor withheld, among %q", c.name, catalog.Names(t.Columns))
			}
			withheld = append(withheld, c)
			continue
		}
		var want []string
		for key := range s.keys {
			want = append(want, fmt.Sprint(key, " ", c.values[key]))
		}
		slices.Sort(want)
		r.expectRows(fmt.Sprintf("SELECT id, %q FROM t", c.name), want)
	}
	if len(served) != 1+len(s.columns)-len(withheld) {
		r.t.Fatalf("the columns %q are served, and the source has %d", served, 1+len(s.columns))
	}
	return withheld
}

const migratingHCL = `
pipeline "p" {
  source = "files"
  topics = [%s]
  format = "debezium"
  mirror {
    keys = { t = ["id"] }
    index "by_c1" {
      table   = "t"
      columns = ["c1"]
    }
  }
}`

func TestEveryValueServedIsTheSourcesThroughRandomMigrations(t *testing.T) {
	for _, c := range []struct {
		name, connector string
		sendsDDL        bool
		partitions      int
	}{
		{"PostgreSQL", "postgresql", false, 1},
		{"PostgreSQL in three partitions", "postgresql", false, 3},
		{"MySQL", "mysql", false, 1},
		{"MySQL with DDL", "mysql", true, 1},
		{"MySQL in three partitions, and DDL in a fourth", "mysql", true, 4},
	} {
		for _, seed := range seeds(t, *migrationSeeds) {
			t.Run(fmt.Sprint(c.name, "/", seed), func(t *testing.T) {
				s := &migratingSource{rng: rand.New(rand.NewPCG(seed, 15)), connector: c.connector, sendsDDL: c.sendsDDL,
					keys: map[int]bool{}, partitions: make([][]string, c.partitions), position: 100}
				t.Cleanup(func() { t.Log(strings.Join(s.story, "\n")) })
				s.check(newRig(t))
			})
		}
	}
}

func (s *migratingSource) check(r *rig) {
	var topics []string
	for i := range s.partitions {
		topics = append(topics, fmt.Sprintf(`"in%d"`, i))
	}
	catchUp := func(all bool) {
		s.deliver(r, all)
		r.restart()
		c, err := r.load(fmt.Sprintf(migratingHCL, strings.Join(topics, ",")))
		r.must(err)
		for err = r.catchUp(c); err != nil; err = r.shard.Wait(r.t.Context()) {
			h := r.status().Pipelines[0].Halt
			_, flags, _ := strings.Cut(h.Remedy, "--column=")
			column, withholds := strings.CutSuffix(flags, " --withhold")
			if !withholds {
				r.t.Fatalf("%v: %+v", err, h)
			}
			s.story = append(s.story, "-- halted: "+h.Error)
			_, err = r.shard.Settle(r.t.Context(), repair.Settle{Table: "t", Column: column, Withhold: true}, unreported)
			r.must(err)
		}
	}
	inOrder := len(s.partitions) == 1
	s.add()
	for key := range migratingKeys {
		s.write(key, false)
	}
	for range 6 {
		for range 1 + s.rng.IntN(3) {
			s.migrate()
			for range 1 + s.rng.IntN(2) {
				s.write(s.rng.IntN(migratingKeys), s.rng.IntN(6) == 0)
			}
		}
		catchUp(inOrder)
		if !inOrder {
			continue
		}
		for _, c := range s.expectServed(r) {
			if !c.mayBeWithheld {
				r.t.Fatalf("column %s is withheld, though the events tell its values", c.name)
			}
		}
	}
	catchUp(true)
	s.write(s.rng.IntN(migratingKeys), false)
	catchUp(true)
	s.expectServed(r)

	for key := range migratingKeys {
		s.write(key, false)
	}
	catchUp(true)
	if withheld := s.expectServed(r); withheld != nil {
		r.t.Fatalf("column %s is withheld after every row has been written again", withheld[0].name)
	}
	r.expectSound()
}
