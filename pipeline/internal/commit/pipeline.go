package commit

import (
	"iter"
	"maps"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
)

// Pipeline is a pipeline's stored state, as of the open transaction.
type Pipeline struct {
	checkpoint.Progress
	// Committed, unless nil, is told of the offsets that each transaction has made durable, ahead of its other callbacks.
	Committed func([]change.Position)
	// Observer is nil unless one of its tables is being compared with the upstream.
	Observer Observer

	offsets map[change.Partition]*checkpoint.Offset
	// changed says that the open transaction has the pipeline on its list, and moved lists the offsets that it has touched.
	changed bool
	moved   []*checkpoint.Offset
}

// Observer is told, in the applier, of what a pipeline is about to do. That may yet be skipped or rolled back.
type Observer interface {
	// Event takes an event in its table's layout, and its time at the source or zero. An error is the store's.
	Event(rows kv.Reader, t *catalog.Table, e *change.Event, sourceTime int64) error
	// Truncation says that rows of a table go without events of their own.
	Truncation(t *catalog.Table)
}

// Pipeline returns a pipeline's state for changing. The transaction commits it.
func (tx *Tx) Pipeline(id uint32) (*Pipeline, error) {
	p, err := tx.ReadPipeline(id)
	if err != nil {
		return nil, err
	}
	tx.Edit(p)
	return p, nil
}

// ReadPipeline returns a pipeline's state for reading. The pointer stays valid for as long as the engine runs.
func (tx *Tx) ReadPipeline(id uint32) (*Pipeline, error) {
	if p := tx.pipelines[id]; p != nil {
		return p, nil
	}
	progress, offsets, err := checkpoint.Pipeline(tx.reader, id)
	if err != nil {
		return nil, err
	}
	p := &Pipeline{Progress: *progress, offsets: map[change.Partition]*checkpoint.Offset{}}
	for _, o := range offsets {
		p.offsets[o.Partition] = &o
	}
	tx.pipelines[id] = p
	return p, nil
}

// Edit is Pipeline for a state that is already at hand.
func (tx *Tx) Edit(p *Pipeline) {
	tx.undo.saveProgress(p)
	if !p.changed {
		p.changed = true
		tx.changed = append(tx.changed, p)
	}
}

// Offset returns a partition's offset for changing, and creates it if need be. The transaction commits it.
func (tx *Tx) Offset(p *Pipeline, partition change.Partition) *checkpoint.Offset {
	tx.Edit(p)
	o, exists := p.offsets[partition]
	if !exists {
		o = &checkpoint.Offset{Pipeline: p.Pipeline, Position: change.Position{Partition: partition}}
		p.offsets[partition] = o
	}
	tx.undo.saveOffset(p, o, !exists)
	if !slices.Contains(p.moved, o) {
		p.moved = append(p.moved, o)
	}
	return o
}

// SetOffsets replaces the offsets of some partitions.
func (tx *Tx) SetOffsets(p *Pipeline, offsets []checkpoint.Offset) {
	for _, o := range offsets {
		o.Pipeline = p.Pipeline
		*tx.Offset(p, o.Partition) = o
	}
}

// Offset returns a partition's offset for reading, or nil if it has none.
func (p *Pipeline) Offset(partition change.Partition) *checkpoint.Offset { return p.offsets[partition] }

// Offsets yields the offsets for reading, in no order.
func (p *Pipeline) Offsets() iter.Seq[*checkpoint.Offset] { return maps.Values(p.offsets) }

// HasChangedRows reports whether any of the pipeline's events has changed a table.
func (p *Pipeline) HasChangedRows() bool { return p.Inserts+p.Upserts+p.Deletes > 0 }

func (p *Pipeline) forget(o *checkpoint.Offset) {
	delete(p.offsets, o.Partition)
	p.moved = slices.DeleteFunc(p.moved, func(moved *checkpoint.Offset) bool { return moved == o })
}

// addTo adds the pipeline's changes to a commit, and returns the positions that it has moved to.
func (p *Pipeline) addTo(commit *checkpoint.Commit) (positions []change.Position) {
	commit.Pipelines = append(commit.Pipelines, p.Progress)
	for _, o := range p.moved {
		commit.Offsets = append(commit.Offsets, *o)
		if o.Gone {
			delete(p.offsets, o.Partition)
		} else {
			positions = append(positions, o.Position)
		}
	}
	p.changed = false
	p.moved = nil
	return positions
}
