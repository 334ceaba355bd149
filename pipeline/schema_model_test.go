package pipeline

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// The model of a changing schema. Its parts point at each other, so a rename
// changes one string, and no name is used twice.
type (
	// modelName has the name that the store knows too, for renamed_from.
	modelName struct{ name, stored string }

	liveColumn struct {
		modelName
		typ      string
		fallback int // the default
	}
	liveRow   map[*liveColumn]int
	liveTable struct {
		modelName
		file    string
		filter  bool // on columns[1]
		fed     bool
		columns []*liveColumn // the key first
		dropped []string
		indexes map[string][]*liveColumn // one that ends in the key is unique
		rows    map[int]liveRow
	}
	liveSide struct {
		table     *liveTable
		on, shown *liveColumn
	}
	liveJoin struct {
		kind        string
		left, right liveSide
	}
	// liveTrigger counts its firings in the table tally.
	liveTrigger struct {
		table *liveTable
		after string
	}
)

var widerTypes = map[string][]string{
	"smallint": {"integer"}, "integer": {"bigint", "double", "decimal(12,1)"}, "bigint": {"decimal(22,2)"}, "decimal(12,1)": {"decimal(22,2)"},
}

func (c *liveColumn) kind() string {
	if strings.Contains(c.typ, "int") {
		return "int"
	}
	return c.typ[:2]
}

func (c *liveColumn) printed(n int) string {
	zeros := map[string]string{"decimal(12,1)": "0", "decimal(22,2)": "00"}[c.typ]
	if n == none || zeros == "" {
		return numberText(n)
	}
	return fmt.Sprintf(`"%d.%s"`, n, zeros)
}

func columnNames(columns []*liveColumn) (names []string) {
	for _, c := range columns {
		names = append(names, c.name)
	}
	return names
}

func hclList(names []string) string { return `["` + strings.Join(names, `", "`) + `"]` }

func (n *modelName) renamedFrom() string {
	stored := n.stored
	if n.stored = n.name; stored == "" || stored == n.name {
		return ""
	}
	return fmt.Sprintf("renamed_from = %q", stored)
}

func (t *liveTable) hcl(out *strings.Builder) {
	fmt.Fprintf(out, "table %q {\n%s\nprimary_key = [%q]\n", t.name, t.renamedFrom(), t.columns[0].name)
	for _, c := range t.columns {
		fmt.Fprintf(out, "column %q {\ntype = %q\ndefault = %q\n%s\n}\n", c.name, c.typ, numberText(c.fallback), c.renamedFrom())
	}
	for _, name := range slices.Sorted(maps.Keys(t.indexes)) {
		columns := t.indexes[name]
		fmt.Fprintf(out, "index %q {\ncolumns = %s\nunique = %t\n}\n", name, hclList(columnNames(columns)), columns[len(columns)-1] == t.columns[0])
	}
	if t.filter {
		fmt.Fprintf(out, "range_filter = %q\n", t.columns[1].name)
	}
	if t.dropped != nil {
		fmt.Fprintf(out, "drop_columns = %s\n", hclList(t.dropped))
	}
	if out.WriteString("}\n"); t.fed {
		fmt.Fprintf(out, "pipeline %[1]q {\nsource = \"files\"\ntopics = [%[1]q]\nformat = \"json\"\ntable = %q\n}\n", t.file, t.name)
	}
}

type schemaWorld struct {
	*derivedRig
	rng      *rand.Rand
	config   *config.Config
	names    int
	tables   []*liveTable
	dropped  []string
	joins    map[string]liveJoin
	triggers map[string]liveTrigger
	tally    map[string]int
}

func pickFrom[T any](rng *rand.Rand, list []T) T { return list[rng.IntN(len(list))] }

func dropOne[T any](rng *rand.Rand, named map[string]T) {
	if len(named) > 0 {
		delete(named, pickFrom(rng, slices.Sorted(maps.Keys(named))))
	}
}

func (w *schemaWorld) newName(prefix string) string {
	w.names++
	return fmt.Sprint(prefix, w.names)
}

