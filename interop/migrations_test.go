//go:build interop && linux

package interop

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestMirrorsFollowMigrations(t *testing.T) { onBothDatabases(t, "migrated", mustFollowMigrations) }

// mustFollowMigrations feeds two mirrors from one database. One has only the stream of a connector that is set as
// advised, and must never serve a wrong value. The other has an upstream and a connector with its defaults, and must become whole by itself.
func mustFollowMigrations(t *testing.T, o *origin) {
	e := newEvolving(t, o)
	rounds := byForm(2, 6)
	advised, plain := unique("advised"), unique("plain")
	alone := newDaemon(t, "alone", o.mirrorOf(t, advised, e.renameSetting(rounds), ""))
	helped := newDaemon(t, "helped", o.mirrorOf(t, plain, "", o.upstreamBlock(plain, `verify_every = "5s"`, "repair = true")))
	connectors := []*connector{o.captureAs(t, advised, o.advisedSettings()), o.captureAs(t, plain, defaultSettings())}
	daemons := []*daemon{alone, helped}
	for _, d := range daemons {
		d.start(t)
	}
	// A daemon trusts its upstream once it has seen the copy agree, which in life is long before the first migration.
	helped.process.await(t, "the first comparisons", func() error {
		if compared := strings.Count(helped.discreetLog(t), "event=compared"); compared < len(e.tables) {
			return fmt.Errorf("there have been %d", compared)
		}
		return nil
	})

	awaitConnectors := o.pacer(t, advised, plain)
	migrations := 0
	between := func() {
		e.change(t, e.random.IntN(40))
		awaitConnectors()
		// The pause varies how many migrations a daemon meets at once.
		time.Sleep(time.Duration(e.random.IntN(200)) * time.Millisecond)
		if migrations++; migrations%3 == 0 {
			d := daemons[migrations%len(daemons)]
			d.process.mustBeRunning(t)
			d.process.Kill()
			d.launch(t)
		}
	}
	for round := range rounds {
		e.migrate(t, tracedMigrations, between)
		if !testing.Short() && round%2 == 1 {
			e.crashConnect(t, connectors, awaitConnectors)
		}
		connectors[0].flush(t)
		reachWithRemedies(t, alone, kafka(t).ends(t, e.topicsOf(t, advised)...))
		e.mustServeNothingWrong(t, alone)
	}
	alone.run(t, "verify")
	alone.stop(t)

	daemons = []*daemon{helped}
	e.migrate(t, tracelessMigrations, between)
	e.mustHaveHad(t, slices.Concat(tracedMigrations, tracelessMigrations))
	for _, tb := range e.tables {
		e.touch(t, tb)
	}
	began := time.Now()
	helped.process.await(t, "the copy to become whole", func() error { return e.lacks(t, helped) })
	t.Logf("the copy was whole %.1f s after the last write", time.Since(began).Seconds())
	t.Logf("%s", helped.run(t, "verify", "--upstream"))
	helped.run(t, "verify")
}

// crashConnect has the connectors send their last events again. On PostgreSQL those must not be from before a migration: see pacer.
func (e *evolving) crashConnect(t *testing.T, connectors []*connector, awaitConnectors func()) {
	t.Helper()
	if !e.isMySQL() {
		for _, c := range connectors {
			c.flush(t)
		}
	}
	e.change(t, 100)
	awaitConnectors()
	connect(t).crash(t)
	e.change(t, 100)
	for _, c := range connectors {
		c.flush(t)
	}
}

// renameSetting is what docs/mirrors.md asks for where nothing shows that a table has been renamed.
func (e *evolving) renameSetting(renames int) string {
	if e.isMySQL() {
		return ""
	}
	var pairs []string
	for n := range renames + 1 {
		pairs = append(pairs, fmt.Sprintf(`"public.notes%d" = "notes"`, n))
	}
	return "rename = { " + strings.Join(pairs, ", ") + " }"
}

// topicsOf returns a connector's topics of rows and of DDL.
func (e *evolving) topicsOf(t *testing.T, prefix string) []string {
	t.Helper()
	all, err := kafka(t).admin(t).ListTopics(t.Context())
	check(t, err)
	return slices.DeleteFunc(all.Names(), func(topic string) bool {
		return topic != prefix && !strings.HasPrefix(topic, prefix+"."+e.schema+".")
	})
}

