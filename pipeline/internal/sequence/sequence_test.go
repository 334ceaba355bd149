package sequence

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

const endsTopic = "z"

var transactional = Options{TransactionTopic: endsTopic}

func row(transaction uint64, step int64) decode.Part {
	return decode.Part{Transaction: transaction, Step: step}
}

func end(transaction uint64, steps int64) decode.Part {
	return decode.Part{Transaction: transaction, Step: steps, Ends: true}
}

// free is a message of no transaction.
var free decode.Part

// driver is a sequencer's caller. It names a message by its topic and offset, as in "a0".
type driver struct {
	*Sequencer
	t     *testing.T
	facts Facts
	space *spill.Space
	// pushed and reached are offsets by topic, and sourceEnds those that the source reports.
	pushed, reached map[string]int64
	sourceEnds      map[change.Partition]int64
	applied         map[uint64]bool
	// waits reports whether a message has to wait.
	waits func(name string, noWait bool) bool
	// units has the messages of each unit that moved.
	units [][]taken
}

type taken struct {
	decode.Part
	name        string
	repeat      bool
	transaction uint64
}

func newDriver(t *testing.T, opts Options) *driver {
	space, err := spill.Open(vfs.NewMem(), "tmp", func(int64) bool { return true })
	if err != nil {
		t.Fatal(err)
	}
	d := &driver{
		space:      space,
		Sequencer:  New(opts),
		t:          t,
		pushed:     map[string]int64{},
		reached:    map[string]int64{},
		sourceEnds: map[change.Partition]int64{},
		applied:    map[uint64]bool{},
		waits:      func(string, bool) bool { return false },
	}
	d.facts = Facts{
		Now:     time.Unix(1000, 0),
		Ends:    func() map[change.Partition]int64 { return d.sourceEnds },
		Reached: func(p change.Partition, end int64) bool { return d.reached[p.Topic] >= end },
		Applied: func(transaction uint64) (bool, error) { return d.applied[transaction], nil },
	}
	return d
}

func partition(topic string) change.Partition { return change.Partition{Topic: topic} }

// push buffers a batch that takes 10 bytes.
func (d *driver) push(topic string, parts ...decode.Part) *decode.Batch {
	batch := &decode.Batch{Parts: parts, Bytes: 10}
	for range parts {
		batch.Messages = append(batch.Messages, decode.Message{Offset: d.pushed[topic]})
		d.pushed[topic]++
	}
	batch.End = change.Position{Partition: partition(topic), Offset: d.pushed[topic]}
	d.Push(batch, 0, d.facts.Now)
	return batch
}

func (d *driver) pass(elapsed time.Duration) { d.facts.Now = d.facts.Now.Add(elapsed) }

// step applies one unit, and reports whether there was one.
func (d *driver) step() bool {
	d.t.Helper()
	unit, err := d.Next(&d.facts)
	if err != nil {
		d.t.Fatal(err)
	}
	if unit == nil {
		return false
	}
	var messages []taken
	apply := func(span Span, transaction uint64) int {
		topic, next := span.Batch.End.Topic, span.From
		for ; next < span.To; next++ {
			offset := span.Batch.Messages[next].Offset
			name := fmt.Sprint(topic, offset)
			if offset != d.reached[topic] {
				d.t.Fatalf("%s comes at offset %d", name, d.reached[topic])
			}
			if d.waits(name, unit.NoWait || transaction != 0) {
				break
			}
			d.reached[topic]++
			messages = append(messages, taken{span.Batch.Parts[next], name, span.Repeat, transaction})
		}
		return next
	}
	if whole := unit.Transaction; whole == nil {
		d.Advance(unit.Span, apply(unit.Span, 0), d.facts.Now)
	} else {
		for span, err := range whole.Spans() {
			if err != nil {
				d.t.Fatal(err)
			}
			apply(span, whole.ID)
		}
		whole.Advance(d.facts.Now, func(decode.Summary) {})
		d.applied[whole.ID] = true
	}
	if messages != nil {
		d.units = append(d.units, messages)
	}
	return true
}

func (d *driver) drain() {
	d.t.Helper()
	d.Retry()
	for d.step() {
	}
}

// expect applies all that can move. In want, a transaction is in brackets, and a repeat has a tilde.
func (d *driver) expect(want string) {
	d.t.Helper()
	d.units = nil
	d.drain()
	var units []string
	for _, unit := range d.units {
		var names []string
		for _, m := range unit {
			if m.repeat {
				m.name = "~" + m.name
			}
			names = append(names, m.name)
		}
		text := strings.Join(names, " ")
		if unit[0].transaction != 0 {
			text = "[" + text + "]"
		}
		units = append(units, text)
	}
	if got := strings.Join(units, " "); got != want {
		d.t.Fatalf("applied %q, want %q", got, want)
	}
}