func (w *schemaWorld) number() int { return w.rng.IntN(7) - 1 }

func (w *schemaWorld) addColumn(t *liveTable) {
	c := &liveColumn{modelName{name: w.newName("c")}, oneOf(w.rng, "smallint", "integer"), w.number()}
	t.columns = append(t.columns, c)
	for _, row := range t.rows {
		row[c] = c.fallback
	}
}

func (w *schemaWorld) addTable() {
	name := w.newName("t")
	t := &liveTable{modelName: modelName{name: name}, file: name, filter: w.rng.IntN(2) == 0, fed: true, indexes: map[string][]*liveColumn{}, rows: map[int]liveRow{}}
	for range 3 {
		w.addColumn(t)
	}
	w.writeFile(t.file, "")
	w.tables = append(w.tables, t)
}

func (w *schemaWorld) side() liveSide {
	t := pickFrom(w.rng, w.tables)
	return liveSide{t, pickFrom(w.rng, t.columns), pickFrom(w.rng, t.columns)}
}

// alter makes one change to the model's schema.
func (w *schemaWorld) alter() {
	t := pickFrom(w.rng, w.tables)
	at := w.rng.IntN(len(t.columns))
	c, inKey := t.columns[at], at == 0 || at == 1 && t.filter
	switch w.rng.IntN(20) {
	case 0, 1:
		w.addColumn(t)
	case 2:
		if at > 1 && c.stored != "" {
			t.columns, t.dropped = slices.Delete(t.columns, at, at+1), append(t.dropped, c.stored)
		}
	case 3:
		c.name = w.newName("c")
	case 4, 5:
		if wider := widerTypes[c.typ]; wider != nil && !inKey {
			c.typ = oneOf(w.rng, wider...)
		} else if inKey {
			c.typ = "bigint"
		}
	case 6:
		if c.stored != "" {
			c.fallback = w.number()
		}
	case 7, 8, 9:
		t.indexes[w.newName("x")] = slices.Compact([]*liveColumn{c, pickFrom(w.rng, t.columns)})
	case 10:
		dropOne(w.rng, t.indexes)
	case 11, 12, 13:
		w.joins[w.newName("j")] = liveJoin{oneOf(w.rng, "JOIN", "LEFT JOIN"), w.side(), w.side()}
	case 14:
		dropOne(w.rng, w.joins)
	case 15:
		w.triggers[w.newName("g")] = liveTrigger{t, oneOf(w.rng, "insert", "update", "delete")}
	case 16:
		dropOne(w.rng, w.triggers)
	case 17:
		t.fed = !t.fed
	case 18:
		t.name = w.newName("t")
	default:
		if len(w.tables) < 3 {
			w.addTable()
		} else if t.stored != "" {
			w.tables, w.dropped = slices.DeleteFunc(w.tables, func(other *liveTable) bool { return other == t }), append(w.dropped, t.stored)
		}
	}
}

// prune drops what has lost its table or a column.
func (w *schemaWorld) prune() {
	lacks := func(t *liveTable, columns ...*liveColumn) bool {
		return !slices.Contains(w.tables, t) || slices.ContainsFunc(columns, func(c *liveColumn) bool { return !slices.Contains(t.columns, c) })
	}
	for _, t := range w.tables {
		maps.DeleteFunc(t.indexes, func(_ string, columns []*liveColumn) bool { return lacks(t, columns...) })
	}
	maps.DeleteFunc(w.triggers, func(_ string, g liveTrigger) bool { return lacks(g.table) })
	maps.DeleteFunc(w.joins, func(_ string, j liveJoin) bool {
		return lacks(j.left.table, j.left.on, j.left.shown) || lacks(j.right.table, j.right.on, j.right.shown) || j.left.on.kind() != j.right.on.kind()
	})
}

