package pgwire

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

// BenchmarkReadByKey runs a prepared statement on one connection, over a Unix socket
// as that is how .ci/run offers PostgreSQL. Its allocations include the client's.
func BenchmarkReadByKey(b *testing.B) {
	const rows = 50_000
	dir := b.TempDir()
	r := newRigAt(b, "unix", dir+"/.s.PGSQL.5432")
	read := func(c *pgx.Conn) func(*testing.B) {
		return func(b *testing.B) {
			b.ReportAllocs()
			var name, code string
			var price pgtype.Numeric
			var took []time.Duration
			for i := 0; b.Loop(); i++ {
				start := time.Now()
				if err := c.QueryRow(b.Context(), "SELECT name, price, code FROM t WHERE id = $1", 1+i*7919%rows).Scan(&name, &price, &code); err != nil {
					b.Fatal(err)
				}
				took = append(took, time.Since(start))
			}
			slices.Sort(took)
			b.ReportMetric(float64(took[len(took)/2]), "median-ns")
		}
	}
	c := r.connect("host="+dir, "port=5432")
	r.insertRows(c, rows)
	b.Run("ingestd", read(c))

	address := os.Getenv("INGESTD_TEST_POSTGRES")
	if address == "" {
		b.Log("set INGESTD_TEST_POSTGRES to compare with PostgreSQL")
		return
	}
	c, err := pgx.Connect(b.Context(), address)
	r.must(err)
	defer func() { r.must(c.Close(b.Context())) }()
	_, err = c.Exec(b.Context(), "CREATE TEMP TABLE t (id bigint PRIMARY KEY, name text, price decimal(12,2), code varchar(5))")
	r.must(err)
	r.insertRows(c, rows)
	b.Run("postgresql", read(c))
}
