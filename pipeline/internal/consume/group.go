// Package consume runs a shard's pipelines: it reads their sources, and brings each message through the other stages.
//
// A consumer is one run of one pipeline, and has two halves that share no state but its Status:
//
//   - The reading half (Consumer, in read.go) has a goroutine of its own. It reads chunks, routes them, has
//     them decoded in parallel, and queues them in the order in which it read them.
//   - The applying half (cursor, in cursor.go) runs in the applier. It takes batches from the queue, lets the
//     sequencer order them, applies each message or sets it aside or halts, and moves the offsets.
//
// The queue is bounded in bytes, which is the back-pressure on sources. A batch that has to wait moves to the
// sequencer and no longer counts there, so that what it waits for can always be read.
package consume

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/pipeline/internal/admission"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/exchange"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Mode is how a group reads its sources.
type Mode uint8

// The modes.
const (
	// Off reads nothing.
	Off Mode = iota
	// Live reads for ever.
	Live
	// Bounded reads up to the end offsets that each pipeline sees at its start.
	Bounded
)

// Group is the consumers of a shard's configured pipelines. It is safe for concurrent use.
type Group struct {
	// OpenUpstream must be set before a pipeline that has an upstream block starts.
	OpenUpstream upstream.Open

	engine    *commit.Engine
	admission *admission.Controller
	send      exchange.Send

	dispatcher *dispatcher
	// decoding holds a token for each chunk that is being decoded.
	decoding chan struct{}
	// Without turns, hundreds of readers would each hold a batch, and all take the same room in the queue.
	fetching, expanding *source.Turns
	// caughtUp has the identifiers of the pipelines that have caught up since the shard was opened.
	caughtUp sync.Map
	// partitionsLogged has those whose partitions have been logged since then, and silenceLogged those whose present silence has.
	partitionsLogged, silenceLogged sync.Map

	// control is held by whatever starts or stops consumers, which may take long. The rest changes under both locks.
	control   sync.Mutex
	mu        sync.Mutex
	config    *config.Config
	mode      Mode
	consumers map[string]*Consumer
}

// NewGroup returns a group that has no configuration yet. send is needed only in a cluster.
func NewGroup(e *commit.Engine, gate *admission.Controller, send exchange.Send) *Group {
	return &Group{
		engine:     e,
		admission:  gate,
		send:       send,
		dispatcher: newDispatcher(newQueue(gate.ReadAhead, e.Wake)),
		decoding:   make(chan struct{}, e.Workers),
		fetching:   source.NewTurns(e.Budget.Fetches),
		expanding:  source.NewTurns(e.Workers),
		consumers:  map[string]*Consumer{},
	}
}

// Config returns the present configuration.
func (g *Group) Config() *config.Config {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.config
}

// Mode returns how the group reads its sources.
func (g *Group) Mode() Mode {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.mode
}

// Consumers returns the newest consumer of each pipeline that has been started under the configuration.
func (g *Group) Consumers() map[string]*Consumer {
	g.mu.Lock()
	defer g.mu.Unlock()
	return maps.Clone(g.consumers)
}

// CaughtUp reports whether a pipeline has reached the end of its source at some time since the shard was opened.
func (g *Group) CaughtUp(pipeline uint32) bool {
	_, has := g.caughtUp.Load(pipeline)
	return has
}

// Start starts every pipeline, or starts it again.
func (g *Group) Start(mode Mode) {
	g.control.Lock()
	defer g.control.Unlock()
	g.mu.Lock()
	g.mode = mode
	g.mu.Unlock()
	g.admission.Start()
	g.startAll()
}

// Stop stops every pipeline, and returns once all that they have read is committed.
func (g *Group) Stop() {
	g.control.Lock()
	defer g.control.Unlock()
	g.stopAll()
}

// Reconfigure stops every pipeline and calls change. If that succeeds, c is the configuration. The pipelines then start again.
func (g *Group) Reconfigure(c *config.Config, change func() error) error {
	g.control.Lock()
	defer g.control.Unlock()
	g.stopAll()
	defer g.startAll()
	if err := change(); err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.config = c
	g.consumers = map[string]*Consumer{}
	return nil
}

// Suspend stops some pipelines, calls work with the configuration, and starts them again. No other starts or stops meanwhile.
func (g *Group) Suspend(pipelines []string, work func(*config.Config) error) error {
	g.control.Lock()
	defer g.control.Unlock()
	for _, p := range g.config.Pipelines {
		if slices.Contains(pipelines, p.Name) {
			g.stop(p.Name)
			defer g.start(p)
		}
	}
	return work(g.config)
}

