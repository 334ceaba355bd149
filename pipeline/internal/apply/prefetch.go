package apply

import (
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Pending is the messages of a batch, from From on, that have yet to be applied.
type Pending struct {
	Batch *decode.Batch
	From  int
}

// Prefetcher reads ahead the keys that events are likely to look up. That is only a hint, and changes no result.
type Prefetcher struct {
	keys [][]byte
	// inserted has the row keys of inserts under spec. They will find no row, and so look for a version record.
	inserted [][]byte
	spec     *dedup.Spec
}

// Prefetch reads the keys of many batches from the store. It takes those of all routes together, since sorted look-ups share blocks.
func (p *Prefetcher) Prefetch(tx *commit.Tx, batches []Pending) error {
	var routes []*route.Route
	byRoute := map[*route.Route][]Pending{}
	for _, pending := range batches {
		for _, r := range pending.Batch.Routes() {
			if r.Rule == nil || r.Rule.Write.Strategy == plan.BlindWrite {
				continue
			}
			if byRoute[r] == nil {
				routes = append(routes, r)
			}
			byRoute[r] = append(byRoute[r], pending)
		}
	}
	defer p.reset()
	ends := make([]int, len(routes))
	mostlyNew := true
	for i, r := range routes {
		if err := p.addRoute(tx, r, byRoute[r]); err != nil {
			return err
		}
		ends[i] = len(p.keys)
		mostlyNew = mostlyNew && r.Rule.Write.Strategy == plan.InsertOptimised
	}
	if err := tx.Prefetch(p.keys, mostlyNew); err != nil {
		return err
	}
	start := 0
	for i, r := range routes {
		if err := exec.PrefetchTargets(tx, r.Rule.Write, p.keys[start:ends[i]]); err != nil {
			return err
		}
		start = ends[i]
	}
	return nil
}

func (p *Prefetcher) addRoute(tx *commit.Tx, r *route.Route, batches []Pending) error {
	if r.Dedup.InRow {
		if err := tx.Dedup().Prepare(r.Dedup.Keyspace); err != nil {
			return err
		}
	}
	for _, pending := range batches {
		for message := pending.From; message < len(pending.Batch.Messages); message++ {
			if pending.Batch.Route(message) == r {
				p.addKeys(pending.Batch, message, tx.Dedup())
			}
		}
		p.addVersionRecords(tx.Dedup())
	}
	return nil
}

// WarmMessages is how many messages Warm looks ahead.
const WarmMessages = 64

// Warm brings the prefetched rows of the next messages into the processor's cache.
func (p *Prefetcher) Warm(tx *commit.Tx, next Pending) {
	defer p.reset()
	for message := next.From; message < min(next.From+WarmMessages, len(next.Batch.Messages)); message++ {
		p.addKeys(next.Batch, message, tx.Dedup())
	}
	p.addVersionRecords(tx.Dedup())
	tx.Warm(p.keys)
}

// addKeys adds the keys of a message, and notes its inserts for addVersionRecords.
func (p *Prefetcher) addKeys(batch *decode.Batch, message int, versions *dedup.Stage) {
	first, end := batch.Events(message)
	for event := first; event < end; event++ {
		hinted, versionKey := batch.Keys(event)
		var key []byte
		for len(hinted) > 0 {
			key, hinted = exec.CutKey(hinted)
			p.keys = append(p.keys, key)
		}
		if len(versionKey) > 0 {
			p.keys = append(p.keys, versionKey)
			continue
		}
		if key == nil || batch.Op(event) != change.Insert { // any other nearly always finds its row
			continue
		}
		if spec := &batch.Route(message).Dedup; spec.InRow {
			if spec != p.spec {
				p.addVersionRecords(versions)
				p.spec = spec
			}
			p.inserted = append(p.inserted, key)
		}
	}
}

// addVersionRecords adds the keys of the version records that the noted inserts are likely to find.
func (p *Prefetcher) addVersionRecords(versions *dedup.Stage) {
	p.keys = versions.AppendLikelyRecords(p.keys, p.spec, p.inserted)
	clear(p.inserted)
	p.inserted = p.inserted[:0]
}

// Shrink frees the memory that only a large prefetch needs.
func (p *Prefetcher) Shrink() {
	const keptKeys = 8192
	if cap(p.keys) > keptKeys {
		p.keys = nil
		p.inserted = nil
	}
}

func (p *Prefetcher) reset() {
	clear(p.keys)
	p.keys = p.keys[:0]
}
