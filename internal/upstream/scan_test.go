package upstream

import (
	"context"
	"errors"
	"testing"

	"github.com/ingestd/ingestd/internal/value"
)

func TestPagesAreBounded(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.fill()
		text := "text"
		if r.url.Scheme != "postgres" {
			text = "longtext"
		}
		// The large rows come when the limit has grown for the small ones.
		r.exec(`CREATE TABLE keyed (id int PRIMARY KEY, body ` + text + `);
			INSERT INTO keyed SELECT n, repeat('x', CASE WHEN n BETWEEN 5000 AND 5019 THEN 1048576 ELSE 0 END) FROM numbers;
			CREATE TABLE keyless AS SELECT * FROM keyed`)
		for _, name := range []string{"keyed", "keyless"} {
			seen := map[int64]int{}
			must(t, r.Scan(t.Context(), r.all(name), func(rows [][]value.Value) error {
				size := 0
				for _, row := range rows {
					seen[row[0].Int()]++
					size += len(row[1].Str())
					if row[1].Kind() != value.Text || seen[row[0].Int()] > 1 {
						t.Fatalf("%s: row %d came again, or with %s", name, row[0].Int(), row[1].Kind())
					}
				}
				if len(rows) > pageRows || size > pageBytes+1<<20 {
					t.Errorf("%s: a page has %d rows and %d bytes", name, len(rows), size)
				}
				return nil
			}))
			if len(seen) != 10000 {
				t.Errorf("%s: visited %d rows", name, len(seen))
			}
		}
	})
}

func TestNothingIsOpenBetweenPages(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.fill()
		r.exec("CREATE TABLE keyed (id int PRIMARY KEY); INSERT INTO keyed SELECT n FROM numbers")
		pages := 0
		must(t, r.Scan(t.Context(), r.all("keyed"), func([][]value.Value) error {
			pages++
			r.exec("TRUNCATE keyed") // which would wait for a reader
			return nil
		}))
		if pages != 1 {
			t.Errorf("visited %d pages", pages)
		}
	})
}

func TestScanRecoversFromBeingStopped(t *testing.T) {
	onBoth(t, func(t *testing.T, r *rig) {
		r.fill()
		r.exec("CREATE TABLE keyless AS SELECT n, repeat('x', 500) AS body FROM numbers")
		q := r.all("keyless")
		enough := errors.New("enough")
		if err := r.Scan(t.Context(), q, func([][]value.Value) error { return enough }); !errors.Is(err, enough) {
			t.Errorf("got %v, want the visitor's error", err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		err := r.Scan(ctx, q, func([][]value.Value) error {
			cancel()
			return nil
		})
		if !errors.Is(err, context.Canceled) {
			t.Errorf("got %v, want the context's error", err)
		}
		if got := len(r.scan(q).rows); got != 10000 {
			t.Errorf("visited %d rows afterwards", got)
		}
	})
}

func TestFindTakesNullsAndText(t *testing.T) {
	onBoth(t, func(_ *testing.T, r *rig) {
		r.exec(`CREATE TABLE pairs (a varchar(20), b smallint); INSERT INTO pairs VALUES ('x', NULL), ('x', 1), (''' OR true --', 2), ('', 3)`)
		q := r.all("pairs")
		q.Key = []int{0, 1}
		q.Fields[1].Type = value.Bigint
		r.mustHave(r.find(q,
			[]value.Value{value.NewText("x"), {}},
			[]value.Value{value.NewText("x"), value.NewInt(1<<32 + 1)},
			[]value.Value{value.NewText("x\x00y"), value.NewInt(1)},
			[]value.Value{value.NewText("' OR true --"), value.NewInt(2)},
			[]value.Value{value.NewText(""), value.NewInt(3)},
		), " 3", "' OR true -- 2", "x <unknown>")
	})
}

func BenchmarkScanMillion(b *testing.B) {
	for name, newRig := range map[string]func(testing.TB) *rig{"postgres": newPostgresRig, "mysql": newMySQLRig} {
		b.Run(name, func(b *testing.B) {
			r := newRig(b)
			r.fill()
			r.exec(`CREATE TABLE orders (id bigint PRIMARY KEY, customer int, total decimal(12,2), note varchar(40), placed timestamp(6));
				INSERT INTO orders SELECT n * 100 + a.d * 10 + b.d AS id, n, n / 7.0, concat('a note on order ', n), '2024-01-02 03:04:05.678901'
				FROM numbers, digits a, digits b ORDER BY id`)
			q := r.all("orders")
			b.ReportAllocs()
			for b.Loop() {
				must(b, r.Scan(b.Context(), q, func([][]value.Value) error { return nil }))
			}
		})
	}
}
