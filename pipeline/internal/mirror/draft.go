package mirror

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
)

// draft is what a message makes of a table, before that is stored. Only its pipeline changes a
// table's history and columns while it runs, so a draft cannot be overtaken.
type draft struct {
	name string
	// stored is the table as its events have made it, or nil for a new one.
	stored *catalog.Table
	// mirror has no History, which is apart so that it can be edited.
	mirror   catalog.Mirror
	history  history
	warnings []string
	// upstream is set if the history has a new last schema, and the upstream's catalog has the table.
	upstream *upstream.Table
}

// draftOf returns a draft of a source's table. stored is nil if there is none yet, and the draft then has the DDL that has come for it.
func (m *Mirror) draftOf(stored *catalog.Table, name, source string) *draft {
	d := &draft{name: name}
	if stored != nil {
		d.stored = stored.Streamed()
		d.history = historyOf(d.stored)
		d.mirror = *stored.Mirror
	} else if announced := m.engine.Catalog().AnnouncedOf(m.pipeline.ID, source); announced != nil {
		d.mirror = *announced
		d.history = slices.Clone(announced.History)
	}
	if stored != nil && d.history[0].Adopted && d.history[0].Until == 0 {
		d.history[0].Until = m.started
	}
	if stored == nil {
		d.mirror.Source = source
		d.mirror.ArraysAndJSONB = true
		d.mirror.Formerly = m.engine.Catalog().FormerNames(m.pipeline.ID, source)
		d.mirror.Original = ""
		if identity := m.identityFor(source); identity != source {
			d.mirror.Original = identity
		}
	}
	d.mirror.History = nil
	d.mirror.Pipeline = m.pipeline.ID
	return d
}

// addSource notes that a source table is copied into the draft's.
func (d *draft) addSource(s *sourceTable) {
	switch {
	case d.stored == nil:
		d.mirror.Bare = s.Name
		d.mirror.Topic = s.topic
	case !d.mirror.Copies(s.Table):
		d.mirror.Merged = append(slices.Clip(d.mirror.Merged), catalog.MergedSource{Source: s.Table, Topic: s.topic})
	}
	if s.part != "" && !d.mirror.HasPart(s.part) {
		d.mirror.Parts = append(slices.Clip(d.mirror.Parts), catalog.MergedSource{Source: s.part, Topic: s.topic})
		d.mirror.Upstream.InParts = true
	}
	if s.Shard != "" && d.mirror.Shards[s.Table] != s.Shard {
		known := d.mirror.Shards
		d.mirror.Shards = map[string]string{}
		maps.Copy(d.mirror.Shards, known)
		d.mirror.Shards[s.Table] = s.Shard
	}
}

func (d *draft) wholeMirror() *catalog.Mirror {
	whole := d.mirror
	whole.History = d.history
	return &whole
}

func (d *draft) sameAsStored() bool { return reflect.DeepEqual(d.wholeMirror(), d.stored.Mirror) }

func (m *Mirror) mapperOf(d *draft) *columnMapper {
	return newColumnMapper(d.stored, d.history, settingsOf(m.config, m.engine.Catalog(), &d.mirror, d.name))
}

func (m *Mirror) columnsOf(d *draft) []catalog.Column {
	mapper := m.mapperOf(d)
	for _, name := range mapper.suspectedExcluded() {
		d.warnings = append(d.warnings, fmt.Sprintf("Column %q of table %q is not stored, as it may be an excluded one under a new name. "+
			"If it is not, have exclude no longer match the column that has gone.", name, d.name))
	}
	return mapper.columns()
}

// columnSettings is what a configuration says of a table's columns.
type columnSettings struct {
	// excludes tests a column by all its names.
	excludes func(names []string) bool
	retype   func(*catalog.Column) (catalog.Retype, bool)
}

func settingsOf(p *config.Pipeline, in *catalog.Catalog, of *catalog.Mirror, table string) columnSettings {
	shape := p.Mirror.Shape(in, &catalog.Table{Name: table, Mirror: of}, table)
	return columnSettings{
		excludes: func(names []string) bool {
			return p.Mirror.ExcludedOf(of, table, []catalog.Column{{Name: names[0], Formerly: names[1:]}}) != nil
		},
		retype: func(c *catalog.Column) (catalog.Retype, bool) { return shape.Retype(of, c) },
	}
}

// insert adds an entry to a draft's history, and returns its place.
//
// A schema can come back, as when a last column is dropped and added again. If a partition has run ahead
// to that, its events were taken for the first time around, and only their rows' versions still show it.
func (m *Mirror) insert(d *draft, entry catalog.Migration, ahead bool) (at int, err error) {
	entry.Overlaps = len(d.history) > 0 && d.history[0].Adopted && m.describer.Point().Time <= d.history[0].Until
	at = d.history.insert(entry)
	if d.stored == nil || entry.At.Position == nil || !d.history.removesName(at) {
		return at, nil
	}
	if ahead {
		return 0, ErrAhead
	}
	again, err := m.firstRowAfter(d.stored, d.history[at:])
	if again != nil {
		d.history = slices.Insert(d.history, at+1, d.history.implied(at, *again))
	}
	return at, err
}

// firstRowAfter returns the earliest point of a stored row that is after the first of some entries and before the next, or nil.
func (m *Mirror) firstRowAfter(t *catalog.Table, entries history) (first *catalog.Point, err error) {
	err = m.engine.Read(func(v *commit.View) error {
		return v.Scan(t.Keyspace().Range(), func(_, row []byte) error {
			version := dedup.VersionOfRow(m.pipeline.Versions, row)
			p := format.PointOf(&version)
			between := p.Position != nil && entries[0].At.Before(&p) && (len(entries) == 1 || p.Before(&entries[1].At))
			if between && (first == nil || p.Before(first)) {
				first = new(p)
				first.Position = bytes.Clone(p.Position)
			}
			return m.engine.Err()
		})
	})
	return first, err
}

// store commits the table that has been made of a draft.
func (m *Mirror) store(d *draft, t *catalog.Table, ahead bool) error {
	if ahead && (m.pipeline.AwaitsTables || !onlyGrows(d.stored, t)) {
		return ErrAhead
	}
	t.Name = d.name
	t.Mirror = d.wholeMirror()
	_, waiting, _ := t.Wanted(m.config.Mirror.Shape(m.engine.Catalog(), t, t.Name)) // any error comes again below
	err := m.engine.Do(func(tx *commit.Tx) error { return schema.ReplaceMirrored(tx, m.pipeline.Whole, t) })
	if diagnostic, ok := errors.AsType[*config.Error](err); ok && d.stored != nil {
		return fmt.Errorf("its columns have changed, and the configuration cannot follow; correct or remove what this names, and reload: %w", diagnostic)
	}
	if err != nil {
		return err
	}
	delete(m.tables, d.name)
	for _, warning := range slices.Concat(d.warnings, waiting) {
		m.log.Warn("the configuration may not mean this", "event", "config_warning", "warning", warning)
	}
	return nil
}

// onlyGrows reports whether a table serves all that it did, so that the change may come ahead of earlier events.
func onlyGrows(stored, t *catalog.Table) bool {
	if stored == nil {
		return true
	}
	was, now := stored.Visible(), t.Visible()
	return len(was) <= len(now) && slices.EqualFunc(was, now[:len(was)], func(a, b catalog.Column) bool { return a.Name == b.Name && a.Identity() == b.Identity() })
}
