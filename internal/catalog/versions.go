package catalog

import (
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
)

// Keyspace returns the keyspace of the pipeline's version records.
func (p *Pipeline) Keyspace() kv.Keyspace { return kv.NewKeyspace(p.Versions, false) }

// PipelineByID returns the pipeline with that identifier, or nil.
func (c *Catalog) PipelineByID(id uint32) *Pipeline {
	if i := slices.IndexFunc(c.Pipelines, func(p Pipeline) bool { return p.ID == id }); i >= 0 {
		return &c.Pipelines[i]
	}
	return nil
}

func (p *Pipeline) sameOrder(other *Pipeline) bool {
	return cmp.Or(p.Order, "source") == cmp.Or(other.Order, "source")
}

// versionRecords keeps each pipeline's version records unless its ordering changes, since versions
// from different orderings cannot be compared.
func (e *evolution) versionRecords() {
	for i := range e.Next.Pipelines {
		p := &e.Next.Pipelines[i]
		old := e.stored.PipelineByID(p.ID)
		if old != nil && old.sameOrder(p) {
			p.Versions = old.Versions
			continue
		}
		p.Versions = e.newID()
		if old != nil {
			e.step("Order the events of pipeline %q anew, forgetting how far each key had come.", p.Name)
		}
	}
}

// ForgetVersions returns the change that discards a pipeline's version records.
func (c *Catalog) ForgetVersions(id uint32) *Change {
	return c.amend(func(next *Catalog) { next.PipelineByID(id).Versions = next.newID() })
}
