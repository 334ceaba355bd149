package route

import (
	"fmt"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/suggest"
)

// Writes reports whether a table is a pipeline's target, or one of its mirror's.
func Writes(p *config.Pipeline, stored *catalog.Catalog, t *catalog.Table) bool {
	if p.Table == t.Name || p.Mirror.Declares(t.Name) {
		return true
	}
	own := stored.Pipeline(p.Name)
	return t.Mirror != nil && own != nil && t.Mirror.Pipeline == own.ID
}

// CopiedTable returns a table that is a copy of one at a source, and the pipelines that copy it. Only such a table can be resynced.
func CopiedTable(c *config.Config, stored *catalog.Catalog, name string) (t *catalog.Table, writers []*config.Pipeline, err error) {
	t = stored.Table(name)
	if t == nil {
		return nil, nil, fmt.Errorf("there is no table %q. %s", name, suggest.Name(name, stored.TableNames()))
	}
	for _, p := range c.Pipelines {
		switch {
		case p.Table == name && p.Rule != "":
			return nil, nil, fmt.Errorf("pipeline %q writes table %q by a rule, so a snapshot does not say which rows it should have; use `ingestd rebuild`", p.Name, name)
		case Writes(p, stored, t):
			writers = append(writers, p)
		}
	}
	if writers == nil || t.Keyless() {
		return nil, nil, fmt.Errorf("only a table that has a primary key and that a pipeline copies can be resynced, and %q is none", name)
	}
	return t, writers, nil
}

// RecoversByRebuild reports whether a pipeline's table is one that no resync can mend.
func RecoversByRebuild(c *config.Config, stored *catalog.Catalog, p *config.Pipeline) bool {
	if p.Mirror != nil {
		return false
	}
	_, _, err := CopiedTable(c, stored, p.Table)
	return err != nil
}