func (d *driver) expectBackpressure(limit int, wantPaused string, wantNeeded int) {
	d.t.Helper()
	pause, needed := d.Backpressure(limit), 0
	for _, b := range d.buffers {
		if b.needed {
			needed += b.bytes
		}
	}
	paused := ""
	for _, p := range pause {
		paused += p.Topic
	}
	if paused != wantPaused || needed != wantNeeded {
		d.t.Fatalf("%q are paused and %d bytes needed, want %q and %d", paused, needed, wantPaused, wantNeeded)
	}
}

func TestABlockedPartitionGoesOnOnceAnotherHasMoved(t *testing.T) {
	d := newDriver(t, Options{})
	d.waits = func(name string, _ bool) bool { return name == "a1" && d.reached["b"] == 0 }
	d.push("a", free, free)
	d.push("a", free)
	d.expect("a0")
	if !d.MustBuffer(partition("a")) || d.MustBuffer(partition("b")) {
		t.Fatal("only the blocked partition has to be buffered")
	}
	d.push("b", free)
	d.expect("b0 a1 a2")
	if !d.Empty() {
		t.Fatal("something is still buffered")
	}
}

func TestABatchGoesOnFromWhereItWasPushed(t *testing.T) {
	d := newDriver(t, Options{})
	batch := d.push("a", free, free, free)
	d.Clear()
	d.reached["a"] = 2
	d.Push(batch, 2, d.facts.Now)
	d.expect("a2")
}

func TestFollowingYieldsTheLaterBatchesOfAPartition(t *testing.T) {
	d := newDriver(t, Options{})
	first, second := d.push("a", free), d.push("a", free)
	d.push("b", free)
	if got := slices.Collect(maps.Keys(maps.Collect(d.Following(first)))); !slices.Equal(got, []*decode.Batch{second}) {
		t.Fatalf("the first batch is followed by %v", got)
	}
}

func TestAWaitIsGivenUpOnlyWhenItIsInVain(t *testing.T) {
	for _, c := range []struct {
		name                  string
		elapsed               time.Duration
		unread                int64
		exhausted, truncating bool
		want                  string
	}{
		{name: "before the timeout", elapsed: Timeout - 1},
		{name: "at the timeout, by one message", elapsed: Timeout, want: "a0"},
		{name: "while another partition lags", elapsed: Timeout, unread: 1},
		{name: "at the end of the source", exhausted: true, want: "a0 a1"},
		{name: "during a truncation", elapsed: Timeout, exhausted: true, truncating: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := newDriver(t, Options{})
			d.waits = func(_ string, noWait bool) bool { return !noWait }
			d.push("a", free, free)
			d.pass(c.elapsed)
			d.sourceEnds[partition("a")] = 2
			d.sourceEnds[partition("b")] = c.unread
			d.facts.Exhausted = c.exhausted
			d.facts.Stalled = c.truncating
			d.expect(c.want)
		})
	}
}

func TestAWaitDoesNotChaseABusyPartition(t *testing.T) {
	d := newDriver(t, Options{})
	d.waits = func(name string, noWait bool) bool { return name == "a0" && !noWait }
	d.push("a", free)
	d.pass(Timeout)
	d.sourceEnds = map[change.Partition]int64{partition("b"): 1}
	d.expect("")
	d.sourceEnds = map[change.Partition]int64{partition("b"): 100}
	d.push("b", free)
	d.expect("b0 a0")
}

func TestAMessageThatCannotBeForcedIsNotOfferedForEver(t *testing.T) {
	d := newDriver(t, Options{})
	attempts := 0
	d.waits = func(string, bool) bool {
		attempts++
		return attempts <= 2
	}
	d.facts.Exhausted = true
	d.push("a", free)
	d.expect("")
}

