package repair

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/mirror"
	"github.com/ingestd/ingestd/pipeline/internal/route"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
)

// refreshMirror gives a mirror's tables what the upstream's catalog says of them now, as after a reload that has added the upstream block.
// It also starts a pipeline again that has halted for want of that catalog.
func (l *upstreamLink) refreshMirror(now upstream.Moment) error {
	byName := map[string]*upstream.Table{}
	for _, t := range l.tables {
		byName[t.Name] = t
	}
	trust := l.weigh()
	refreshed := func(t *catalog.Table) *catalog.Table {
		if t.Mirror == nil || t.Mirror.Pipeline != l.pipeline.ID || l.unrefreshed[t.ID] {
			return nil
		}
		return mirror.Refreshed(l.pipeline.Config, l.engine.Catalog(), t, byName, now, trust.mayAlter(t.ID))
	}
	progress, _, err := l.engine.Progress(l.pipeline.ID)
	if err != nil {
		return err
	}
	awaitsCatalog := slices.ContainsFunc(progress.Halts(), func(h *checkpoint.Halt) bool { return strings.Contains(h.Error, mirror.NeedsCatalog) })
	if !awaitsCatalog && !slices.ContainsFunc(l.engine.Catalog().Tables, func(t *catalog.Table) bool { return refreshed(t) != nil }) {
		return nil
	}
	return l.whileStopped(l.name, func(p *route.Pipeline) error {
		if p.Whole != l.pipeline.Whole {
			return nil
		}
		for _, stored := range l.engine.Catalog().Tables {
			t := refreshed(stored)
			if t == nil {
				continue
			}
			err := l.engine.Do(func(tx *commit.Tx) error { return replaceRefreshed(tx, p, stored, t) })
			if errors.As(err, new(*config.Error)) {
				l.unrefreshed[t.ID] = true
				l.logOf(l.name).Warn("the configuration may not mean this", "event", "config_warning",
					"warning", fmt.Sprintf("Table %q cannot follow the upstream's catalog: %v", t.Name, err))
			} else if err != nil {
				return err
			}
		}
		return nil
	})
}

// replaceRefreshed also records what it means if a partition's events start to go to its root.
func replaceRefreshed(tx *commit.Tx, p *route.Pipeline, stored, t *catalog.Table) error {
	if root := tx.Catalog().MirrorOf(p.ID, t.Mirror.Upstream.Root); root != nil && stored.Mirror.Upstream.Root == "" {
		for _, d := range []catalog.Drift{
			{Table: t.ID, Reason: fmt.Sprintf("it is a partition, whose events now go to table %q", root.Name), Gone: true},
			{Table: root.ID, Reason: "the events of its partitions have gone to other tables until now", Cause: uint64(t.ID), Mend: true},
		} {
			if err := tx.ChangeCatalog(tx.Catalog().StartDrift(d)); err != nil {
				return err
			}
		}
	}
	return schema.ReplaceMirrored(tx, p.Whole, t)
}
