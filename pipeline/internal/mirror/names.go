package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/route"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
)

// A message names its table as that was called at the time, or it names a partition. Topics are not ordered against
// each other, so messages with a former name go on coming after a rename. This file finds the table that is meant.

// sourceTable is the table that a message is about.
type sourceTable struct {
	// Schema has its present name.
	format.Schema
	topic string
	// part is the name of the partition that the message names, if it does.
	part string
	// upstream is what the upstream's catalog says of it, once that has been asked.
	upstream *upstream.Table
	asked    bool
	failure  error
}

func (m *Mirror) presentName(source string) string {
	point := m.describer.Point()
	return m.engine.Catalog().PresentName(m.pipeline.ID, source, &point)
}

// localName returns the name of the table that mirrors a source table, and whether it is a declared one.
func (m *Mirror) localName(source, bare string) (name string, declared bool) {
	if name, declared = m.config.Mirror.Table(source, bare); declared {
		return name, true
	}
	return m.config.Mirror.NameOf(&catalog.Mirror{Source: source, Bare: bare, Formerly: m.engine.Catalog().FormerNames(m.pipeline.ID, source)}), false
}

// bareName returns the name that a source table has without its schema, or the one that a mirror has kept for it.
func (m *Mirror) bareName(source, otherwise string) string {
	if t := m.engine.Catalog().MirrorOf(m.pipeline.ID, source); t != nil && t.Mirror.Source == source {
		return t.Mirror.Bare
	}
	return otherwise
}

// identify returns the table of the current message.
func (m *Mirror) identify(ctx context.Context, s *format.Schema, topic string, ahead bool) (*sourceTable, error) {
	t := &sourceTable{Schema: *s, topic: topic}
	if name := m.presentName(s.Table); name != s.Table {
		t.Table = name
		t.Name = catalog.BareName(name)
	}
	if root := m.rootOf(ctx, t); root != "" {
		*t = sourceTable{Schema: t.Schema, topic: topic, part: t.Table}
		t.Table = root
		t.Name = catalog.BareName(root)
	}
	if former := m.formerNameByID(ctx, t); former != "" {
		if err := m.rename(catalog.Rename{From: former, To: t.Table, At: m.point(new(catalog.Mirror))}, ahead); err != nil {
			return nil, err
		}
	}
	t.Name = m.bareName(t.Table, t.Name)
	return t, nil
}

// rootOf returns the name of the partitioned table that takes a source table's events, or nothing.
func (m *Mirror) rootOf(ctx context.Context, t *sourceTable) string {
	c := m.engine.Catalog()
	if own := c.MirrorOf(m.pipeline.ID, t.Table); own != nil {
		return own.Mirror.Upstream.Root
	}
	for _, other := range c.Tables {
		if other.Mirror != nil && other.Mirror.Pipeline == m.pipeline.ID && other.Mirror.HasPart(t.Table) {
			return other.Mirror.Source
		}
	}
	return joinsRoot(m.config, m.upstreamOf(ctx, t))
}

// joinsRoot returns the root of a partition, unless the configuration wants the two apart. t may be nil.
func joinsRoot(p *config.Pipeline, t *upstream.Table) string {
	if t == nil || t.Root == "" || !p.Takes(t.Root) || p.Mirror.Renames(t.Name, t.Bare) {
		return ""
	}
	_, partDeclared := p.Mirror.Table(t.Name, t.Bare)
	if _, rootDeclared := p.Mirror.Table(t.Root, catalog.BareName(t.Root)); rootDeclared || partDeclared {
		return ""
	}
	return t.Root
}

// formerNameByID returns the name under which a new source table is mirrored already, as the upstream's catalog shows, or nothing.
func (m *Mirror) formerNameByID(ctx context.Context, t *sourceTable) string {
	c := m.engine.Catalog()
	if c.MirrorOf(m.pipeline.ID, t.Table) != nil || m.upstreamOf(ctx, t) == nil || t.upstream.ID == 0 {
		return ""
	}
	for _, other := range c.Tables {
		if other.Mirror == nil || other.Mirror.Pipeline != m.pipeline.ID || other.Mirror.Upstream.ID != t.upstream.ID {
			continue
		}
		// If another table has taken the name, its rows may be in the copy by now.
		if namesake, err := m.upstream.table(ctx, other.Mirror.Source); namesake == nil && err == nil {
			return other.Mirror.Source
		}
	}
	return ""
}

