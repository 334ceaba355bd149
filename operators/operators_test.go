package operators_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/wal"
)

// A row is written as three digits, the first its key. A dot is NULL, and an underscore a column left out.

func newTable(indexes ...*catalog.Index) *catalog.Table {
	return &catalog.Table{ID: 1, Name: "t", Version: 1, Key: []int{0}, Indexes: indexes, Columns: []catalog.Column{
		{Name: "id", Type: value.Bigint}, {Name: "a", Type: value.Bigint}, {Name: "b", Type: value.Bigint},
	}}
}

func index(unique bool, columns ...int) *catalog.Table {
	return newTable(&catalog.Index{ID: 2, Name: "x", Columns: columns, Unique: unique})
}

func digit(c byte) value.Value {
	if c == '.' {
		return value.Value{}
	}
	return value.NewInt(int64(c - '0'))
}

// parseChange reads "old>new", where either may be empty, and "?" for old makes the write blind.
func parseChange(t *catalog.Table, text string) *change.Row {
	side := func(text string) (value.Row, []byte) {
		if len(text) != 3 {
			return nil, nil
		}
		row := value.Row(value.AppendRow(nil, t.Version, []value.Value{digit(text[0]), digit(text[1]), digit(text[2])}))
		return row, t.AppendKey(nil, row.Cells(nil))
	}
	before, after, _ := strings.Cut(text, ">")
	c := &change.Row{Table: t, Blind: before == "?"}
	c.Old, c.OldKey = side(before)
	c.New, c.NewKey = side(after)
	return c
}

func rowText(row value.Row) (text string) {
	if row == nil {
		return ""
	}
	for _, cell := range row.Cells(nil) {
		switch {
		case cell.Unsent():
			text += "_"
		case cell.IsNull():
			text += "."
		default:
			text += strconv.FormatInt(cell.Value(value.Int).Int(), 10)
		}
	}
	return text
}

func keyText(key []byte) (text string) {
	for len(key) > 0 {
		rest := value.SkipKey(key, value.Bigint)
		for _, c := range []byte(".0123456789") {
			if string(value.AppendKey(nil, digit(c))) == string(key[:len(key)-len(rest)]) {
				text += string(c)
			}
		}
		key = rest
	}
	return text
}

// store answers only Get, which is all that the operators ask.
type store struct {
	overlay.Store
	values map[string][]byte
}

func (s store) Get(key []byte) ([]byte, error) { return s.values[string(key)], nil }