// Wait returns once every pipeline has stopped or halted, with the consumers that it has waited for.
func (g *Group) Wait(ctx context.Context) (map[string]*Consumer, error) {
	consumers := g.settledConsumers()
	for _, c := range consumers {
		if err := g.engine.WaitFor(ctx, c.drained); err != nil {
			return nil, err
		}
	}
	return consumers, nil
}

// Restarted reports whether a pipeline has been started since Wait returned these consumers.
func (g *Group) Restarted(since map[string]*Consumer) bool {
	return !maps.Equal(since, g.settledConsumers())
}

// settledConsumers is Consumers once no pipeline is being started or stopped.
func (g *Group) settledConsumers() map[string]*Consumer {
	g.control.Lock()
	defer g.control.Unlock()
	return g.Consumers()
}

func (g *Group) startAll() {
	if g.mode == Off {
		return
	}
	for _, p := range g.config.Pipelines {
		g.start(p)
	}
}

// start starts a pipeline, unless the group is off, once any earlier run of it has ended.
func (g *Group) start(p *config.Pipeline) {
	if g.mode == Off {
		return
	}
	g.stop(p.Name)
	pipeline := route.NewPipeline(g.config, p, g.engine.Catalog().Pipeline(p.Name))
	c := g.launch(Run{Pipeline: pipeline}, g.mode == Bounded)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.consumers[p.Name] = c
}

func (g *Group) stop(pipeline string) {
	if c := g.consumers[pipeline]; c != nil {
		c.stop()
		<-c.done
	}
}

func (g *Group) stopAll() {
	for _, c := range g.consumers {
		c.stop()
	}
	for _, c := range g.consumers {
		<-c.done
	}
}

// Run is what a consumer is to read.
type Run struct {
	Pipeline *route.Pipeline
	// Until is set for a shadow. It reads these partitions, up to these positions.
	Until map[change.Partition]change.Position
	// Skips has messages to set aside, besides those that the pipeline's offsets list.
	Skips []change.Origin
}

// RunOnce runs a bounded consumer beside the group's own, until it ends or ctx does.
// The pipeline must not be running. How far it got is in its stored state.
func (g *Group) RunOnce(ctx context.Context, run Run) {
	g.admission.Start()
	c := g.launch(run, true)
	select {
	case <-c.drained:
	case <-c.done:
	case <-ctx.Done():
	}
	c.stop()
	<-c.done
}

// NewReader returns a bounded reader of a pipeline's source, which tells the broker of no offsets.
func (g *Group) NewReader(p *config.Pipeline) source.Reader { return g.newReader(p, "", true, nil) }

// Spans asks a running pipeline's source what it holds. A topic that the pipeline still waits for holds nothing.
func (g *Group) Spans(ctx context.Context, p *config.Pipeline) ([]source.Span, error) {
	options := g.readerOptions(p, "", true, nil)
	options.SkipAbsent = true
	reader := source.New(options)
	defer reader.Close()
	return reader.Spans(ctx)
}

// newReader returns a reader that reports its offsets to the broker under a name, unless that is empty.
func (g *Group) newReader(p *config.Pipeline, name string, bounded bool, log hclog.Logger) source.Reader {
	opts := g.readerOptions(p, name, bounded, log)
	if name != "" {
		opts.Admit = g.admitBatch
		opts.Expanding = g.expanding
		if opts.OtherReaders >= g.engine.Budget.Fetches {
			opts.Fetching = g.fetching
		}
	}
	return source.New(opts)
}

// admitBatch returns once the queue has room.
func (g *Group) admitBatch(ctx context.Context) error {
	return cmp.Or(g.admission.Wait(ctx), g.dispatcher.queue.waitForRoom(ctx))
}

func (g *Group) readerOptions(p *config.Pipeline, name string, bounded bool, log hclog.Logger) source.Options {
	stored := g.engine.Catalog()
	return source.Options{
		Source:       p.Source,
		Pipeline:     name,
		Topics:       topicsOf(p),
		Bounded:      bounded,
		OtherReaders: len(stored.Pipelines) - 1,
		Shard:        g.engine.Shard,
		Shards:       stored.Shards,
		Aligned:      p.Exchange == "",
		BatchBytes:   g.engine.Budget.KafkaBatch,
		Log:          log,
	}
}

// topicsOf returns a pipeline's own topics, and any exchange or transaction topic.
func topicsOf(p *config.Pipeline) []string {
	if p.Exchange != "" {
		return append(slices.Clip(p.Topics), p.Exchange)
	}
	if p.TransactionTopic == "" || p.Source.Kind == config.File || slices.Contains(p.Topics, p.TransactionTopic) {
		return p.Topics
	}
	return append(slices.Clip(p.Topics), p.TransactionTopic)
}