// noteLookalikes has a new table exclude what any other does that it may be a new name of. PostgreSQL's events show
// a renamed table only as one with the same schema, which begins without a snapshot.
func (m *Mirror) noteLookalikes(d *draft, first *catalog.Migration) {
	if first.At.Snapshot || !m.config.Mirror.Excludes() {
		return
	}
	for _, other := range m.engine.Catalog().Tables {
		if other.Mirror == nil || other.Mirror.Pipeline != m.pipeline.ID {
			continue
		}
		if !slices.ContainsFunc(other.Mirror.History, func(entry catalog.Migration) bool { return sameSchema(&entry, first) }) {
			continue
		}
		var columns []catalog.Column
		for _, l := range trace(other.Mirror.History) {
			names := l.possibleNames()
			columns = append(columns, catalog.Column{Name: names[0], Formerly: names[1:]})
		}
		settings := m.config.Mirror
		own := settings.ExcludedOf(&d.mirror, d.name, columns)
		more := slices.DeleteFunc(settings.ExcludedOf(other.Mirror, other.Name, columns), func(name string) bool { return slices.Contains(own, name) })
		if len(more) == 0 || settings.Confirms(&d.mirror, d.name) {
			continue
		}
		d.mirror.Suspected = append(d.mirror.Suspected, more...)
		d.warnings = append(d.warnings, fmt.Sprintf("Column %q of table %q is not stored, as that may be table %q under a new name. "+
			"If it is not, add rename = { %q = %q } to the mirror block.", more[0], d.name, other.Name, d.mirror.Source, d.mirror.Bare))
	}
}

// rename follows the source's renaming of a table.
func (m *Mirror) rename(r catalog.Rename, ahead bool) error {
	r.Pipeline = m.pipeline.ID
	c := m.engine.Catalog()
	isRepeat := r.Statement != 0 && slices.ContainsFunc(c.Renames, func(known catalog.Rename) bool {
		return known.Pipeline == r.Pipeline && known.Statement == r.Statement
	})
	old, taken := c.MirrorOf(r.Pipeline, r.From), c.MirrorOf(r.Pipeline, r.To)
	switch _, declared := m.config.Mirror.Table(r.From, catalog.BareName(r.From)); {
	case isRepeat, declared, old != nil && old.Mirror.Merged != nil, old == nil && !m.config.Takes(r.To):
		return nil
	case old != nil && !m.reads(old.Mirror, r.To):
		return m.drift(old, catalog.Drift{Reason: fmt.Sprintf("the source has renamed it to %s, which the pipeline does not read", r.To)})
	case old != nil && taken != nil:
		return errors.Join(
			m.drift(taken, catalog.Drift{Reason: fmt.Sprintf("the source has given its name to the table %s, whose earlier rows are in table %q", r.From, old.Name)}),
			m.drift(old, catalog.Drift{Reason: fmt.Sprintf("the source has renamed it to %s, which was mirrored by then", r.To), Gone: true}),
		)
	case ahead:
		return ErrAhead
	}
	var later *catalog.Point
	if old != nil && r.Statement != 0 {
		var err error
		if later, err = m.firstRowAfter(old, history{{At: r.At}}); err != nil {
			return err
		}
	}
	clear(m.bySchema)
	clear(m.tables)
	clear(m.topics)
	return m.engine.Do(func(tx *commit.Tx) error {
		if err := tx.ChangeCatalog(tx.Catalog().ChangeTo(tx.Catalog().WithRename(r, catalog.BareName(r.To)))); err != nil {
			return err
		}
		if old == nil {
			return m.addFormerNames(tx, taken)
		}
		if later != nil {
			mixed := catalog.Drift{Table: old.ID, Reason: "its rename came to light after events of another table with its former name had been applied to it"}
			if err := tx.ChangeCatalog(tx.Catalog().StartDrift(mixed)); err != nil {
				return err
			}
		}
		return m.renameStored(tx, old, r.To)
	})
}

