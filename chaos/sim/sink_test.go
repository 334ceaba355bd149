package sim

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/sink/outbound"
)

// sinks has the table of each sink, and the lane that writes it.
var sinks = [...]sinkTable{{"parts", partsLane}, {"depot_stock", depotLane}}

type sinkTable struct {
	table string
	lane  int
}

// destination is what a sink has committed. It is on another machine, so no crash changes it.
// A commit makes a new one, so that each moment keeps the destination of its time.
type destination struct {
	rows map[string]string
	mark *outbound.Bookmark
}

func (d destination) sorted() []string { return slices.Sorted(maps.Values(d.rows)) }

// sink is a connection to a destination, and its only writer.
type sink struct {
	life    *life
	number  int
	replace bool
	changes []outbound.Change
}

func (l *life) newSink(c *config.Sink, _ hclog.Logger) outbound.Sink {
	return &sink{life: l, number: slices.IndexFunc(sinks[:], func(s sinkTable) bool { return s.table == c.Table })}
}

func (s *sink) Open(context.Context, *outbound.Table) (outbound.Terms, error) {
	return outbound.Terms{Bookmark: s.life.learn(func(*known) {}).destinations[s.number].mark}, nil
}

func (s *sink) Begin(_ context.Context, replace bool) ([]outbound.Writer, error) {
	s.replace, s.changes = replace, nil
	return []outbound.Writer{s}, nil
}

func (s *sink) Store(_ context.Context, page []outbound.Change) error {
	s.changes = append(s.changes, page...)
	return nil
}

func (*sink) Finish(context.Context) (outbound.Fragment, error) { return outbound.Fragment{}, nil }
func (*sink) Close()                                            {}

// Commit reports a wrong delivery to the life and not to the shard, which would only try again.
func (s *sink) Commit(_ context.Context, _ []outbound.Fragment, mark outbound.Bookmark) error {
	s.life.learn(func(k *known) {
		next, err := s.apply(k.destinations[s.number], mark)
		k.destinations[s.number] = next
		// What a destination has seen must outlast a crash, like anything else that was read.
		k.floor.position = max(k.floor.position, mark.LSN)
		s.life.misread = cmp.Or(s.life.misread, err)
	})
	return nil
}

// apply returns the destination after the transaction. A change that is lost, repeated or out of order meets the wrong row.
func (s *sink) apply(d destination, mark outbound.Bookmark) (next destination, err error) {
	of := sinks[s.number]
	next = destination{rows: map[string]string{}, mark: &mark}
	var sequence int64
	if d.mark != nil {
		sequence = d.mark.Sequence
	}
	if !s.replace {
		maps.Copy(next.rows, d.rows)
	} else if d.mark != nil && d.mark.Epoch == mark.Epoch && d.mark.Table == mark.Table {
		// A needless snapshot would hide the changes that the log had failed to keep.
		return next, wrongf("the sink of %s took a snapshot, with no restore or rebuild since %+v", of.table, *d.mark)
	}
	for _, c := range s.changes {
		key, old := keyAndText(c.Old)
		newKey, row := keyAndText(c.New)
		if key = cmp.Or(key, newKey); next.rows[key] != old || c.Sequence <= sequence {
			return next, wrongf("the sink of %s got change %d from %q to %q, but had %q after change %d", of.table, c.Sequence, old, row, next.rows[key], sequence)
		}
		sequence = c.Sequence
		delete(next.rows, key)
		if c.New != nil {
			next.rows[newKey] = row
		}
	}
	// With a transaction topic even a truncate is one batch, so each commit is a state of the source.
	got := next.sorted()
	whole := func(at *step) bool { return !at.partial && slices.Equal(at.answers["SELECT * FROM "+of.table], got) }
	if of.lane == depotLane && !slices.ContainsFunc(s.life.script[of.lane], whole) {
		return next, wrongf("the sink of %s has %q, which no source transaction left", of.table, got)
	}
	return next, nil
}

func keyAndText(row []value.Value) (key, text string) {
	if row == nil {
		return "", ""
	}
	var printed rows
	_ = printed.Row(row) // it never fails
	return row[0].String(), printed[0]
}

// checkSinks waits until the sinks are level, and compares their destinations with the end of a round.
func (l *life) checkSinks(round int) error {
	if err := l.shard.Wait(l.ctx); err != nil {
		return err
	}
	for i, d := range l.learn(func(*known) {}).destinations {
		lane := l.script[sinks[i].lane]
		if got, want := d.sorted(), lane[lane.end(round)].answers["SELECT * FROM "+sinks[i].table]; !slices.Equal(got, want) {
			return wrongf("the sink of %s has %q, want %q", sinks[i].table, got, want)
		}
	}
	return nil
}
