package pipeline

import (
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/remedy"
)

// logDrifts tells of the drifts that a catalog has and the one before it had not, and the other way round. With was nil it tells of all.
func (s *Shard) logDrifts(was, now *catalog.Catalog) {
	if was == nil {
		was = new(catalog.Catalog)
	}
	were, are := mayDrift(was, now)
	whole, before, after := s.consumers.Config(), were.TablesByID(), are.TablesByID()
	for _, t := range were.Tables {
		for _, d := range was.AllDrifts(t) {
			if !hasDrift(now, after[t.ID], t, d) {
				s.driftLog(was, t, d).Warn("a table no longer differs from its source, or a column is no longer withheld", "event", "drift_ended", "reason", d.Reason)
			}
		}
	}
	for _, t := range are.Tables {
		for _, d := range now.AllDrifts(t) {
			if hasDrift(was, before[t.ID], t, d) || whole == nil { // which Ingest makes up for
				continue
			}
			message := "a table differs from its source"
			if d.Column != "" {
				message = "a column is withheld, as some of its values are unknown"
			}
			s.driftLog(now, t, d).Warn(message, "event", "drifted", "reason", d.Reason, "remedy", remedyOf(whole, now, t, d))
		}
	}
}

// mayDrift returns the tables of two catalogs whose drifts can differ.
func mayDrift(was, now *catalog.Catalog) (were, are *catalog.Catalog) {
	if !slices.Equal(was.Drifts, now.Drifts) {
		return was, now
	}
	were, are = new(catalog.Catalog), new(catalog.Catalog)
	were.Tables, are.Tables = catalog.Differing(was.Tables, now.Tables)
	return were, are
}

// hasDrift reports whether a table of a catalog, which may be nil, has a drift that another version of it has.
func hasDrift(in *catalog.Catalog, t, other *catalog.Table, d catalog.Drift) bool {
	if d.Column != "" {
		return t.Withholds(&other.Columns[other.Column(d.Column)])
	}
	return t != nil && in.DriftOf(t) != nil
}

func (s *Shard) driftLog(in *catalog.Catalog, t *catalog.Table, d catalog.Drift) hclog.Logger {
	log := s.engine.Log.With("pipeline", pipelineOf(s.consumers.Config(), in, t), "table", t.Name)
	if d.Column != "" {
		log = log.With("column", d.Column)
	}
	return log
}

// pipelineOf returns the name of the first pipeline that writes a table, or nothing. whole may be nil.
func pipelineOf(whole *config.Config, in *catalog.Catalog, t *catalog.Table) string {
	if t.Mirror != nil {
		return in.PipelineName(t.Mirror.Pipeline)
	}
	if writers := in.Writers(t); len(writers) > 0 {
		return writers[0].Name
	}
	for i := 0; whole != nil && i < len(whole.Pipelines); i++ {
		if p := whole.Pipelines[i]; p.Mirror.Declares(t.Name) {
			return p.Name
		}
	}
	return ""
}

func remedyOf(whole *config.Config, in *catalog.Catalog, t *catalog.Table, d catalog.Drift) string {
	p, err := whole.Pipeline(pipelineOf(whole, in, t))
	return remedy.Drift(whole.Path, t.Name, d.Column, !d.Gone && err == nil && p.Upstream != nil)
}
