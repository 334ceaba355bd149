package pipeline

import (
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
)

// pipelineState is a pipeline's stored state, as of the open batch.
type pipelineState struct {
	checkpoint.Progress
	offsets map[change.Partition]*checkpoint.Offset
	// changed says that the open batch has the pipeline on its list, and moved lists the offsets that it changed.
	changed bool
	moved   []*checkpoint.Offset
	// feed is told of the offsets that land. It is nil until the pipeline first runs.
	feed *feed
}

// pipeline returns a pipeline's state, which the batch will commit.
func (b *batch) pipeline(id uint32) (*pipelineState, error) {
	state := b.pipelines[id]
	if state == nil {
		progress, offsets, err := checkpoint.Pipeline(b.reader, id)
		if err != nil {
			return nil, err
		}
		state = &pipelineState{Progress: *progress, offsets: map[change.Partition]*checkpoint.Offset{}}
		for _, o := range offsets {
			state.offsets[o.Partition] = &o
		}
		b.pipelines[id] = state
	}
	b.changes(state)
	return state, nil
}

// changes has the batch commit a pipeline's state.
func (b *batch) changes(state *pipelineState) {
	if !state.changed {
		state.changed, b.changed = true, append(b.changed, state)
	}
}

func (p *pipelineState) hasApplied() bool { return p.Inserts+p.Upserts+p.Deletes > 0 }

// offset returns a partition's offset, which the batch will commit.
func (p *pipelineState) offset(partition change.Partition) *checkpoint.Offset {
	o := p.offsets[partition]
	if o == nil {
		o = &checkpoint.Offset{Pipeline: p.Pipeline, Position: change.Position{Partition: partition}}
		p.offsets[partition] = o
	}
	if !slices.Contains(p.moved, o) {
		p.moved = append(p.moved, o)
	}
	return o
}

func (p *pipelineState) commitTo(b *batch) {
	progress := p.Progress
	progress.Clauses = slices.Clone(p.Clauses)
	b.commit.Pipelines = append(b.commit.Pipelines, progress)
	var positions []change.Position
	for _, o := range p.moved {
		if b.commit.Offsets = append(b.commit.Offsets, *o); o.Gone {
			delete(p.offsets, o.Partition)
		} else {
			positions = append(positions, o.Position)
		}
	}
	if f := p.feed; f != nil && len(positions) > 0 {
		// Ahead of the others, one of which may let the feed close its reader.
		b.after = slices.Insert(b.after, 0, func() { f.reader.Committed(positions) })
	}
	p.changed, p.moved = false, nil
}