// addFormerNames is for a table, which may be nil, that was made before its rename was read. The settings for its former names hold from now on.
func (m *Mirror) addFormerNames(tx *commit.Tx, stored *catalog.Table) error {
	if stored == nil {
		return nil
	}
	t, mirror := stored.Streamed(), *stored.Mirror
	mirror.Formerly = tx.Catalog().FormerNames(mirror.Pipeline, mirror.Source)
	t.Mirror = &mirror
	return schema.ReplaceMirrored(tx, m.pipeline.Whole, t)
}

// reads reports whether the pipeline gets a table's events under a new name, as far as Debezium's naming of topics tells.
func (m *Mirror) reads(t *catalog.Mirror, name string) bool {
	for _, former := range t.Names() {
		if prefix, ok := strings.CutSuffix(t.Topic, "."+former); ok && m.config.Source.Kind != config.File && !route.Reads(m.config, prefix+"."+name) {
			return false
		}
	}
	return m.config.Takes(name)
}

var errNameNeeded = errors.New("the configuration uses its name, or another table has the new one")

// renameStored gives a table its source's new name. It keeps its local name if something depends on that.
func (m *Mirror) renameStored(tx *commit.Tx, old *catalog.Table, source string) error {
	renamed := func(bare string) *catalog.Table {
		t, mirror := old.Streamed(), *old.Mirror
		mirror.Original = mirror.Identity()
		mirror.Formerly = append([]string{mirror.Source}, mirror.Formerly...)
		mirror.Source = source
		mirror.Bare = bare
		t.Mirror = &mirror
		return t
	}
	err := tx.Atomic(func() error {
		t, before := renamed(catalog.BareName(source)), tx.Catalog()
		name := m.config.Mirror.NameOf(t.Mirror)
		hasSink := slices.ContainsFunc(before.Sinks, func(s catalog.Sink) bool { return s.Table == old.Name })
		if other := m.storedTable(name); name != old.Name && (hasSink || name[0] == '_' || other != nil && other.ID != old.ID || slices.Contains(m.pipeline.Whole.Catalog.DropTables, name)) {
			return errNameNeeded
		}
		if err := schema.ReplaceMirrored(tx, m.pipeline.Whole, t); err != nil {
			return err
		}
		if after := tx.Catalog(); len(after.Triggers) < len(before.Triggers) || len(after.Tables) < len(before.Tables) {
			return errNameNeeded
		}
		return nil
	})
	if !errors.Is(err, errNameNeeded) && !errors.As(err, new(*config.Error)) {
		return err
	}
	tx.AfterCommit(func() {
		m.log.Warn("the configuration may not mean this", "event", "config_warning", "warning",
			fmt.Sprintf("The source has renamed table %q to %s. It keeps its name here, as %v; `rename` can give it another.", old.Name, source, errNameNeeded))
	})
	return schema.ReplaceMirrored(tx, m.pipeline.Whole, renamed(old.Mirror.Bare))
}

// drift records that a table differs from its source.
func (m *Mirror) drift(t *catalog.Table, d catalog.Drift) error {
	d.Table = t.ID
	if known := m.engine.Catalog().DriftOf(t); known != nil && *known == d {
		return nil
	}
	return m.engine.Do(func(tx *commit.Tx) error { return tx.ChangeCatalog(tx.Catalog().StartDrift(d)) })
}

// identityFor returns the name that deduplication is to know a source table by, which has no table here yet.
func (m *Mirror) identityFor(source string) string {
	c := m.engine.Catalog()
	first := source
	if formerly := c.FormerNames(m.pipeline.ID, source); formerly != nil {
		first = formerly[len(formerly)-1]
	}
	isTaken := func(t *catalog.Table) bool {
		return t.Mirror != nil && t.Mirror.Pipeline == m.pipeline.ID && t.Mirror.Identity() == first
	}
	if slices.ContainsFunc(c.Tables, isTaken) {
		return fmt.Sprint(source, "#", len(c.Renames))
	}
	return first
}
