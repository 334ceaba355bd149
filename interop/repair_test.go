//go:build interop && linux

package interop

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestRepairUnderWrites(t *testing.T) { onBothDatabases(t, "repaired", mustFindAndMend) }

// balances is a large table and its copy. The traffic writes only odd ids, so differences that are planted at even ones stay.
type balances struct {
	*origin
	rows   int
	prefix string
	copy   *daemon
}

// findings are the counts of `verify --upstream`.
type findings struct{ Missing, Extra, Wrong, Unknown, Mended int }

// comparison is what `verify --upstream` says of a table.
type comparison struct {
	findings
	Rows, Busy int
	Error      string
}

func mustFindAndMend(t *testing.T, o *origin) {
	b := newBalances(t, o)
	// The first load is a repair too, since a snapshot of a million rows with their schemas takes many minutes.
	settings := defaultSettings()
	settings["snapshot.mode"] = "no_data"
	c := o.captureAs(t, b.prefix, settings)
	tr := b.open(t)
	c.awaitRecords(t, b.topics())
	b.copy = newDaemon(t, "balances", b.config(t))
	b.copy.start(t)
	b.copy.reach(t, kafka(t).ends(t, b.topics()...))
	if load := b.verify(t, "the first load", "--repair", "--yes"); load.Missing < b.rows/2 || load.Mended != load.Missing {
		t.Fatalf("the first load has %+v", load)
	}

	b.restart(t)
	b.mustFind(t, "an equal copy", findings{})
	b.restart(t, "rows_per_second = 100000000")
	b.mustFind(t, "an equal copy, unthrottled", findings{})

	planted := b.plant(t)
	b.mustFind(t, "planted differences", planted)
	planted.Mended = planted.Missing + planted.Extra + planted.Wrong
	b.mustFind(t, "their repair", planted, "--repair", "--yes")

	tr.stop()
	t.Logf("the traffic made %d steps", tr.steps.Load())
	c.flush(t)
	b.copy.reach(t, kafka(t).ends(t, b.topics()...))
	check(t, o.differences(t, b.copy, "balances", allowance{}))
	if !testing.Short() {
		b.mustNotBlameTheCopy(t, c)
	}
}

func newBalances(t *testing.T, o *origin) *balances {
	t.Helper()
	b := &balances{origin: o, rows: byForm(20_000, 1_000_000), prefix: unique("balances")}
	o.exec(t, "CREATE TABLE balances (id bigint PRIMARY KEY, owner varchar(40) NOT NULL, amount decimal(12,2), revision integer NOT NULL, opened date)")
	o.exec(t, "INSERT INTO balances VALUES (1, 'first', 1, 0, '2020-02-02')")
	for have := 1; have < b.rows; have *= 2 {
		o.exec(t, "INSERT INTO balances SELECT id + %[1]d, concat('owner of account ', id + %[1]d), id * 0.37, 0, opened FROM balances WHERE id + %[1]d <= %[2]d", have, b.rows)
	}
	o.exec(t, "%s balances", o.either("VACUUM ANALYZE", "ANALYZE TABLE"))
	return b
}

func (b *balances) topics() []string {
	return []string{b.prefix + "." + b.schema + ".balances"}
}

func (b *balances) config(t *testing.T, upstreamSettings ...string) string {
	t.Helper()
	return b.mirrorOf(t, b.prefix, "", b.upstreamBlock(b.prefix, upstreamSettings...))
}

// restart also starts the daemon's peak memory afresh.
func (b *balances) restart(t *testing.T, upstreamSettings ...string) {
	t.Helper()
	b.copy.stop(t)
	b.copy.configure(t, b.config(t, upstreamSettings...))
	b.copy.start(t)
}

