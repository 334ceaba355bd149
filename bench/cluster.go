package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/orders/orderstest"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/servers"
	"github.com/ingestd/ingestd/pipeline"
)

const (
	shards = 4
	// sessionTimeout equals ingestd's default.
	sessionTimeout = 10 * time.Second
	// statusPause is long, as each answer costs every shard some CPU.
	statusPause = 100 * time.Millisecond
)

// A layout is a way to spread the orders over daemons.
type layout struct {
	// daemons is zero for one daemon that is in no cluster.
	daemons int
	// hashed redistributes each event to the shard of its row. Otherwise the table is co-partitioned.
	hashed bool
}

func (l layout) String() string {
	switch {
	case l.daemons == 0:
		return "single"
	case l.hashed:
		return fmt.Sprint("redistributed_", l.daemons)
	}
	return fmt.Sprint("co_partitioned_", l.daemons)
}

// clusterCost is the race of the layouts.
func clusterCost() scenario {
	single := layout{}.contestant()
	s := scenario{
		name: "cluster/cost", events: 2 * million, rounds: 1, measure: race, workload: standard,
		contestants: []contestant{single}, reference: single.name, timeDeferred: true,
	}
	for _, hashed := range []bool{false, true} {
		for _, daemons := range []int{1, 2, shards} {
			c := layout{daemons: daemons, hashed: hashed}.contestant()
			limit := 1.25
			if hashed {
				limit = 0
			}
			s.contestants = append(s.contestants, c)
			s.costs = append(s.costs, target{c.name, limit, single.name})
		}
	}
	return s
}

func (l layout) contestant() contestant {
	return contestant{name: l.String(), ingest: func(ctx context.Context, t *trial) (r result, err error) {
		f := &fleet{trial: t, layout: l}
		defer f.kill()
		if r, err = f.ingest(ctx); err != nil {
			return r, err
		}
		return r, f.check(ctx)
	}}
}

// A fleet is the running daemons of a layout.
type fleet struct {
	*trial
	layout  layout
	members []member
}

// A member is one daemon of a fleet. Its folder is inside the fleet's.
type member struct {
	*daemon
	address string
}

func (f *fleet) processes() (all []*servers.Process) {
	for _, m := range f.members {
		all = append(all, m.Process)
	}
	return all
}

func (f *fleet) kill() {
	for _, m := range f.members {
		m.Kill()
	}
}

func (f *fleet) check(ctx context.Context) error { return setup{}.check(ctx, f.members[0].trial) }

// hcl is the configuration of the member that has the folder of t.
func (f *fleet) hcl(t *trial, address string, extraTopics ...string) string {
	if f.layout.daemons == 0 {
		return setup{}.hcl(t, extraTopics...)
	}
	table := orderstest.Table(orders.IndexesHCL, fmt.Sprint("co_partitioned = ", !f.layout.hashed))
	return setup{table: table}.hcl(t, extraTopics...) + fmt.Sprintf(`snapshots {
  dir = %q
}

cluster {
  name = %q
  source = "main"
  shards = %d
  shards_per_daemon = %d
  listen = %q
  secret = "only for the benchmark"
  session_timeout = %q
}
`, f.path("snapshots"), f.name, shards, shards/f.layout.daemons, address, sessionTimeout)
}

// start has the daemons share out the shards while their topic is empty, so that no event is read twice.
// It leaves them paused, with the full topic added.
func (f *fleet) start(ctx context.Context) error {
	empty, err := f.benchmark.topic(ctx, f.topic.workload, 0)
	if err != nil {
		return err
	}
	var full []string
	for i := range max(1, f.layout.daemons) {
		t := &trial{benchmark: f.benchmark, topic: empty, name: fmt.Sprint(f.name, "/", i)}
		address, err := servers.FreeAddress()
		if err != nil {
			return err
		}
		if err := os.Mkdir(t.path(""), 0o700); err != nil {
			return err
		}
		if err := t.configure(f.hcl(t, address)); err != nil {
			return err
		}
		full = append(full, f.hcl(t, address, f.topic.id))
		d, err := t.startDaemon(ctx)
		if err != nil {
			return err
		}
		t.topic = f.topic
		f.members = append(f.members, member{d, address})
	}
	if _, err := f.await(ctx, f.balanced); err != nil {
		return err
	}
	if err := f.pipelineCommand(ctx, "pause"); err != nil {
		return err
	}
	for i, m := range f.members {
		if err := m.trial.configure(full[i]); err != nil {
			return err
		}
		if err := runCommand(m.trial.command(ctx, "reload"), nil); err != nil {
			return err
		}
	}
	return nil
}

// pipelineCommand runs an ingestd command on the pipeline, after which each shard takes a snapshot.
func (f *fleet) pipelineCommand(ctx context.Context, command string) error {
	return runCommand(f.members[0].trial.command(ctx, command, "orders"), nil)
}

// await returns the first status that meets a condition.
func (f *fleet) await(ctx context.Context, met func(*pipeline.Status) bool) (status *pipeline.Status, err error) {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	m := f.members[0]
	err = m.Await(ctx, statusPause, func() error {
		return control.Call(ctx, m.trial.data(), &control.Request{Status: true}, func(r *control.Reply) error {
			status = r.Status
			if status == nil {
				return errors.New("there is no status")
			}
			if len(status.Pipelines) == 0 || !met(status) {
				return fmt.Errorf("the daemons have not got that far: %+v %+v", status.Shards, status.Pipelines)
			}
			return nil
		})
	})
	return status, err
}

// served counts the shards that a member has ready.
func (m member) served(status *pipeline.Status) (n int) {
	for _, shard := range status.Shards {
		if shard.Owner == m.address && shard.Away == "" {
			n++
		}
	}
	return n
}

// balanced reports whether the members serve all the shards, and share them as evenly as can be.
func (f *fleet) balanced(status *pipeline.Status) bool {
	counts := make([]int, len(f.members))
	total := 0
	for i, m := range f.members {
		counts[i] = m.served(status)
		total += counts[i]
	}
	return total == len(status.Shards) && slices.Max(counts)-slices.Min(counts) <= 1
}

// applied reports whether every event is in the table.
func (f *fleet) applied(status *pipeline.Status) bool {
	return status.Pipelines[0].Events >= int64(f.topic.events)
}

func (f *fleet) ingest(ctx context.Context) (r result, err error) {
	if err := f.start(ctx); err != nil {
		return r, err
	}
	quiesce()
	r, err = f.timed(f.processes(), nil, func(*servers.Process) error {
		if err := f.pipelineCommand(ctx, "resume"); err != nil {
			return err
		}
		_, err := f.await(ctx, f.applied)
		return err
	})
	if err != nil {
		return r, err
	}
	rest, err := f.untilIdle(ctx, f.processes()...)
	r.addDeferred(rest)
	for _, m := range f.members {
		size, sizeErr := sizeOf(m.trial.data())
		r.disk += size
		err = errors.Join(err, sizeErr)
	}
	return r, err
}
