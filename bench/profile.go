package main

import (
	"context"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
)

// parts are what ingestd's CPU goes to, each with the ends of the names of the functions that do it. None of those calls another.
var parts = []struct {
	name      string
	functions []string
}{
	{"Fetching and decompressing", []string{"(*brokerCxn).handleResps", "(*broker).handleReqs", "(*fetcher).run", "(*kafkaReader).Read"}},
	{"Decoding", []string{"decode.(*Decoder).Decode"}},
	{"Looking rows up", []string{"(*prefetcher).fetch"}},
	{"Applying events", []string{"(*dispatcher).dispatch"}},
	{"Writing the WAL", []string{"wal.(*Log).Append"}},
	{"Buffering, sorting and encoding", []string{"(*buffers).add", "(*tableWriter).write"}},
	{"Compaction", []string{"(*DB).compact"}},
	{"Writing table files", []string{"(*RawColumnWriter).drainWriteQueue"}},
	{"Answering the probes", []string{"http.(*conn).serve"}},
	{"Go's scheduler and collector", []string{"runtime.schedule", "runtime.gcBgMarkWorker"}},
}

// profile shares out ingestd's CPU, on a backlog and at each pace that has a target.
func profile(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	seconds := min(20, float64(s.events)/eventsPerSecondOfPoint)
	t, err := b.newTrial(ctx, s.name, standard, s.events)
	if err != nil {
		return nil, err
	}
	feed, err := b.newFeed(ctx, s.events)
	if err != nil {
		return nil, err
	}
	api, err := t.listen(setup{}, feed.topic)
	if err != nil {
		return nil, err
	}
	backlog, err := t.profileOf(ctx, feed, api, func(d *followingDaemon) error { return d.awaitEvents(ctx, s.events) })
	if err != nil {
		return nil, err
	}
	headings, columns := []string{"", "Backlog"}, [][]float64{backlog}
	for _, pace := range paces {
		if pace.p99 == 0 {
			continue
		}
		shares, err := t.profileOf(ctx, feed, api, func(d *followingDaemon) error {
			_, err := feed.probe(ctx, d, pace, seconds)
			return err
		})
		if err != nil {
			return nil, err
		}
		headings = append(headings, figure(pace.rate, 0)+" a second")
		columns = append(columns, shares)
	}
	out := newSection(s, fmt.Sprintf("Each rate lasts %.0f s.", seconds), headings...)
	for i, part := range parts {
		row := []string{part.name}
		for _, shares := range columns {
			row = append(row, figure(shares[i], 0)+"%")
		}
		out.addRow(row...)
	}
	return out, nil
}

// profileOf returns the parts' percentages, for a daemon's life: some work, and what that leaves to do.
func (t *trial) profileOf(ctx context.Context, feed *feed, api listeners, work func(*followingDaemon) error) ([]float64, error) {
	file := t.path("cpu.pprof")
	d, err := t.startFollower(ctx, feed, api, "--cpu-profile", file)
	if err != nil {
		return nil, err
	}
	defer d.kill()
	if err := work(d); err != nil {
		return nil, err
	}
	if _, err := t.untilIdleFor(ctx, calmAfterStream, d.Process); err != nil {
		return nil, err
	}
	if err := d.stop(ctx); err != nil {
		return nil, err
	}
	top, err := output(exec.CommandContext(ctx, "go", "tool", "pprof", "-top", "-cum", "-nodefraction=0", file))
	return sharesIn(top), err
}

// sharesIn reads pprof's table, whose columns are flat, flat%, sum%, cum, cum% and the function.
func sharesIn(top string) []float64 {
	shares := make([]float64, len(parts))
	for line := range strings.Lines(top) {
		cells := strings.Fields(line)
		if len(cells) < 6 {
			continue
		}
		percent, _ := strconv.ParseFloat(strings.TrimSuffix(cells[4], "%"), 64) // a heading names no function
		for i, part := range parts {
			for _, function := range part.functions {
				if strings.HasSuffix(cells[5], function) {
					shares[i] += percent
				}
			}
		}
	}
	return shares
}
