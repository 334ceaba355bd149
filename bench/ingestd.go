package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/orders/orderstest"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/servers"
	"github.com/ingestd/ingestd/pipeline"
)

// memory is every contestant's budget. The peers' shares of it are in peers/ and in their JVMs' options.
const memory = 512 * mib

// A setup is a way to run ingestd. It must leave the orders as the default rule would.
type setup struct {
	// table is orders.TableHCL, and rule defaultRule, if left out.
	table, rule string
	// pipeline is more of the pipeline's settings.
	pipeline string
	// joined adds a join index of the orders and all their customers.
	joined bool
	// cores, unless zero, is how many it may run on.
	cores int
}

const defaultRule = `table = "orders"`

func ingestd(name string, s setup) contestant {
	return contestant{name: name, setup: &s, ingest: func(ctx context.Context, t *trial) (result, error) {
		r, err := s.ingest(ctx, t)
		if err == nil {
			err = s.check(ctx, t)
		}
		return r, err
	}}
}

// hcl is the configuration. The pipeline also reads the further topics.
func (s setup) hcl(t *trial, further ...string) string {
	var hcl strings.Builder
	fmt.Fprintf(&hcl, "data_dir = %q\nmemory = \"%dMiB\"\n\n", filepath.Base(t.data()), memory/mib)
	switch {
	case t.topic.nats:
		fmt.Fprintf(&hcl, "source \"nats\" \"main\" {\n  url = %q\n  stream = %q\n}\n\n", t.nats.ClientURL(), t.topic.id)
	case t.topic.name == avro.name:
		fmt.Fprintf(&hcl, "source \"kafka\" \"main\" {\n  brokers = [%q]\n  schema_registry { url = %q }\n}\n\n", t.kafka, t.registry)
	default:
		fmt.Fprintf(&hcl, "source \"kafka\" \"main\" {\n  brokers = [%q]\n}\n\n", t.kafka)
	}
	for i, name := range t.tables() {
		topics := append([]string{t.topic.id}, further...)
		if t.topic.tables > 0 {
			topics = []string{t.topic.part(i)}
		}
		list, _ := json.Marshal(topics)
		block := fmt.Sprintf("%s\npipeline \"orders\" {\n  source = \"main\"\n  topics = %s\n  format = \"debezium\"\n  %s\n  %s\n}\n\n",
			cmp.Or(s.table, orders.TableHCL), list, cmp.Or(s.rule, defaultRule), s.pipeline)
		hcl.WriteString(strings.ReplaceAll(block, `"orders"`, strconv.Quote(name)))
	}
	if s.joined {
		hcl.WriteString(orderstest.CustomersHCL + orderstest.JoinHCL)
	}
	return hcl.String()
}

func (t *trial) tables() []string {
	if t.topic.tables == 0 {
		return []string{"orders"}
	}
	names := make([]string, t.topic.tables)
	for i := range names {
		names[i] = fmt.Sprint("orders_", i)
	}
	return names
}

func (t *trial) config() string { return t.path("ingestd.hcl") }

func (t *trial) configure(hcl string) error { return os.WriteFile(t.config(), []byte(hcl), 0o600) }

// command returns a command of ingestd's on the trial's configuration.
func (t *trial) command(ctx context.Context, name string, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, t.program("ingestd"), append([]string{name, "-c", t.config()}, args...)...)
}

// prepare writes the configuration, and the rows that come before the timing.
func (s setup) prepare(ctx context.Context, t *trial) error {
	if err := t.configure(s.hcl(t)); err != nil || !s.joined {
		return err
	}
	cmd := t.command(ctx, "sql")
	cmd.Stdin = strings.NewReader(orderstest.NewCustomers(orders.CustomerCount).SQL())
	return pipe(cmd, nil)
}

func (s setup) ingest(ctx context.Context, t *trial) (r result, err error) {
	if err := s.prepare(ctx, t); err != nil {
		return r, err
	}
	cmd := t.command(ctx, "run", append(t.profileFlags(), "--until-caught-up")...)
	if s.cores > 0 {
		cores, err := firstCores(s.cores)
		if err != nil {
			return r, err
		}
		cmd = exec.Command("taskset", append([]string{"--cpu-list", cores}, cmd.Args...)...)
	}
	if r, err = t.timeProgram(ctx, cmd); err != nil || !t.settle {
		return r, err
	}
	// The daemon compacts on where the run stopped.
	began := time.Now()
	d, err := t.startDaemon(ctx)
	if err != nil {
		return r, err
	}
	defer d.Kill()
	opening := spent(d.Process)
	opening.wall = time.Since(began)
	rest, err := t.untilQuiet(ctx, d.Process)
	if err != nil {
		return r, err
	}
	r.addLeft(opening)
	r.addLeft(rest)
	r.resident = max(r.resident, resident(d.Process))
	if r.disk, err = sizeOf(t.data()); err != nil {
		return r, err
	}
	return r, d.stop(ctx)
}