func TestTransactions(t *testing.T) {
	type batches = [][]decode.Part
	for _, c := range []struct {
		name    string
		a, b, z batches
		want    string
	}{
		{name: "without its end", a: batches{{row(1, 1)}}},
		{name: "without a message", a: batches{{row(1, 1)}}, z: batches{{end(1, 2)}}},
		{name: "a second copy makes up for no message", a: batches{{row(1, 1), row(1, 1)}}, z: batches{{end(1, 2)}}},
		{name: "with no message", z: batches{{end(1, 0)}}, want: "~z0"},
		{name: "of none", a: batches{{free, row(1, 1)}}, want: "a0"},
		{name: "in step order", a: batches{{row(1, 2)}}, b: batches{{row(1, 1), row(1, 3)}}, z: batches{{end(1, 3)}}, want: "[b0 a0 b1] ~z0"},
		{name: "in the order of their ends", a: batches{{row(1, 1)}}, b: batches{{row(2, 1)}}, z: batches{{end(2, 1), end(1, 1)}}, want: "[b0] ~z0 [a0] ~z1"},
		{name: "across an empty batch and a tombstone", a: batches{{row(1, 1)}, {}, {free, row(1, 2)}}, z: batches{{end(1, 2)}}, want: "[a0 a1 a2] ~z0"},
		{name: "sent again in part", a: batches{{row(1, 1), row(1, 1), row(1, 2)}}, z: batches{{end(1, 2)}}, want: "[a0 ~a1 a2] ~z0"},
		{name: "sent again to other partitions", a: batches{{row(1, 2), row(1, 1)}}, b: batches{{row(1, 1), row(1, 2)}}, z: batches{{end(1, 2)}}, want: "[b0 a0] ~a1 ~b1 ~z0"},
		{name: "sent again whole", a: batches{{row(1, 1), row(1, 1)}}, z: batches{{end(1, 1), end(1, 1)}}, want: "[a0] ~a1 ~z0 ~z1"},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := newDriver(t, transactional)
			for topic, list := range map[string]batches{"a": c.a, "b": c.b, endsTopic: c.z} {
				for _, parts := range list {
					d.push(topic, parts...)
				}
			}
			d.expect(c.want)
		})
	}
}

func TestATransactionWaitsForATruncation(t *testing.T) {
	d := newDriver(t, Options{TransactionTopic: endsTopic, EndsAmongRows: true})
	d.push("a", row(1, 1), end(1, 1))
	d.facts.Stalled = true
	d.expect("")
	d.facts.Stalled = false
	d.expect("[a0] ~a1")
}

func TestAFailureOfTheStoreIsPassedOn(t *testing.T) {
	d := newDriver(t, transactional)
	failure := errors.New("unreadable")
	d.facts.Applied = func(uint64) (bool, error) { return false, failure }
	d.push("a", row(1, 1))
	if _, err := d.Next(&d.facts); !errors.Is(err, failure) {
		t.Fatalf("the error is %v", err)
	}
}

func TestNewsStartsATransactionsTimeoutAfresh(t *testing.T) {
	d := newDriver(t, transactional)
	for name, news := range map[string]func(){
		"a batch":  func() { d.push("a", row(1, 1)) },
		"Postpone": func() { d.Postpone(d.facts.Now) },
	} {
		news()
		d.pass(Timeout - 1)
		if d.TimedOut(&d.facts) {
			t.Errorf("after %s it has timed out early", name)
		}
		d.pass(1)
		if !d.TimedOut(&d.facts) {
			t.Errorf("after %s it has not timed out", name)
		}
	}
}

func TestBackpressureSparesWhatATransactionNeeds(t *testing.T) {
	d := newDriver(t, transactional)
	d.push("a", row(1, 1))
	d.push("b", row(2, 1))
	d.expect("")
	d.expectBackpressure(21, "", 0)
	d.expectBackpressure(20, "ab", 0)
	d.push(endsTopic, end(1, 2), end(2, 1))
	d.expect("")
	d.expectBackpressure(20, "bz", 10)
}

func TestCheckOrphans(t *testing.T) {
	d := newDriver(t, transactional)
	d.push("a", free, row(1, 1))
	d.push(endsTopic, end(2, 1))
	d.expect("a0")
	if err := d.CheckOrphans(); err != nil {
		t.Fatalf("a transaction that may yet end gives %v", err)
	}
	d.push("a", row(2, 1))
	d.expect("")
	if err := d.CheckOrphans(); err == nil || !strings.Contains(err.Error(), `"a" partition 0 offset 1`) {
		t.Fatalf("a transaction that a later one has overtaken gives %v", err)
	}
}

func TestATransactionLooksNothingUpForOtherPartitions(t *testing.T) {
	const partitions = 200
	d := newDriver(t, transactional)
	for i := range uint64(partitions) {
		d.push(fmt.Sprint("a", i, "-"), row(i+1, 1))
		d.push(endsTopic, end(i+1, 1))
	}
	lookups := 0
	d.facts.Applied = func(transaction uint64) (bool, error) {
		lookups++
		return d.applied[transaction], nil
	}
	d.drain()
	if !d.Empty() || lookups > 10*partitions {
		t.Errorf("%d look-ups for %d transactions, and all are applied: %t", lookups, partitions, d.Empty())
	}
}