func (w *schemaWorld) hcl() string {
	var out strings.Builder
	out.WriteString("table \"tally\" {\ncolumn \"name\" { type = \"text\" }\ncolumn \"n\" { type = \"integer\" }\n}\n")
	for _, t := range w.tables {
		t.hcl(&out)
	}
	for _, name := range slices.Sorted(maps.Keys(w.joins)) {
		j := w.joins[name]
		fmt.Fprintf(&out, "join_index %q {\nsql = \"SELECT l.%s AS p, r.%s AS q FROM %s l %s %s r ON l.%s = r.%s\"\nindex \"by_q\" { columns = [\"q\"] }\n}\n",
			name, j.left.shown.name, j.right.shown.name, j.left.table.name, j.kind, j.right.table.name, j.left.on.name, j.right.on.name)
	}
	for _, name := range slices.Sorted(maps.Keys(w.triggers)) {
		fmt.Fprintf(&out, "trigger %[1]q {\ntable = %q\nafter = %q\nsql = \"UPDATE tally SET n = n + 1 WHERE name = '%[1]s' ELSE INSERT tally ('%[1]s', 1)\"\n}\n",
			name, w.triggers[name].table.name, w.triggers[name].after)
	}
	if w.dropped != nil {
		fmt.Fprintf(&out, "drop_tables = %s\n", hclList(w.dropped))
	}
	return out.String()
}

func (w *schemaWorld) fire(t *liveTable, after string) {
	for name, g := range w.triggers {
		if g == (liveTrigger{t, after}) {
			w.tally[name]++
		}
	}
}

const liveIDs = 16

// upsert sets some columns of a row in the model, and returns their names and values.
func (w *schemaWorld) upsert(t *liveTable) (names, values []string) {
	id := w.rng.IntN(liveIDs)
	row, op := t.rows[id], "update"
	if row == nil {
		row, op = liveRow{}, "insert"
		for _, c := range t.columns {
			row[c] = c.fallback
		}
	}
	for at, c := range t.columns {
		if at == 0 || w.rng.IntN(3) > 0 {
			if row[c] = w.number(); at == 0 {
				row[c] = id
			}
			names, values = append(names, c.name), append(values, numberText(row[c]))
		}
	}
	t.rows[id] = row
	w.fire(t, op)
	return names, values
}

func (w *schemaWorld) write() {
	t := pickFrom(w.rng, w.tables)
	key, from, to := t.columns[0], w.rng.IntN(liveIDs), w.rng.IntN(liveIDs)
	switch row, n := t.rows[from], w.rng.IntN(4); {
	case n == 0 && row != nil:
		w.query(fmt.Sprintf("DELETE %s WHERE %s = %d", t.name, key.name, from))
		delete(t.rows, from)
		w.fire(t, "delete")
	case n == 1 && row != nil && t.rows[to] == nil:
		w.query(fmt.Sprintf("UPDATE %s SET %s = %d WHERE %[2]s = %[4]d", t.name, key.name, to, from))
		delete(t.rows, from)
		t.rows[to], row[key] = row, to
		w.fire(t, "update")
	default:
		names, values := w.upsert(t)
		w.query(fmt.Sprintf("UPSERT INTO %s (%s) VALUES (%s)", t.name, strings.Join(names, ", "), strings.Join(values, ", ")))
	}
}

func (w *schemaWorld) events() {
	for _, t := range w.tables {
		for n := w.rng.IntN(6); t.fed && n > 0; n-- {
			names, fields := w.upsert(t)
			for i, name := range names {
				fields[i] = fmt.Sprintf("%q:%s", name, fields[i])
			}
			w.appendFile(t.file, "{"+strings.Join(fields, ",")+"}\n")
		}
	}
	w.ingest(w.config)
}

func (w *schemaWorld) checkTable(t *liveTable) {
	expect := func(where string, holds func(liveRow) bool) {
		var want []string
		for _, row := range t.rows {
			var cells []string
			for _, c := range t.columns {
				cells = append(cells, c.printed(row[c]))
			}
			if holds(row) {
				want = append(want, strings.Join(cells, " "))
			}
		}
		w.expectRows("SELECT * FROM "+t.name+where, want)
	}
	expect("", func(liveRow) bool { return true })
	for _, c := range t.columns { // through any index or filter that the planner takes for complete
		expect(fmt.Sprintf(" WHERE %s >= 2", c.name), func(row liveRow) bool { return row[c] >= 2 })
	}
}

