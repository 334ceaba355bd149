package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/orders/orderstest"
)

// A contestant turns a topic into a table.
type contestant struct {
	name string
	// workload, unless nil, replaces the scenario's.
	workload *workload
	// divisor, unless zero, makes it read only the first 1/divisor of the events.
	divisor int
	// once keeps a slow one out of all rounds but the first.
	once bool
	// setup is nil for any but ingestd.
	setup *setup
	// ingest is the timed run. It returns an error unless that left the right table.
	ingest func(context.Context, *trial) (result, error)
	// follow, unless nil, loads a table with the first events of the standard workload, and starts reading the feed of those after.
	follow func(ctx context.Context, b *benchmark, events int, f *feed) (follower, error)
}

func (c contestant) String() string { return c.name }

// on returns the contestant on another workload.
func (c contestant) on(w workload) contestant {
	c.workload = &w
	return c
}

// part returns the contestant on the first 1/divisor of the events.
func (c contestant) part(divisor int) contestant {
	c.divisor = divisor
	return c
}

// firstRound returns the contestant for the first round only.
func (c contestant) firstRound() contestant {
	c.once = true
	return c
}

// following returns the contestant with a way to follow a feed.
func (c contestant) following(follow func(context.Context, *benchmark, int, *feed) (follower, error)) contestant {
	c.follow = follow
	return c
}

// baseline is the program in bench/baseline: plain Go and Pebble.
var baseline = contestant{name: "baseline", ingest: func(ctx context.Context, t *trial) (result, error) {
	r, err := t.timeProgram(ctx, exec.Command(t.program("baseline"), "-data", t.data(), "-broker", t.kafka, "-topic", t.topic.id))
	if err != nil {
		return r, err
	}
	if t.timeDeferred {
		rest, err := t.timeProgram(ctx, exec.Command(t.program("baseline"), "-data", t.data(), "-settle"))
		if err != nil {
			return r, err
		}
		r.addDeferred(rest.usage)
		r.disk = rest.disk
	}
	rows, err := output(exec.CommandContext(ctx, t.program("baseline"), "-data", t.data(), "-dump"))
	if err != nil {
		return r, err
	}
	return r, t.topic.table.check(func(w io.Writer) error {
		var csv bytes.Buffer
		for decoder := json.NewDecoder(strings.NewReader(rows)); decoder.More(); {
			var p orderstest.Printed
			if err := decoder.Decode(&p); err != nil {
				return err
			}
			fmt.Fprintf(&csv, "%d,%d,%s,%d,%s,%s,%s,%s\n", p.ID, p.CustomerID, p.Status, p.TotalCents, p.Currency, p.Note, p.CreatedAt, p.UpdatedAt)
		}
		_, err := csv.WriteTo(w)
		return err
	})
}}

// floor is the program in bench/floor, which only fetches the topic. Its time is a lower bound.
var floor = contestant{name: "floor", ingest: func(ctx context.Context, t *trial) (result, error) {
	r, err := t.timeProgram(ctx, exec.Command(t.program("floor"), "-broker", t.kafka, "-topic", t.topic.id))
	printed, readErr := os.ReadFile(t.log())
	if err := errors.Join(err, readErr); err != nil {
		return r, err
	}
	if got := strings.TrimSpace(string(printed)); got != strconv.Itoa(t.topic.events) {
		return r, fmt.Errorf("wrong result: it read %s of %d events", got, t.topic.events)
	}
	return r, nil
}}
