package sequence

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

var topics = []string{"a", "b", "c", endsTopic}

// history is what a connector has written to each topic, and the number of steps of each of its transactions.
type history struct {
	topics map[string][]decode.Part
	steps  []int64
}

// newHistory has the connector crash a few times. Each topic then keeps some prefix of what
// was sent, and the connector starts again from a transaction before which all is kept.
func newHistory(random *rand.Rand, endsAmongRows bool) history {
	type message struct {
		topic string
		decode.Part
	}
	h := history{topics: map[string][]decode.Part{}}
	var log [][]message
	for id := range uint64(12) {
		var messages []message
		steps := random.Int64N(5)
		for step := range steps {
			topic := topics[random.IntN(3)]
			messages = append(messages, message{topic, row(id+1, step+1)})
			if random.IntN(5) == 0 {
				messages = append(messages, message{topic, free})
			}
		}
		log = append(log, append(messages, message{endsTopic, end(id+1, steps)}))
		h.steps = append(h.steps, steps)
	}
	send := func(transactions [][]message, crashing bool) {
		cut := map[string]bool{}
		for _, m := range slices.Concat(transactions...) {
			if endsAmongRows {
				m.topic = "a"
			}
			cut[m.topic] = cut[m.topic] || crashing && random.IntN(6) == 0
			if !cut[m.topic] {
				h.topics[m.topic] = append(h.topics[m.topic], m.Part)
			}
		}
	}
	for range random.IntN(4) {
		safe := random.IntN(len(log))
		send(log[:safe], false)
		log = log[safe:]
		send(log, true)
	}
	send(log, false)
	return h
}

// read pushes a history in random batches, some of them empty, and never from a topic that is paused.
func (d *driver) read(random *rand.Rand, h history, limit int) {
	for {
		paused := d.Backpressure(limit)
		var unread, readable []string
		for _, topic := range topics {
			if int(d.pushed[topic]) == len(h.topics[topic]) {
				continue
			}
			unread = append(unread, topic)
			if !slices.Contains(paused, partition(topic)) {
				readable = append(readable, topic)
			}
		}
		if unread == nil {
			return
		}
		if readable == nil {
			d.t.Fatalf("all that is left to read is paused: %v", unread)
		}
		topic := readable[random.IntN(len(readable))]
		rest := h.topics[topic][d.pushed[topic]:]
		d.push(topic, rest[:min(len(rest), random.IntN(5))]...)
		if random.IntN(3) == 0 { // the caller's transaction is full after one unit
			d.Retry()
			d.step()
		}
		d.drain()
		if err := d.Spill(d.space, random.IntN(40)); err != nil {
			d.t.Fatal(err)
		}
		if err := d.CheckOrphans(); err != nil {
			d.t.Fatal(err)
		}
	}
}

// expectAllTaken completes the check in step, that each message comes once and in its partition's order.
func (d *driver) expectAllTaken(h history) {
	for topic, parts := range h.topics {
		if int(d.reached[topic]) != len(parts) {
			d.t.Errorf("topic %q has reached offset %d of %d", topic, d.reached[topic], len(parts))
		}
	}
	if !d.Empty() {
		d.t.Error("something is still buffered")
	}
	if left := d.space.Bytes(); left != 0 {
		d.t.Errorf("%d bytes are still on disk", left)
	}
}

func TestTransactionsAreAppliedOnceWholeAndInOrder(t *testing.T) {
	for seed := range uint64(200) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			d := newDriver(t, Options{TransactionTopic: endsTopic, EndsAmongRows: seed%4 == 0})
			h := newHistory(random, d.EndsAmongRows)
			d.read(random, h, random.IntN(200))
			d.expectAllTaken(h)

			var got, want []decode.Part
			for i, steps := range h.steps {
				for step := range steps {
					want = append(want, row(uint64(i+1), step+1))
				}
			}
			for _, m := range slices.Concat(d.units...) {
				switch {
				case m.Transaction == 0 && m.repeat:
					t.Errorf("%s is of no transaction, and was taken for a repeat", m.name)
				case m.Transaction == 0 || m.repeat:
				case m.Transaction != m.transaction:
					t.Errorf("%s was applied outside its transaction", m.name)
				default:
					got = append(got, m.Part)
				}
			}
			if !slices.Equal(got, want) {
				t.Errorf("applied %v\nwant %v", got, want)
			}
		})
	}
}

// Some messages wait for one that was sent earlier to another partition, as the halves of a change of key do.
func TestPartitionsThatWaitForEachOtherAllGetThrough(t *testing.T) {
	for seed := range uint64(100) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 1))
			h := history{topics: map[string][]decode.Part{}}
			type position struct {
				topic  string
				offset int64
			}
			needs := map[string]position{}
			for range 60 {
				topic, other := topics[random.IntN(4)], topics[random.IntN(4)]
				if random.IntN(3) == 0 {
					needs[fmt.Sprint(topic, len(h.topics[topic]))] = position{other, int64(len(h.topics[other]))}
				}
				h.topics[topic] = append(h.topics[topic], free)
			}
			d := newDriver(t, Options{})
			d.waits = func(name string, noWait bool) bool {
				if noWait {
					t.Errorf("the wait of %s was given up", name)
				}
				return d.reached[needs[name].topic] < needs[name].offset
			}
			d.read(random, h, random.IntN(100))
			d.expectAllTaken(h)
		})
	}
}
