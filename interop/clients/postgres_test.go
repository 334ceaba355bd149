//go:build interop

package clients

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/servers"
)

// TestFromPostgres has a PostgreSQL server take the tables, from a dump and through postgres_fdw.
func TestFromPostgres(t *testing.T) {
	t.Parallel()
	daemon, postgres := start(t), startPostgres(t)
	psql := func(t *testing.T, args ...string) string {
		return string(runAgainst(t, daemon, "psql", append([]string{postgres, "--no-psqlrc", "--quiet", "--no-align", "--tuples-only"}, args...)...))
	}
	expect := func(t *testing.T, query, want string) {
		t.Helper()
		if got := strings.TrimSpace(psql(t, "--command", query)); got != want {
			t.Errorf("%s\ngot  %s\nwant %s", query, got, want)
		}
	}
	const kettle = `1|kettle|29.99|{kitchen,steel}|{"watts": 2000}|2026-01-31 08:00:00+00`

	t.Run("pg_dump", func(t *testing.T) {
		dump := filepath.Join(t.TempDir(), "dump.sql")
		if warnings := runAgainst(t, daemon, "pg_dump", "--file", dump); len(warnings) > 0 {
			t.Errorf("pg_dump warns: %s", warnings)
		}
		restored := psql(t, "--command", "CREATE ROLE ingestd", "--file", dump)
		if strings.Count(restored, "ERROR:") != 1 || !regexp.MustCompile(`ERROR: .*ABORT 'kept'`).MatchString(restored) {
			t.Errorf("the trigger, and nothing else, should be refused:\n%s", restored)
		}
		expect(t, "SELECT * FROM products WHERE id = 1", kettle)
		expect(t, "SELECT count(*), (SELECT amount FROM inventory.stock) FROM products", "3|7")
		expect(t, "INSERT INTO orders (id, total) VALUES (1, 101) RETURNING *", "1|new|101.00|t")

		// What ingestd says of its tables, PostgreSQL says of their copies.
		queries, err := os.ReadFile("testdata/reflection.sql")
		must(t, err)
		for query := range strings.SplitSeq(strings.TrimSpace(string(queries)), "\n\n") {
			want := runAgainst(t, daemon, "psql", "--no-psqlrc", "--no-align", "--tuples-only", "--command", query)
			expect(t, query, strings.TrimSpace(string(want)))
		}
	})

	t.Run("postgres_fdw", func(t *testing.T) {
		host, port, err := net.SplitHostPort(daemon)
		must(t, err)
		psql(t, "--set=ON_ERROR_STOP=1", "--set=host="+host, "--set=port="+port, "--set=password="+password, "--file=testdata/foreign.sql")
		expect(t, "SELECT * FROM remote.products WHERE name = 'kettle'", kettle)
		expect(t, "PREPARE q(bigint[]) AS SELECT name FROM remote.products WHERE id = ANY($1) ORDER BY id; EXECUTE q('{1,3}')", "kettle\nlamp")
		expect(t, "SELECT count(*), sum(price) FROM remote.products", "3|49.49")
		expect(t, "SELECT name, amount FROM remote.products JOIN remote.stock USING (id)", "kettle|7")
		expect(t, "SELECT name FROM remote.products WHERE id = (SELECT 2)", "mug")
		expect(t, "ANALYZE remote.products; SELECT reltuples FROM pg_class WHERE oid = 'remote.products'::regclass", "3")
	})
}

func startPostgres(t *testing.T) (url string) {
	dir, err := os.MkdirTemp("", "ingestd-clients") //nolint:usetesting // the server's user cannot enter the parent of t.TempDir
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	server, err := servers.StartPostgres(t.Context(), dir, filepath.Join(t.TempDir(), "log"), "fsync=off")
	must(t, err)
	t.Cleanup(server.Kill)
	return servers.PostgresURL(server.Address, "postgres")
}
