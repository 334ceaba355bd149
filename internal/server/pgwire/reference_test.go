package pgwire

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"
)

// A transcript in testdata has query strings, one on each line that starts with "> ", and the
// messages that PostgreSQL answered each with. With -record they are asked of PostgreSQL again.

var record = flag.Bool("record", false, "rewrite the transcripts from the server at INGESTD_TEST_POSTGRES")

const referenceTable = `CREATE TABLE t (id bigint PRIMARY KEY, name text, price numeric(12,2), code varchar(5));
	CREATE TABLE g (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (id * 2) STORED)`

func transcripts(tb testing.TB) map[string]string {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		tb.Fatal("no transcripts:", err)
	}
	all := map[string]string{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			tb.Fatal(err)
		}
		all[path] = string(text)
	}
	return all
}

func queriesOf(transcript string) (all []string) {
	for line := range strings.SplitSeq(transcript, "\n") {
		if sql, ok := strings.CutPrefix(line, "> "); ok {
			all = append(all, sql)
		}
	}
	return all
}

func TestAnswersAreThoseOfPostgreSQL(t *testing.T) {
	for path, want := range transcripts(t) {
		t.Run(filepath.Base(path), func(t *testing.T) {
			r := newRig(t)
			if *record {
				want = strings.Join(r.transcribe(r.connectToPostgres(), queriesOf(want)), "\n") + "\n"
				r.must(os.WriteFile(path, []byte(want), 0o600))
			}
			wanted := strings.Split(want, "\n")
			for i, got := range r.transcribe(r.connect(), queriesOf(want)) {
				if got != wanted[i] {
					t.Errorf("%s\n got %s\nwant %s", wanted[i-1], got, wanted[i])
				}
			}
		})
	}
}

// transcribe returns two lines for each query.
func (r *rig) transcribe(c *pgx.Conn, queries []string) (lines []string) {
	for _, sql := range queries {
		lines = append(lines, "> "+sql, r.summarise(c, true, &pgproto3.Query{String: sql}))
	}
	return lines
}

// connectToPostgres connects to a new database with the rig's tables.
func (r *rig) connectToPostgres() *pgx.Conn {
	settings, err := pgx.ParseConfig(os.Getenv("INGESTD_TEST_POSTGRES"))
	r.must(err)
	admin, err := pgx.ConnectConfig(r.Context(), settings)
	r.must(err)
	settings.Database = "pgwire_" + strings.ToLower(rand.Text())
	settings.RuntimeParams["timezone"] = "UTC"
	_, err = admin.Exec(r.Context(), "CREATE DATABASE "+settings.Database)
	r.must(err)
	c, err := pgx.ConnectConfig(r.Context(), settings)
	r.must(err)
	r.Cleanup(func() {
		ctx := context.Background()
		r.must(c.Close(ctx))
		_, err := admin.Exec(ctx, fmt.Sprintf("DROP DATABASE %s WITH (FORCE)", settings.Database))
		r.must(errors.Join(err, admin.Close(ctx)))
	})
	_, err = c.Exec(r.Context(), referenceTable)
	r.must(err)
	return c
}