// mirrorStatus is what these tests read of `ingestd status`.
type mirrorStatus struct {
	Pipelines []struct {
		Halt       *struct{ Error, Remedy string }
		Partitions []struct {
			partition
			Offset int64
		}
	}
	Tables []struct {
		Name     string
		Withheld []struct{ Name, Reason string }
		Drift    *struct {
			Reason string
			Gone   bool
		}
	}
}

// statusOf waits for a daemon that may have just been launched.
func statusOf(t *testing.T, d *daemon) (status mirrorStatus) {
	t.Helper()
	d.process.await(t, d.name+" to answer", func() error {
		if out, err := d.try(t, "status", "--check"); len(out) == 0 {
			return err
		}
		return nil
	})
	check(t, json.Unmarshal(d.run(t, "status", "--format", "json"), &status))
	return status
}

// reachWithRemedies is reach for an operator who pastes the remedy of each halt into a shell.
func reachWithRemedies(t *testing.T, d *daemon, ends map[partition]int64) {
	t.Helper()
	d.process.await(t, d.name+" to catch up", func() error {
		p := statusOf(t, d).Pipelines[0]
		if p.Halt != nil {
			// Any other remedy would hide a halt that these migrations should not cause.
			if !strings.Contains(p.Halt.Remedy, "--withhold") {
				t.Fatalf("%s has halted: %+v", d.name, *p.Halt)
			}
			t.Logf("%s: %s", p.Halt.Error, p.Halt.Remedy)
			shell := exec.Command("sh", "-c", p.Halt.Remedy)
			shell.Env = append(os.Environ(), "PATH="+filepath.Dir(d.binary))
			start(t, d.name+"-remedy", shell).succeed(t)
			return errors.New(p.Halt.Error)
		}
		offsets := map[partition]int64{}
		for _, part := range p.Partitions {
			offsets[part.partition] = part.Offset
		}
		for at, end := range ends {
			if offsets[at] < end {
				return fmt.Errorf("%v is at offset %d of %d\n%s", at, offsets[at], end, d.process.Tail())
			}
		}
		return nil
	})
}

// mustServeNothingWrong also fails if a column is neither served nor said to be withheld.
func (e *evolving) mustServeNothingWrong(t *testing.T, d *daemon) {
	t.Helper()
	withheld, drifted := map[string][]string{}, map[string]bool{}
	for _, tb := range statusOf(t, d).Tables {
		drifted[tb.Name] = tb.Drift != nil
		for _, c := range tb.Withheld {
			withheld[tb.Name] = append(withheld[tb.Name], c.Name)
		}
	}
	t.Logf("withheld: %v", withheld)
	for _, tb := range e.tables {
		if tb.needsUpstream {
			continue
		}
		local := tb.name
		if tb == e.notes && !e.isMySQL() {
			local = "notes"
		}
		allowed := allowance{name: local, columns: append(withheld[local], tb.generated), rows: drifted[local] && e.maySplit(local)}
		if err := e.differences(t, d, tb.name, allowed); err != nil {
			t.Error(err)
		}
	}
}

// maySplit reports whether a table is one whose rename can be read only after events of its new name, as MySQL's DDL has
// a topic of its own. Its rows are then in two tables, which both say that they have drifted.
func (e *evolving) maySplit(table string) bool {
	return e.isMySQL() && strings.HasPrefix(table, "notes")
}

// lacks returns what keeps a copy from being whole.
func (e *evolving) lacks(t *testing.T, d *daemon) error {
	t.Helper()
	status := statusOf(t, d)
	if halt := status.Pipelines[0].Halt; halt != nil {
		t.Fatalf("%s has halted: %+v", d.name, *halt)
	}
	for _, tb := range status.Tables {
		if tb.Drift != nil && tb.Drift.Gone && tb.Name != e.notes.name && e.maySplit(tb.Name) {
			t.Logf("%s is left over: %s", tb.Name, tb.Drift.Reason)
			continue
		}
		if tb.Withheld != nil {
			return fmt.Errorf("%s withholds %+v", tb.Name, tb.Withheld)
		}
		if tb.Drift != nil {
			return fmt.Errorf("%s has drifted: %s", tb.Name, tb.Drift.Reason)
		}
	}
	for _, tb := range e.tables {
		if err := e.differences(t, d, tb.name, allowance{}); err != nil {
			return err
		}
	}
	return nil
}