// apply stores the writes and lists them: "+t1" sets row 1, "-x51" deletes an entry, and "+x5=1" sets one with a value.
func (s store) apply(t *testing.T, writes *overlay.Overlay) string {
	t.Helper()
	writes.Close()
	var listed []string
	for _, run := range writes.Runs() {
		must(t, run.Each(func(key, val []byte) error {
			space, rest := kv.Cut(key)
			text := "x" + keyText(rest)
			if space == newTable().Keyspace() {
				text = "t" + keyText(rest)
			} else if len(val) > 0 {
				text += "=" + keyText(val)
			}
			if val == nil {
				delete(s.values, string(key))
				listed = append(listed, "-"+text)
			} else {
				s.values[string(key)] = slices.Clone(val)
				listed = append(listed, "+"+text)
			}
			return nil
		}))
	}
	return strings.Join(listed, " ")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type outcome struct {
	writes, records, errors string
	growth                  change.Size
}

// batch applies each change behind a savepoint. It also checks that the
// operation counter settles, and that the log alone makes the same writes.
func (s store) batch(t *testing.T, table *catalog.Table, changes string) (got outcome) {
	t.Helper()
	writes, records := overlay.New(s, nil), new(wal.Batch)
	txn := operators.Begin(writes, records)
	for text := range strings.FieldsSeq(changes) {
		savepoint := txn.Savepoint()
		if err := txn.Apply(parseChange(table, text)); err != nil {
			got.errors += fmt.Sprint(sqlerr.CodeOf(err), " ", err)
			txn.RollbackTo(savepoint)
		}
	}
	txn.ReleaseSavepoints()
	got.growth = txn.Growth()[table.ID]

	log, err := wal.Open(wal.Options{FS: vfs.NewMem(), Dir: "wal", SegmentBytes: 1 << 20, Random: rand.NewPCG(1, 2)}, 0)
	must(t, err)
	records.Add(wal.Record{Type: wal.Commit})
	must(t, log.Append(records))
	redone, logged := overlay.New(nil, nil), []string{}
	must(t, log.Read(0, func(_ uint64, r wal.Record) error {
		if r.Type != wal.Commit {
			logged = append(logged, fmt.Sprintf("%s %s>%s", r.Type, rowText(r.Old), rowText(r.New)))
			return operators.Begin(redone, new(wal.Batch)).Redo(table, r)
		}
		return nil
	}))
	replica := store{values: maps.Clone(s.values)}
	got.writes, got.records = s.apply(t, writes), strings.Join(logged, ", ")
	if again := replica.apply(t, redone); again != got.writes || !maps.EqualFunc(s.values, replica.values, slices.Equal) {
		t.Errorf("the log writes %q, and the batch wrote %q", again, got.writes)
	}
	return got
}

func TestOperators(t *testing.T) {
	const (
		takenKey   = `23505 duplicate key value violates the primary key of table "t": another row has the same (id)`
		takenValue = `23505 duplicate key value violates unique index x of table "t": another row has the same (a)`
	)
	plain, unique, pair, uniquePair := index(false, 1), index(true, 1), index(false, 1, 2), index(true, 1, 2)
	rows := func(n int64) change.Size { return change.Size{Rows: n} }
	for _, c := range []struct {
		name            string
		table           *catalog.Table
		stored, changes string
		want            outcome
	}{
		{"an equal value writes no entry", plain, ">150", "150>157", outcome{writes: "+t1", records: "upsert 15_>157"}},
		{"another value moves the entry", plain, ">150", "150>120", outcome{writes: "+t1 +x21 -x51", records: "upsert 15_>120"}},
		{"a new row only inserts", plain, ">150", ">220", outcome{writes: "+t2 +x22", records: "insert >220", growth: rows(1)}},
		{"a delete takes the entry", plain, ">150", "150>", outcome{writes: "-t1 -x51", records: "delete 15_>", growth: rows(-1)}},
		{"NULL has no entry", plain, "", ">1.0", outcome{writes: "+t1", records: "insert >1.0", growth: rows(1)}},
		{"to NULL", plain, ">150", "150>1.0", outcome{writes: "+t1 -x51", records: "upsert 15_>1.0"}},
		{"from NULL", plain, ">1.0", "1.0>150", outcome{writes: "+t1 +x51", records: "upsert 1._>150"}},
		{"only a first NULL leaves a row out", pair, "", ">1.5 >25.", outcome{writes: "+t1 +t2 +x5.2", records: "insert >1.5, insert >25.", growth: rows(2)}},
		{"a second column moves the entry", pair, ">150", "150>151", outcome{writes: "+t1 -x501 +x511", records: "upsert 150>151"}},
		{"a new key moves row and entry", plain, ">150", "150>250", outcome{writes: "-t1 +t2 -x51 +x52", records: "upsert 15_>250"}},
		{"a new key repoints a unique entry", unique, ">150", "150>250", outcome{writes: "-t1 +t2 +x5=2", records: "upsert 15_>250"}},
		{"an insert needs a free key", plain, ">150", ">120", outcome{errors: takenKey}},
		{"so does a move", plain, ">150 >260", "150>250", outcome{errors: takenKey}},
		{"a stored value is taken", unique, ">150 >260", "260>250", outcome{errors: takenValue}},
		{"so is one of the same batch", unique, "", ">150 >250 >360",
			outcome{writes: "+t1 +t3 +x5=1 +x6=3", records: "insert >150, insert >360", errors: takenValue, growth: rows(2)}},
		{"a value that was given up is free", unique, ">150", "150>160 >250",
			outcome{writes: "+t1 +t2 +x5=2 +x6=1", records: "upsert 15_>160, insert >250", growth: rows(1)}},
		{"NULLs never clash", uniquePair, ">15.", ">25.", outcome{writes: "+t2 +x5.2", records: "insert >25.", growth: rows(1)}},
		{"writes are coalesced and records are not", plain, "", ">150 150>160 160>", outcome{records: "insert >150, upsert 15_>160, delete 16_>"}},
		{"a blind write is an upsert", newTable(), ">150", "?>160 ?>270",
			outcome{writes: "+t1 +t2", records: "upsert >160, upsert >270", growth: change.Size{Blind: 2}}},
		{"a blind write may hide a stored row", newTable(), ">150", "?>160 160>",
			outcome{writes: "-t1", records: "upsert >160, delete 1__>", growth: change.Size{Rows: -1, Blind: 1}}},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := store{values: map[string][]byte{}}
			s.batch(t, c.table, c.stored)
			if got := s.batch(t, c.table, c.changes); got != c.want {
				t.Errorf("\n got %+v\nwant %+v", got, c.want)
			}
		})
	}
}

func TestRollbackUndoesWholeChanges(t *testing.T) {
	s, table, records := store{values: map[string][]byte{}}, index(false, 1), new(wal.Batch)
	writes := overlay.New(s, nil)
	txn := operators.Begin(writes, records)
	must(t, txn.Apply(parseChange(table, ">150")))
	savepoint := txn.Savepoint()
	must(t, txn.Apply(parseChange(table, "150>160")))
	must(t, txn.Apply(parseChange(table, ">270")))
	txn.RollbackTo(savepoint)
	txn.ReleaseSavepoints()
	if got, grown := s.apply(t, writes), txn.Growth()[table.ID]; got != "+t1 +x51" || records.Len() != 1 || grown.Rows != 1 {
		t.Errorf("left are %q, %d records and %+v", got, records.Len(), grown)
	}
}

func TestAKeyThatIsTooLongIsRefused(t *testing.T) {
	for at, place := range []string{`(id) is too long for the primary key`, `(a) is too long for index "x"`} {
		table, values := index(false, 1), []value.Value{digit('1'), digit('2'), digit('3')}
		table.Columns[at].Type, values[at] = value.Type{Kind: value.Text}, value.NewText(strings.Repeat("k", 3*kv.MaxKeyBytes))
		row := value.Row(value.AppendRow(nil, table.Version, values))
		err := operators.Begin(overlay.New(store{}, nil), new(wal.Batch)).Apply(&change.Row{Table: table, New: row, NewKey: table.AppendKey(nil, row.Cells(nil))})
		if sqlerr.CodeOf(err) != sqlerr.LimitExceeded || !strings.Contains(err.Error(), place) {
			t.Errorf("got %.200v, want %q", err, place)
		}
	}
}