func (t *trial) profileFlags() []string {
	if t.opts.profiles == "" {
		return nil
	}
	file := filepath.Join(t.opts.profiles, t.name+".pprof")
	t.say("the profile will be %s", file)
	return []string{"--cpu-profile", file}
}

var allowedCores = regexp.MustCompile(`Cpus_allowed:\s*(\S+)`)

// firstCores lists, for taskset, the first n that this process may run on.
func firstCores(n int) (string, error) {
	mask := new(big.Int)
	if m := allowedCores.FindSubmatch(proc("self", "status")); m != nil {
		mask.SetString(strings.ReplaceAll(string(m[1]), ",", ""), 16)
	}
	var cores []string
	for i := range mask.BitLen() {
		if mask.Bit(i) == 1 {
			cores = append(cores, strconv.Itoa(i))
		}
	}
	if len(cores) < n {
		return "", fmt.Errorf("%d cores are needed, and there are %d", n, len(cores))
	}
	return strings.Join(cores[:n], ","), nil
}

// check compares the rows with the model, and the indexes with the rows.
func (s setup) check(ctx context.Context, t *trial) error {
	if err := t.checkRows(ctx, t.topic.table, t.tables()...); err != nil {
		return err
	}
	if s.joined {
		if err := t.checkRows(ctx, t.topic.joined, "orders_wide"); err != nil {
			return err
		}
	}
	return pipe(t.command(ctx, "verify"), nil)
}

func (t *trial) checkRows(ctx context.Context, want digest, tables ...string) error {
	sql := "SELECT * FROM " + strings.Join(tables, "; SELECT * FROM ")
	return want.check(func(w io.Writer) error { return pipe(t.command(ctx, "sql", "--format", "csv", sql), w) })
}

// A daemon is ingestd, running until it is stopped.
type daemon struct {
	*servers.Process
	trial *trial
}

// startDaemon returns once it answers.
func (t *trial) startDaemon(ctx context.Context, flags ...string) (*daemon, error) {
	p, err := servers.Start(t.command(ctx, "run", flags...), t.log())
	if err != nil {
		return nil, err
	}
	d := &daemon{p, t}
	if err := d.until(ctx, func(pipeline.PipelineStatus) bool { return true }); err != nil {
		p.Kill()
		return nil, err
	}
	return d, nil
}

func (d *daemon) stop(ctx context.Context) error { return d.Stop(ctx, syscall.SIGTERM) }

// discard stops the daemon and removes its files.
func (d *daemon) discard(ctx context.Context) error {
	if err := d.stop(ctx); err != nil {
		return err
	}
	return os.RemoveAll(d.trial.path(""))
}

// until returns once the state of the first pipeline meets a condition.
func (d *daemon) until(ctx context.Context, met func(pipeline.PipelineStatus) bool) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return d.Await(ctx, pollPause, func() error {
		return control.Call(ctx, d.trial.data(), &control.Request{Status: true}, func(r *control.Reply) error {
			if r.Status == nil || len(r.Status.Pipelines) == 0 || !met(r.Status.Pipelines[0]) {
				return errors.New("the pipeline has not got that far")
			}
			return nil
		})
	})
}

// reach returns once the pipeline has applied so many events in all.
func (d *daemon) reach(ctx context.Context, events int) error {
	return d.until(ctx, func(r pipeline.PipelineStatus) bool { return r.Events >= int64(events) })
}

// listeners are the addresses of a daemon's API.
type listeners struct{ http, postgres string }

// fork copies a loaded trial, so that more can be done to its table. The copy listens, and also reads the further topics.
func (t *trial) fork(ctx context.Context, name string, further ...string) (copied *trial, api listeners, err error) {
	if copied, err = t.newTrial(ctx, name, t.topic.workload, t.topic.events); err != nil {
		return nil, api, err
	}
	if api.http, err = servers.FreeAddress(); err != nil {
		return nil, api, err
	}
	if api.postgres, err = servers.FreeAddress(); err != nil {
		return nil, api, err
	}
	hcl := setup{}.hcl(copied, further...) + fmt.Sprintf("api {\n  http = %q\n  postgres = %q\n  max_connections = 10000\n}\n", api.http, api.postgres)
	return copied, api, errors.Join(copied.configure(hcl), pipe(exec.CommandContext(ctx, "cp", "-a", t.data(), copied.data()), nil))
}
