package chaos

import (
	"bytes"
	"cmp"
	"flag"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/orders/orderstest"
)

var (
	seedFlag    = flag.Uint64("seed", 0, "repeat the run that printed this seed")
	killsFlag   = flag.Int("kills", 25, "kills that must fall between the started and caught_up lines, in each case of TestKill")
	backlogFlag = flag.Int("backlog", 100_000, "events in the largest backlog")
)

// A setup is a configuration that must survive being killed.
type setup struct {
	// hcl has the tables, and one pipeline that reads orders.Topic from the source "main".
	hcl string
	// load is SQL to run before the first start.
	load string
	// cost is about how many of the default rule's events take as long as one of
	// this setup's. Its backlogs are that much shorter.
	cost int
	// check compares the node, which has caught up, with what was sent.
	check func(t *testing.T, n *node, log []logLine, sent []orders.Event)
}

var defaultRule = setup{hcl: orders.TableHCL + orders.PipelineHCL, cost: 1, check: checkDefaultRule}

// checkDefaultRule needs the totals as well as the rows: under the default
// rule, events that are applied twice leave the right rows.
func checkDefaultRule(t *testing.T, n *node, log []logLine, sent []orders.Event) {
	model := modelOf(sent)
	if err := model.Check(bytes.NewReader(n.query("SELECT * FROM orders"))); err != nil {
		t.Errorf("the table differs from the model: %v", err)
	}
	if got, want := lastLine(t, log, "orders", "progress").totals, (totals{Counts: model.Counts}); got != want {
		t.Errorf("the totals are %+v, want %+v", got, want)
	}
}

// TestKill shows that each event is applied exactly once, wherever SIGKILL falls.
func TestKill(t *testing.T) {
	t.Parallel()
	t.Run("default rule/kafka", func(t *testing.T) {
		t.Parallel()
		killRepeatedly(t, defaultRule, brokertest.Kafka(t, 8, orders.Topic), orders.Options{Seed: seed(t), Tombstones: true})
	})
	t.Run("default rule/nats", func(t *testing.T) {
		t.Parallel()
		killRepeatedly(t, defaultRule, brokertest.NATS(t, orders.Topic), orders.Options{Seed: seed(t)})
	})
	t.Run("counter rule/kafka", func(t *testing.T) {
		t.Parallel()
		killRepeatedly(t, counterRule, brokertest.Kafka(t, 8, orders.Topic), orders.Options{Seed: seed(t), Tombstones: true})
	})
}

func seed(t *testing.T) uint64 {
	t.Helper()
	n := cmp.Or(*seedFlag, rand.Uint64())
	t.Logf("repeat with -seed %d", n)
	return n
}

// A shop publishes the orders workload.
type shop struct {
	t         *testing.T
	broker    brokertest.Broker
	generator *orders.Generator
	// sent is every event so far, without its message.
	sent []orders.Event
}

func (s *shop) publish(events int) {
	records := make([]brokertest.Record, events)
	for i := range records {
		e := s.generator.Next()
		records[i] = brokertest.Record{Key: e.Key, Value: e.Value}
		s.sent = append(s.sent, orders.Event{Op: e.Op, Row: e.Row})
	}
	s.broker.Publish(s.t, orders.Topic, records...)
}

func modelOf(sent []orders.Event) *orderstest.Model {
	model := new(orderstest.Model)
	for _, e := range sent {
		model.Apply(e)
	}
	return model
}

func killRepeatedly(t *testing.T, s setup, broker brokertest.Broker, workload orders.Options) {
	k := &killer{
		shop:    shop{t: t, broker: broker, generator: orders.NewGenerator(workload)},
		node:    newNode(t, broker.SourceHCL("main"), s.hcl),
		rng:     rand.New(rand.NewPCG(workload.Seed, 1)),
		cost:    s.cost,
		startUp: 50 * time.Millisecond,
		large:   pace{perEvent: 3 * time.Microsecond},
	}
	if s.load != "" {
		k.node.query(s.load)
	}
	var kills [phases]int
	enough := func() bool { return kills[catchingUp] >= *killsFlag && k.large.kills >= 2 }
	lives := 0
	for ; !enough() && lives < 50+2**killsFlag; lives++ {
		kills[k.life(lives)]++
	}
	t.Logf("%d events; %d kills while starting, %d while catching up (%d on a large backlog), %d while following",
		len(k.sent), kills[starting], kills[catchingUp], k.large.kills, kills[following])
	if !enough() || 2*kills[following] >= lives {
		t.Error("too few kills fell before the daemon had caught up for this run to prove anything")
	}
	s.check(t, k.node, k.node.catchUp(0), k.sent)
}

// A phase is a part of the daemon's life, as its log tells it.
type phase int

const (
	// starting lasts until the started line, and includes recovery.
	starting phase = iota
	// catchingUp lasts until the caught_up line. Batches are as large as the backlog allows.
	catchingUp
	// following is the rest, in which batches are small.
	following
	phases
)

// connectCost is the fixed part of catching up, as a number of events.
const connectCost = 3000

// A killer starts and kills the daemon on one node, again and again. It learns
// how long the phases take, so that its kills spread over them on a fast
// machine as on a slow one.
type killer struct {
	shop
	node *node
	rng  *rand.Rand
	cost int

	// applied is how many events the daemon is known to have caught up with.
	applied int
	// startUp is how long starting last took.
	startUp time.Duration
	// An event costs far less in a large backlog, so the pace of a small one
	// would put the kill after its end.
	small, large pace
}

// A pace is what is known of catching up with backlogs of one size.
type pace struct {
	perEvent time.Duration
	// kills counts those that came before the daemon had caught up.
	kills int
}

// life publishes a backlog, starts the daemon, keeps publishing until it has
// been killed, and returns the phase that the kill fell in.
func (k *killer) life(number int) phase {
	// A large backlog comes before two kills that aim at it and one that aims
	// at the recovery from them.
	if number%14 == 5 {
		k.publish((*backlogFlag/2+k.rng.IntN(*backlogFlag/2+1))/k.cost + 1)
	} else {
		k.publish(int(100*math.Pow(80, k.rng.Float64())) / k.cost)
	}
	published := len(k.sent)
	backlog := (published - k.applied) * k.cost
	work := time.Duration(backlog + connectCost)
	pace := &k.small
	if backlog >= *backlogFlag/2 {
		pace = &k.large
	}
	share := k.rng.Float64()
	within := func(d time.Duration) time.Duration { return time.Duration(share * float64(d)) }

	d := k.node.start()
	var killed <-chan bool
	switch number % 7 {
	case 0:
		killed = d.killAfter(nil, within(k.startUp))
	case 1:
		killed = d.killAfter(d.caughtUp, within(100*time.Millisecond))
	default:
		killed = d.killAfter(d.started, within(work*pace.perEvent))
	}
	// The number of these turns depends on timing, so they must not draw from rng.
	for turn := 0; len(killed) == 0; turn++ {
		k.publish(1 + turn*7%20)
		time.Sleep(3 * time.Millisecond)
	}
	if !<-killed {
		k.t.Fatalf("life %d ended before its kill (%v):\n%s", number, d.cmd.ProcessState, &d.log)
	}

	if !d.started.passed() {
		return starting
	}
	k.startUp = d.started.at.Sub(d.born)
	if !d.caughtUp.passed() {
		// Aim later each time, or the end of the phase might never be hit.
		pace.perEvent += pace.perEvent / 8
		pace.kills++
		return catchingUp
	}
	k.applied = published
	pace.perEvent = d.caughtUp.at.Sub(d.started.at) / work
	return following
}
