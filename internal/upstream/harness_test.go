package upstream

import (
	"context"
	"crypto/rand"
	"database/sql"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/value"
)

// rig is a database of a test's own on a real server.
type rig struct {
	Database
	t testing.TB
	// name is the database's, and qualifier is what its tables' names begin with.
	name, qualifier string
	url             url.URL
	exec            func(statements string)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustFail(t testing.TB, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func randomName() string { return "t" + strings.ToLower(rand.Text()) }

func open(t testing.TB, address string) Database {
	db := New(&config.Upstream{UpstreamAddress: config.UpstreamAddress{URL: address}})
	t.Cleanup(db.Close)
	return db
}

// newPostgresRig also makes a role of the database's name, with no privileges.
func newPostgresRig(t testing.TB) *rig {
	address := os.Getenv("INGESTD_TEST_POSTGRES")
	if address == "" {
		t.Skip("INGESTD_TEST_POSTGRES names no server")
	}
	ctx := context.WithoutCancel(t.Context())
	c, err := pgx.ParseConfig(address)
	must(t, err)
	r := &rig{t: t, name: randomName(), qualifier: "public."}
	use := func(create, drop []string) *pgx.Conn {
		conn, err := pgx.ConnectConfig(ctx, c)
		must(t, err)
		t.Cleanup(func() {
			for _, statement := range drop {
				_, _ = conn.Exec(ctx, statement)
			}
			_ = conn.Close(ctx)
		})
		for _, statement := range create {
			_, err := conn.Exec(ctx, statement)
			must(t, err)
		}
		return conn
	}
	use([]string{"CREATE DATABASE " + r.name, "CREATE ROLE " + r.name + " LOGIN"}, []string{"DROP DATABASE " + r.name + " (FORCE)", "DROP ROLE " + r.name})
	c.Database = r.name
	conn := use(nil, nil)
	r.exec = func(statements string) {
		t.Helper()
		_, err := conn.Exec(ctx, statements)
		must(t, err)
	}
	place := url.Values{"host": {c.Host}, "port": {strconv.Itoa(int(c.Port))}}
	r.url = url.URL{Scheme: "postgres", User: url.UserPassword(c.User, c.Password), Path: "/" + r.name, RawQuery: place.Encode()}
	r.Database = open(t, r.url.String())
	return r
}

// newMySQLRig takes the URL of MySQL or MariaDB from INGESTD_TEST_MYSQL. It also makes a user of the database's name.
func newMySQLRig(t testing.TB) *rig {
	address := os.Getenv("INGESTD_TEST_MYSQL")
	if address == "" {
		t.Skip("INGESTD_TEST_MYSQL names no server")
	}
	c, err := config.UpstreamAddress{URL: address}.MySQL()
	must(t, err)
	c.MultiStatements = true
	connector, err := mysql.NewConnector(c)
	must(t, err)
	pool := sql.OpenDB(connector)
	pool.SetMaxOpenConns(1)
	parsed, err := url.Parse(address)
	must(t, err)
	r := &rig{t: t, name: randomName(), url: *parsed}
	r.qualifier = r.name + "."
	r.exec = func(statements string) {
		t.Helper()
		_, err := pool.Exec(statements)
		must(t, err)
	}
	r.exec("SET sql_mode = ''; CREATE USER " + r.name + "; CREATE DATABASE " + r.name + " CHARACTER SET utf8mb4; USE " + r.name)
	t.Cleanup(func() {
		r.exec("UNLOCK TABLES; DROP USER " + r.name + "; DROP DATABASE " + r.name)
		_ = pool.Close()
	})
	r.Database = open(t, address)
	return r
}

func onBoth(t *testing.T, test func(*testing.T, *rig)) {
	t.Run("postgres", func(t *testing.T) { test(t, newPostgresRig(t)) })
	t.Run("mysql", func(t *testing.T) { test(t, newMySQLRig(t)) })
}

// asUser returns the rig as the user of its name sees it.
func (r *rig) asUser() *rig {
	other := *r
	other.url.User = url.User(r.name)
	other.Database = open(r.t, other.url.String())
	return &other
}

func (r *rig) table(name string) *Table {
	r.t.Helper()
	table, err := r.Table(r.t.Context(), r.qualifier+name)
	must(r.t, err)
	if table == nil {
		r.t.Fatalf("there is no table %q", name)
	}
	return table
}

// all returns a query for every column of a table, as its own type, that goes by the primary key.
func (r *rig) all(name string) *Query {
	r.t.Helper()
	q := &Query{Table: r.table(name)}
	for i, c := range q.Table.Columns {
		q.Fields = append(q.Fields, Field{&q.Table.Columns[i], c.Type})
		if slices.Contains(q.Table.Key, c.Name) {
			q.Key = append(q.Key, i)
		}
	}
	return q
}

// fill makes the table `numbers`, whose n runs from 0 to 9999.
func (r *rig) fill() {
	r.exec(`CREATE TABLE digits (d int); INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
		CREATE TABLE numbers AS SELECT a.d + 10 * b.d + 100 * c.d + 1000 * e.d AS n FROM digits a, digits b, digits c, digits e`)
}

// collector keeps what it visits.
type collector struct {
	rows    [][]value.Value
	largest int
}

func (c *collector) visit(rows [][]value.Value) error {
	c.largest = max(c.largest, len(rows))
	for _, row := range rows {
		kept := make([]value.Value, len(row))
		for i, v := range row {
			kept[i] = v.Clone()
		}
		c.rows = append(c.rows, kept)
	}
	return nil
}

// lines returns the rows as sorted text.
func (c *collector) lines() []string {
	var lines []string
	for _, row := range c.rows {
		var cells []string
		for _, v := range row {
			cells = append(cells, show(v))
		}
		lines = append(lines, strings.Join(cells, " "))
	}
	slices.Sort(lines)
	return lines
}

func show(v value.Value) string {
	if v.IsNull() || v.Unsent() {
		return "<" + v.Kind().String() + ">"
	}
	return v.String()
}

func (r *rig) scan(q *Query) *collector {
	r.t.Helper()
	c := &collector{}
	must(r.t, r.Scan(r.t.Context(), q, c.visit))
	return c
}

func (r *rig) find(q *Query, keys ...[]value.Value) *collector {
	r.t.Helper()
	c := &collector{}
	must(r.t, r.Find(r.t.Context(), q, keys, c.visit))
	return c
}

func (r *rig) mustHave(got *collector, want ...string) {
	r.t.Helper()
	if lines := got.lines(); !slices.Equal(lines, want) {
		r.t.Errorf("got %q, want %q", lines, want)
	}
}

// mustPage checks that Scan visits each of a table's rows once, and that Find finds each by its key.
func (r *rig) mustPage(name string, count int) {
	r.t.Helper()
	q := r.all(name)
	scanned := r.scan(q)
	lines := scanned.lines()
	if len(lines) != count || len(slices.Compact(slices.Clone(lines))) != count || scanned.largest > pageRows {
		r.t.Errorf("%s: scanned %d rows, with up to %d in a page; want %d different ones", name, len(lines), scanned.largest, count)
	}
	var keys [][]value.Value
	for _, row := range scanned.rows {
		var key []value.Value
		for _, at := range q.Key {
			key = append(key, row[at])
		}
		keys = append(keys, key)
	}
	if found := r.find(q, keys...).lines(); !slices.Equal(found, lines) {
		r.t.Errorf("%s: found %d of %d rows", name, len(found), len(lines))
	}
}