// open starts the traffic. Each step changes row 1, which is therefore never the same on both sides for long.
func (b *balances) open(t *testing.T) *traffic {
	t.Helper()
	t.Logf("seed %d", *seed)
	random := rand.New(rand.NewPCG(*seed, 0))
	return startTraffic(t, 10*time.Millisecond, func(ctx context.Context) error {
		// Some ids are beyond the first rows, and half are among few, so that deleted rows come back.
		id := 3 + 2*random.IntN(pick(random, []int{50, b.rows * 6 / 10}))
		statement := pick(random, []string{
			"INSERT INTO balances VALUES (%d, 'new', NULL, 0, NULL) " + b.either("ON CONFLICT DO NOTHING", "ON DUPLICATE KEY UPDATE id = id"),
			"UPDATE balances SET amount = amount + 1, revision = revision + 1 WHERE id = %d",
			"DELETE FROM balances WHERE id = %d",
		})
		return b.write(ctx, fmt.Sprintf(statement, id)+"; UPDATE balances SET revision = revision + 1 WHERE id = 1")
	})
}

// plant makes differences all over the copy, each kind in another number.
func (b *balances) plant(t *testing.T) findings {
	t.Helper()
	random := rand.New(rand.NewPCG(*seed, 1))
	unused := random.Perm(b.rows / 2)
	take := func(n int) string {
		var ids []string
		for _, half := range unused[:n] {
			ids = append(ids, fmt.Sprint(2+2*half))
		}
		unused = unused[n:]
		return strings.Join(ids, ", ")
	}
	for _, statement := range []string{
		"DELETE FROM balances WHERE id IN (" + take(101) + ")",
		fmt.Sprintf("INSERT INTO balances SELECT id + %d, owner, amount, revision, opened FROM balances WHERE id IN (%s)", b.rows, take(53)),
		"UPDATE balances SET amount = amount + 0.01 WHERE id IN (" + take(70) + ")",
		"UPDATE balances SET owner = upper(owner) WHERE id IN (" + take(5) + ")",
		"UPDATE balances SET opened = NULL WHERE id IN (" + take(2) + ")",
	} {
		b.copy.run(t, "sql", statement)
	}
	return findings{Missing: 101, Extra: 53, Wrong: 77}
}

// verify compares the table, and logs what that has cost. It checks that the exit status agrees with the counts.
func (b *balances) verify(t *testing.T, what string, flags ...string) (c comparison) {
	t.Helper()
	began, spent := time.Now(), b.readersCPU(t)
	out, failure := b.copy.try(t, append([]string{"verify", "--upstream", "--format", "json", "balances"}, flags...)...)
	took := time.Since(began).Seconds()
	if err := json.Unmarshal(out, &c); err != nil {
		t.Fatalf("%s: %v, after %v", what, err, failure)
	}
	if equal := c.Error == "" && c.Missing+c.Extra+c.Wrong == c.Mended; equal != (failure == nil) {
		t.Errorf("%s has %+v, but ends with %v", what, c, failure)
	}
	t.Logf("%s: %d rows in %.1f s, %.0f a second, %d busy; %.2f CPU seconds at the source; the daemon's peak is %d MiB",
		what, c.Rows, took, float64(c.Rows)/took, c.Busy, (b.readersCPU(t) - spent).Seconds(), peakMemory(t, b.copy.process)>>20)
	return c
}

func (b *balances) mustFind(t *testing.T, what string, want findings, flags ...string) {
	t.Helper()
	if got := b.verify(t, what, flags...); got.findings != want || got.Error != "" || got.Rows < b.rows/2 {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// mustNotBlameTheCopy changes the source while its connector is stopped. The copy is then behind, but not wrong.
func (b *balances) mustNotBlameTheCopy(t *testing.T, c *connector) {
	t.Helper()
	check(t, c.call(http.MethodPut, c.path+"/stop", nil, nil))
	c.process.await(t, "the connector to stop", func() error {
		var status struct{ Tasks []json.RawMessage }
		if err := c.call(http.MethodGet, c.path+"/status", nil, &status); err != nil || len(status.Tasks) == 0 {
			return err
		}
		return fmt.Errorf("it still has %s", status.Tasks)
	})
	b.exec(t, "UPDATE balances SET revision = -1 WHERE id <= 20; DELETE FROM balances WHERE id = 22")
	if got := b.verify(t, "a stopped connector"); got.findings != (findings{}) || !strings.Contains(got.Error, "on their way") {
		t.Errorf("with the connector stopped: got %+v, want only an error", got)
	}
}
