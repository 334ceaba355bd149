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

// sinks has the table of each sink, and the stream that writes it.
var sinks = [...]sinkTable{{"parts", partsStream}, {"depot_stock", depotStream}}

type sinkTable struct {
	table  string
	stream int
}

// destination is what a sink has committed. It is on another machine, so no crash changes it.
// A commit makes a new one, so that each moment keeps the destination of its time.
type destination struct {
	rows     map[string]string
	bookmark *outbound.Bookmark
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
	return outbound.Terms{Bookmark: s.life.knownNow().destinations[s.number].bookmark}, nil
}

func (s *sink) Begin(_ context.Context, replace bool) ([]outbound.Writer, error) {
	s.replace = replace
	s.changes = nil
	return []outbound.Writer{s}, nil
}

func (s *sink) Store(_ context.Context, page []outbound.Change) error {
	s.changes = append(s.changes, page...)
	return nil
}

func (*sink) Finish(context.Context) (outbound.Fragment, error) { return outbound.Fragment{}, nil }
func (*sink) Close()                                            {}

// Commit reports a wrong delivery to the life and not to the shard, which would only try again.
func (s *sink) Commit(_ context.Context, _ []outbound.Fragment, bookmark outbound.Bookmark) error {
	s.life.learn(func(k *known) {
		next, err := s.apply(k.destinations[s.number], bookmark)
		k.destinations[s.number] = next
		// What a destination has seen must outlast a crash, like anything else that was read.
		k.watermark.lsn = max(k.watermark.lsn, bookmark.LSN)
		s.life.readErr = cmp.Or(s.life.readErr, err)
	})
	return nil
}

// apply returns the destination after the transaction. A change that is lost, repeated or out of order meets the wrong row.
func (s *sink) apply(d destination, bookmark outbound.Bookmark) (next destination, err error) {
	of := sinks[s.number]
	next = destination{rows: map[string]string{}, bookmark: &bookmark}
	var sequence int64
	if d.bookmark != nil {
		sequence = d.bookmark.Sequence
	}
	if !s.replace {
		maps.Copy(next.rows, d.rows)
	} else if d.bookmark != nil && d.bookmark.Epoch == bookmark.Epoch && d.bookmark.Table == bookmark.Table {
		// A needless snapshot would hide the changes that the WAL had failed to keep.
		return next, mismatchf("the sink of %s took a snapshot, with no restore or rebuild since %+v", of.table, *d.bookmark)
	}
	for _, c := range s.changes {
		key, old := keyAndText(c.Old)
		newKey, row := keyAndText(c.New)
		key = cmp.Or(key, newKey)
		if next.rows[key] != old || c.Sequence <= sequence {
			return next, mismatchf("the sink of %s got change %d from %q to %q, but had %q after change %d", of.table, c.Sequence, old, row, next.rows[key], sequence)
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
	if of.stream == depotStream && !slices.ContainsFunc(s.life.script[of.stream], whole) {
		return next, mismatchf("the sink of %s has %q, which no source transaction left", of.table, got)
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
	for i, d := range l.knownNow().destinations {
		stream := l.script[sinks[i].stream]
		if got, want := d.sorted(), stream[stream.end(round)].answers["SELECT * FROM "+sinks[i].table]; !slices.Equal(got, want) {
			return mismatchf("the sink of %s has %q, want %q", sinks[i].table, got, want)
		}
	}
	return nil
}
