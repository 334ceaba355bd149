package decode

import (
	"context"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/registry"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// LargeBatch is more bytes than a chunk of ordinary messages takes, raw or decoded. A few
// bytes can stand for a huge value, so a batch ends with the message that takes it past this.
const LargeBatch = 2 << 20

// Options describe one run of a pipeline.
type Options struct {
	Engine   *commit.Engine
	Pipeline *route.Pipeline
	// Base is the route of the pipeline's events, or for a mirror that of the messages about no table.
	Base *route.Route
	// Skips has the messages that the operator has set aside. Each topic is the message's own, or its partition's.
	Skips map[change.Origin]bool
	// Bounded gives up on a schema registry that stays out of reach.
	Bounded bool
	Log     hclog.Logger
	// OpenUpstream is needed only for a mirror that has an upstream block.
	OpenUpstream upstream.Open
}

// Decoder decodes the chunks of one run of a pipeline. It is safe for concurrent use.
type Decoder struct {
	Options
	registry *registry.Client // nil if the source has none
	workers  sync.Pool
}

// New returns a decoder.
func New(opts Options) *Decoder {
	d := &Decoder{Options: opts}
	if settings := opts.Pipeline.Config.Source.Registry; settings != nil {
		d.registry = registry.New(*settings, opts.Bounded, opts.Log)
	}
	d.workers.New = func() any { return d.newWorker() }
	return d
}

// FetchSchemas waits until the schemas that a chunk's messages refer to are at hand. Router.Route does so too.
func (d *Decoder) FetchSchemas(ctx context.Context, chunk *source.Chunk) error {
	if d.registry == nil {
		return nil
	}
	return d.registry.Fetch(ctx, chunk.Messages)
}

// Decode returns the batch of a chunk, which it takes over. If the batch grows past LargeBatch, rest has the messages that are left.
func (d *Decoder) Decode(in *Routed) (batch *Batch, rest *Routed) {
	raw := RawBytes(in.Chunk)
	w := d.workers.Get().(*worker)
	w.lists = listsPool.Get()
	batch, rest = w.decode(in)
	if max(raw, batch.Bytes) < LargeBatch { // or the pools would keep buffers of that size
		listsPool.Put(w.lists)
		w.lists = nil
		d.workers.Put(w)
	}
	if in.Chunk.Release != nil {
		in.Chunk.Release()
	}
	return batch, rest
}

// RawBytes returns about the memory that a chunk holds.
func RawBytes(chunk *source.Chunk) (bytes int) {
	for i := range chunk.Messages {
		bytes += len(chunk.Messages[i].Value)
	}
	return bytes
}