func (w *schemaWorld) checkJoin(name string, j liveJoin, complete bool) {
	if _, err := w.try("SELECT 1 FROM " + name + " LIMIT 1"); sqlerr.CodeOf(err) == sqlerr.NotReady && !complete {
		return
	}
	var want []string
	for _, l := range j.left.table.rows {
		p, before := j.left.shown.printed(l[j.left.shown]), len(want)
		for _, r := range j.right.table.rows {
			if sqlEqual(l[j.left.on], r[j.right.on]) {
				want = append(want, p+" "+j.right.shown.printed(r[j.right.shown]))
			}
		}
		if len(want) == before && j.kind == "LEFT JOIN" {
			want = append(want, p+" null")
		}
	}
	w.expectRows("SELECT * FROM "+name, want)
}

func (w *schemaWorld) check(complete bool) {
	for _, t := range w.tables {
		w.checkTable(t)
	}
	for name, j := range w.joins {
		w.checkJoin(name, j, complete)
	}
	var tally []string
	for name, n := range w.tally {
		tally = append(tally, fmt.Sprintf("%q %d", name, n))
	}
	w.expectRows("SELECT * FROM tally", tally)
	w.expectSound()
}

// round changes the schema and works under it. It may leave fills unfinished for the
// next, and returns how many writes and power cuts came in the middle of one.
func (w *schemaWorld) round() (writes, cuts int) {
	for range 1 + w.rng.IntN(4) {
		w.alter()
	}
	w.prune()
	w.config = w.mustLoad(w.hcl())
	held := w.rng.IntN(3) > 0
	if w.rng.IntN(4) == 0 {
		w.start()
	}
	if held {
		w.must(w.changeHeld(w.config))
	}
	w.events()
	for range 10 {
		for n := w.rng.IntN(4); held && n > 0; n-- {
			w.backfillChunk()
		}
		midway := 0
		if fills := w.status().Backfills; held && len(fills) > 0 && fills[0].Rows > 0 {
			midway = 1
		}
		if w.rng.IntN(12) > 0 {
			w.write()
			writes += midway
			continue
		}
		w.cutPower(oneOf(w.rng, 0, 50, 100))
		if cuts += midway; held {
			w.holdBackfills()
		}
	}
	w.check(false)
	if w.rng.IntN(2) == 0 {
		w.releaseBackfills()
		w.must(w.shard.Wait(w.t.Context()))
		w.check(true)
	}
	return writes, cuts
}

func TestAnySchemaChangesGiveWhatAModelDoes(t *testing.T) {
	for _, seed := range seeds(t, 6) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			w := &schemaWorld{
				derivedRig: newDerivedRig(t), rng: rand.New(rand.NewPCG(seed, 6)),
				joins: map[string]liveJoin{}, triggers: map[string]liveTrigger{}, tally: map[string]int{},
			}
			w.budget.Batch, w.budget.Replay = 1, oneOf[int64](w.rng, 16<<10, 1<<20) // a fill takes one row a chunk
			w.start()
			w.addTable()
			w.addTable()
			var writes, cuts int
			for range 30 {
				moreWrites, moreCuts := w.round()
				writes, cuts = writes+moreWrites, cuts+moreCuts
			}
			w.releaseBackfills()
			w.must(w.shard.Wait(t.Context()))
			if w.check(true); writes == 0 || cuts == 0 {
				t.Errorf("too little was tried: %d writes and %d power cuts came in the middle of a fill", writes, cuts)
			}
			if steps, _, err := w.shard.Plan(w.config); steps != nil || err != nil {
				t.Errorf("the store does not fit its configuration: %q, %v", steps, err)
			}
		})
	}
}
